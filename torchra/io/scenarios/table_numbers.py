"""Numbers in the cells of a table."""

import math
import re
import unicodedata
from pathlib import Path

from torchra.errors import InputError, require
from torchra.io.scenarios.schema import MAX_COORDINATE_M

_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_MAYBE_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SURELY_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?![.,]\d{3}$)(?P<separator>[., '])\d{3}((?P=separator)\d{3})*((?!(?P=separator))[.,]\d+)?"
)


def check_coordinate(metres: float, axis: str, where: str) -> None:
    if abs(metres) > MAX_COORDINATE_M:
        raise InputError(f"{where}: {axis} = {metres:g} is over {MAX_COORDINATE_M:g}; give metres")


class NumberReader:
    """Reads numbers with either decimal mark, and refuses a file in which a mark may separate thousands."""

    def __init__(self, path: Path, delimiter: str) -> None:
        self._path, self._delimiter = path, delimiter
        self._certain: set[str] = set()
        self._doubtful: dict[str, str] = {}

    def read(self, cell: str, line: int, column: str) -> float:
        text = cell.strip().lstrip("'")
        if not text.isascii():
            text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-")
        if grouped := _SURELY_GROUPED.fullmatch(text):
            text = text.replace(grouped["separator"], "")
        plain = text.replace(",", ".")
        if not _PLAIN_NUMBER.fullmatch(plain) or not math.isfinite(value := float(plain)):
            fault = f"= '{cell[:40]}' is not a finite number; write one" if text else "is empty; write a number"
            raise InputError(f"{self._path}: line {line}: {column} {fault} such as 1234.5, with no unit")
        mark = "," if "," in text else "." if "." in text else None
        if mark and mark not in self._doubtful and _MAYBE_GROUPED.fullmatch(text):
            self._doubtful[mark] = f"line {line}: {column} = '{text}'"
        elif mark and mark not in self._certain and not _MAYBE_GROUPED.fullmatch(text):
            self._certain.add(mark)
        return value

    def check_marks(self) -> None:
        for mark, example in self._doubtful.items():
            other = "," if mark == "." else "."
            usual = mark == "." and self._delimiter != ";"
            require(
                other not in self._certain and other not in self._doubtful and (usual or mark in self._certain),
                f"{self._path}: {example} is ambiguous: '{mark}' may be a decimal mark or separate thousands; "
                "use one decimal mark throughout, no thousands separator, and not exactly three decimals",
            )
