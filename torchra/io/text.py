"""Reading text as people save it: the one place that opens and decodes a text file."""

import codecs
from pathlib import Path

from torchra.errors import InputError, require

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class NotTextError(InputError):
    """A file that should be text is binary."""


def check_file(path: Path, max_bytes: int) -> None:
    """Refuses a file that is missing, unreadable, empty or too large."""
    try:
        require(
            path.exists(), f"{path}: no such file; check the name (inside a scenario it is relative to the scenario)"
        )
        require(path.is_file(), f"{path}: this is not a file; give the name of one")
        size = path.stat().st_size
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check its name and permissions") from None
    require(size > 0, f"{path}: the file is empty; save it again")
    require(size <= max_bytes, f"{path}: {size >> 20:,} MiB is over the limit of {max_bytes >> 20:,} MiB; split it")


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text with \\n line ends, from UTF-8, UTF-16, UTF-32 or a Windows code page."""
    check_file(path, max_bytes)
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"MATLAB ")):
        raise NotTextError(
            f"{path}: this is a workbook or an archive, not text; save it as CSV, or name a paths file under [paths]"
        )
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 4 * data[:200].count(0) > len(data[:200]):
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            fault = InputError if data.startswith(tuple(mark for mark, _ in _MARKS)) else NotTextError
            raise fault(f"{path}: the {encoding} text is damaged or cut short; save it again as UTF-8") from None
        # Keys and numbers are ASCII, which all Windows code pages share, so the guess cannot change a result.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise NotTextError(f"{path}: this is not a text file; save it again as UTF-8")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
