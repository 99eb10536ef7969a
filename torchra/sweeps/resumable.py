"""Folders in which work resumes, for as long as the request and torchra's source stay the same."""

import itertools
import json
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from torchra.errors import InputWarning, require
from torchra.io.output import EVENT_SUFFIX, MARKERS, make_folder, read_json, write_json, writing
from torchra.io.runs.run import versions
from torchra.version import SOURCE_DIGEST, source_digest

_EARLIER = "earlier"


class ResumableFolder(ABC):
    """A folder whose marker records the `request` and the source that worked on it.

    The results of another source are never used and never deleted: they move to `earlier/1`, `earlier/2` and so on.

    Attributes:
        outputs: Patterns of what torchra writes here, besides the marker.
        other_request: What the folder is said to hold if it was made for another request.
    """

    kind: ClassVar[str]
    outputs: ClassVar[tuple[str, ...]]
    other_request: ClassVar[str]

    def __init__(self, path: Path, request: Mapping[str, Any]) -> None:
        self.path = path
        # Through JSON, so that it compares with a marker that is read back.
        self.request = json.loads(json.dumps(dict(request)))
        self._marker = path / MARKERS[self.kind]

    @abstractmethod
    def has_same_request(self, record: Mapping[str, Any]) -> bool:
        """Whether a marker's `record` is of this request. Another release may have written it."""

    def is_current(self, record: Mapping[str, Any]) -> bool:
        """Whether a marker was written by the source that runs now, the user's own objects included."""
        return record.get("source_digest") == SOURCE_DIGEST and record.get("own_code") == self.request.get("own_code")

    def check(self) -> dict[str, Any] | None:
        """Refuses a folder that holds other work. Returns the marker's record, if there is one."""
        with writing(self.path):
            if self._marker.is_file():
                record = read_json(self._marker)
                require(
                    self.has_same_request(record), f"{self.path}: it holds {self.other_request}; choose another folder"
                )
                return record
            others = sorted(entry.name for entry in self.path.glob("[!.]*"))
        require(not others, f"{self.path}: it holds other work ({', '.join(others[:3])}); choose an empty folder")
        return None

    def open(self) -> dict[str, Any]:
        """Makes the folder ready for this source, and returns the record to go on from."""
        record = self.check()
        make_folder(self.path, self.kind)
        if record is not None:
            if self.is_current(record):
                return record
            self._set_aside(record)
        return self.save()

    def save(self, **progress: Any) -> dict[str, Any]:
        record = {"format": 1, "source_digest": SOURCE_DIGEST, **self.request, **progress, "versions": versions()}
        write_json(self._marker, record)
        return record

    def _set_aside(self, record: Mapping[str, Any]) -> None:
        """The marker is copied last and stays until it is replaced, so that a move that is cut short goes on."""
        places = (self.path / _EARLIER / str(number) for number in itertools.count(1))
        with writing(self.path):
            place = next(place for place in places if not (place / self._marker.name).exists())
            place.mkdir(parents=True, exist_ok=True)
            for entry in {entry for pattern in self.outputs for entry in self.path.glob(pattern)}:
                entry.rename(place / entry.name)
            # TensorBoard searches all subfolders for "tfevents", and would show the old numbers among the new.
            for events in list(place.rglob(f"*.tfevents.*{EVENT_SUFFIX}")):
                events.rename(events.with_name(events.name.replace(".tfevents.", ".earlier.")))
        write_json(place / self._marker.name, record)
        warnings.warn(
            f"{self.path}: its results came from another version of torchra's source or of your own objects, so they "
            f"are computed again; the older ones are kept in {place}",
            InputWarning,
            stacklevel=2,
        )


def require_unchanged_source() -> None:
    """Modules load on first use, so after an edit this process may hold old code, new code or some of each."""
    require(
        source_digest() == SOURCE_DIGEST,
        "torchra's source was edited after this Python process imported it; start Python again",
    )
