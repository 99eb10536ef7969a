"""Writing results so that nothing is overwritten by surprise and no half file looks whole."""

import csv
import errno
import json
import os
import shutil
import uuid
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchra.errors import InputError, InputWarning, require
from torchra.io.limits import MAX_SCENARIO_BYTES
from torchra.io.text import read_text
from torchra.writable import make_writable_folder

# Only event files with this ending are ours to replace.
EVENT_SUFFIX = ".torchra"
_EVENT_FILES = {"run": f"events.*{EVENT_SUFFIX}", "comparison": f"tensorboard/*/events.*{EVENT_SUFFIX}"}
# The file that each kind of result folder is known by.
MARKERS = {
    "run": "summary.json",
    "comparison": "compare.json",
    "sweep": "sweep.json",
    "reproduction": "reproduce.json",
    "evaluation": "evaluation.json",
}
_PARTIAL = ".partial-"
_CURES: dict[int | None, str] = {
    errno.EACCES: "close any program that has it open, check your permissions",
    errno.ENOSPC: "free some space",
    errno.EDQUOT: "free some space",
}


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns a failure of the disk into an error that names `path`."""
    try:
        yield
    except OSError as error:
        cure = _CURES.get(error.errno, "check the path")
        message = f"{path}: cannot be written ({error.strerror or error}); {cure}, or choose another place"
        raise InputError(message) from None


def _sync(path: Path) -> None:
    with path.open("r+b") as stream:
        os.fsync(stream.fileno())


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A hidden name to write to, with the same suffix. It becomes `path` only if the block ends well."""
    partial = path.with_name(f"{_PARTIAL}{uuid.uuid4().hex}{path.suffix}")
    with writing(path):
        try:
            yield partial
            _sync(partial)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def write_json(path: Path, content: Any, indent: int | None = 2) -> None:
    with atomic(path) as partial:
        partial.write_text(json.dumps(content, indent=indent, allow_nan=False) + "\n", encoding="utf-8")


def read_json(path: Path) -> dict[str, Any]:
    """A record that torchra wrote."""
    text = read_text(path, MAX_SCENARIO_BYTES)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        content = None
    require(
        isinstance(content, dict),
        f"{path}: the file is damaged or cut short; restore it, or run the command again with another folder",
    )
    return content


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with atomic(path) as partial, partial.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(_escape_formula, header))
        writer.writerows(map(_escape_formula, row) for row in rows)


def _escape_formula(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def make_folder(path: Path, kind: str) -> None:
    """Creates a writable folder, unless it holds results of another kind."""
    with writing(path):
        for other, marker in MARKERS.items():
            require(
                other == kind or not (path / marker).exists(),
                f"{path}: it holds {'an' if other[0] in 'aeiou' else 'a'} {other}; choose another folder",
            )
        make_writable_folder(path)


class ResultFolder:
    """A folder whose files, called `names`, appear together. Its marker comes last, and says that they are whole.

    An earlier result stays untouched until `publish` has the new one complete on disk.
    """

    def __init__(self, path: Path, kind: str, names: Collection[str], force: bool) -> None:
        self.path = path
        self._kind = kind
        self._names = names
        self._force = force
        self._marker = path / MARKERS[kind]
        with writing(path):
            self._require_replaceable()
        make_folder(path, kind)
        # Windows locks a file that Excel shows. It is better to hear of that before the work than after it.
        for file in self._old_files():
            if os.access(file, os.W_OK):
                with writing(file):
                    file.open("r+b").close()
        self._old_events = list(path.glob(_EVENT_FILES[kind])) if kind in _EVENT_FILES else []

    @contextmanager
    def publish(self) -> Iterator[Path]:
        """A hidden folder to write the files and the marker into."""
        with writing(self.path):
            staging = self._new_hidden_folder()
            try:
                yield staging
                for file in staging.iterdir():
                    _sync(file)
            except BaseException:
                shutil.rmtree(staging, ignore_errors=True)
                raise
            try:
                self._require_replaceable(staging)
                self._set_old_files_aside()
            except InputError as error:
                # A hidden folder would be removed as a leftover by the next run.
                kept = staging.rename(staging.with_name(staging.name.replace(_PARTIAL, "unsaved-")))
                raise InputError(f"{error}. Nothing was replaced, and the new result is in {kept}") from None
            for file in sorted(staging.iterdir(), key=lambda file: file.name == self._marker.name):
                file.replace(self.path / file.name)
            for leftover in self._hidden_folders():
                shutil.rmtree(leftover, ignore_errors=True)
        for log in self._old_events:
            try:
                log.unlink(missing_ok=True)
            except OSError:
                message = f"{log}: this log of the replaced result is in use; close TensorBoard and delete it"
                warnings.warn(message, InputWarning, stacklevel=2)

    def _require_replaceable(self, staging: Path | None = None) -> None:
        """Files of our names may be replaced if they are a finished result and `force` is set, or a broken-off one."""
        if self._marker.exists():
            require(
                {"format", "versions"} <= read_json(self._marker).keys(),
                f"{self.path}: its {self._marker.name} was not written by torchra; choose another folder",
            )
            require(
                self._force,
                f"{self.path}: it holds a finished {self._kind}; choose another folder, or replace it with --force",
            )
        elif all(folder == staging for folder in self._hidden_folders()):
            for name in self._names:
                require(
                    not (self.path / name).exists(),
                    f"{self.path}: its {name} is not part of a finished {self._kind}; choose another folder",
                )

    def _hidden_folders(self) -> list[Path]:
        return [folder for folder in self.path.glob(f"{_PARTIAL}*") if folder.is_dir()]

    def _new_hidden_folder(self) -> Path:
        folder = self.path / f"{_PARTIAL}{uuid.uuid4().hex[:8]}"
        folder.mkdir()
        return folder

    def _old_files(self) -> list[Path]:
        """The marker is first, so that a folder never looks whole without all its files."""
        return [file for file in (self._marker, *(self.path / name for name in self._names)) if file.is_file()]

    def _set_old_files_aside(self) -> None:
        """Moves all of them, or none: one that another program holds open cannot be moved on Windows."""
        aside = self._new_hidden_folder()
        files = self._old_files()
        for count, file in enumerate(files):
            try:
                file.replace(aside / file.name)
            except OSError as error:
                for moved in reversed(files[:count]):
                    (aside / moved.name).replace(moved)
                aside.rmdir()
                raise InputError(
                    f"{file}: cannot be replaced ({error.strerror or error}); close any program that has it open"
                ) from None
