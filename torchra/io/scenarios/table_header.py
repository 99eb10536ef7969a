"""The header of a users table: where it is, and what its cells name."""

import csv
import difflib
import io
import itertools
import re
import unicodedata
import warnings
from pathlib import Path

from torchra.errors import InputError, InputWarning, require

_DELIMITERS = (",", ";", "\t", "|", " ")
_TITLE_LINES = 50
_METRES = {"": 1.0, "m": 1.0, "meter": 1.0, "meters": 1.0, "metre": 1.0, "metres": 1.0}
_UNITS = {**_METRES, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "feet": 0.3048}
_GEOGRAPHIC = {"lat", "latitude", "lon", "long", "lng", "longitude", "deg", "degrees"}
_AXES = ("x", "y", "z")
_FILLER = re.compile(r"(?:rx|ue|ut|user|receiver)?(?:pos|position|loc|location|coord|coordinate)?")
_JOINED_AXIS = re.compile(f"{_FILLER.pattern}([xyz])")
_TRANSMITTER = {"tx", "bs", "ap", "gnb", "enb", "trp", "transmitter", "array"}
_TIME = re.compile(
    r"(?:sim|date)?(?:time|date|frame|subframe|snapshot|snap|step|slot|tti|epoch|instant|scene|second)"
    r"(?:stamp|step|slot|id|idx|index|no|nr|num|number|s)?"
)
# These times belong to a path, and differ between users that are present together.
_PATH_TIME = {"arrival", "delay", "flight", "propagation", "toa"}
# Enough of a header to recognize it in a message.
_SHOWN_LETTERS = 200


def _words(cell: str) -> list[str]:
    return re.findall(r"[a-z0-9]+|°", unicodedata.normalize("NFKC", cell).casefold())


def _telling_words(text: str) -> list[str]:
    """The words without those that only say "the user's position": ["x", "m"] for "rx_pos_x (m)" or "RxPosX_m"."""
    words = [joined[1] if (joined := _JOINED_AXIS.fullmatch(word)) else word for word in _words(text)]
    return [word for word in words if word != "in" and not _FILLER.fullmatch(word)]


def _column_name(cell: str) -> tuple[str, str] | None:
    """The column that a header cell names, and the rest of its words: ("x", "m") for "X (m)"."""
    words = _telling_words(cell)
    if not words or not _TRANSMITTER.isdisjoint(words):
        return None
    name, rest = words[0], " ".join(words[1:])
    if name in _AXES:
        before_bracket = re.fullmatch(r"([^(\[]*)[(\[].*[)\]][\s>]*", cell)
        bracketed = before_bracket is not None and _telling_words(before_bracket[1]) == [name]
        return (name, rest) if bracketed or rest in _UNITS or rest in (*_GEOGRAPHIC, "°") else None
    if name in ("drop", "drops", "dropid") and rest in ("", "id", "no", "nr", "number", "index"):
        return "drop", ""
    if name in ("role", "roles") and not rest:
        return "role", ""
    is_weight = name in ("weight", "weights") and (not rest or cell.rstrip().endswith((")", "]")))
    return ("weight", "") if is_weight else None


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # A unit in brackets belongs to the name before it, and Wireless InSite puts each name between < and >.
        return re.findall(r"<[^<>]*>|\S+(?:\s+[(\[][^)\]]*[)\]])?", line.lstrip("#% "))
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def find_header(text: str, path: Path) -> tuple[int, str, list[str]]:
    lines = [line.rstrip("\n") for line in itertools.islice(io.StringIO(text), _TITLE_LINES)]
    candidates = []
    for number, line in enumerate(lines, 1):
        for delimiter in _DELIMITERS:
            cells = _split(line, delimiter)
            if len(_axes_named(cells)) == len(_AXES):
                candidates.append((number, delimiter, cells))
                break
    # A title may mention x, y and z too; the header is the line that has numbers below it.
    for number, delimiter, cells in candidates:
        below = next((line for line in lines[number:] if line.strip(" \t,;|")), "")
        cells_below = _split(below, delimiter)
        names_below = sum(_column_name(cell) is not None for cell in cells_below)
        if re.search(r"\d", below) and len(cells_below) >= 3 and names_below < 3:
            return number, delimiter, cells
    if candidates:
        return candidates[-1]
    for number, line in enumerate(lines, 1):
        require(
            not (_GEOGRAPHIC - {"deg", "degrees"}) & set(_words(line)),
            f"{path}: line {number} gives latitude and longitude; project them to metres, in columns x, y, z",
        )
    raise InputError(f"{path}: {_why_no_header(lines)} (in metres; z is the height)")


def _why_no_header(lines: list[str]) -> str:
    """Shows the line that looks most like a header: it mentions most axes, or else it has numbers below it."""
    filled = [(number, line.strip()) for number, line in enumerate(lines, 1) if _words(line)]
    likeness = {
        (number, line): (len(set(_AXES) & set(_words(line))), _is_data(below))
        for (number, line), (_, below) in itertools.pairwise([*filled, (0, "")])
        if not _is_data(line)
    }
    if not likeness:
        return "no line names the columns x, y and z; add a header such as x,y,z"
    number, line = max(likeness, key=likeness.__getitem__)
    named = max((_axes_named(_split(line, delimiter)) for delimiter in _DELIMITERS), key=len)
    missing = ", ".join(axis for axis in _AXES if axis not in named)
    shown = line.replace("\t", " ")[:_SHOWN_LETTERS] + ("..." if len(line) > _SHOWN_LETTERS else "")
    return (
        f"line {number}: the header '{shown}' has no column for the users' {missing}; "
        "name the columns x, y, z or rx_x, rx_y, rx_z"
    )


def _is_data(line: str) -> bool:
    """Whether at least half of the line's pieces are numbers."""
    pieces = re.findall(r"[^\s,;|\"]+", line)
    return 0 < len(pieces) <= 2 * sum(re.match(r"[+-]?\.?\d", piece) is not None for piece in pieces)


def _axes_named(cells: list[str]) -> set[str]:
    return {found[0] for cell in cells if (found := _column_name(cell))} & set(_AXES)


def is_insite(header: list[str], delimiter: str) -> bool:
    """Whether this is the header of a Wireless InSite table, which does not name the point number before x."""
    names = [cell.strip("# ") for cell in header if cell.strip()]
    bracketed = all(name.startswith("<") and name.endswith(">") for name in names)
    # Between commas, one cell too many may just as well come from a decimal comma.
    return delimiter != "," and bracketed and _axes_named(header[:1]) == {"x"}


def time_columns(header: list[str]) -> list[int]:
    """The places of the columns that seem to say when a user was there."""
    return [
        place
        for place, words in enumerate(map(_telling_words, header))
        if (words[:1] == ["t"] or any(map(_TIME.fullmatch, words))) and _PATH_TIME.isdisjoint(words)
    ]


def find_columns(header: list[str], where: str) -> dict[str, tuple[int, float]]:
    """For each known column, its place in a row and the factor to SI units."""
    columns: dict[str, tuple[int, float]] = {}
    unused = []
    for place, cell in enumerate(header):
        found = _column_name(cell)
        if found is None:
            unused.append(cell)
            continue
        name, unit = found
        if name in columns:
            raise InputError(
                f"{where}: two columns could be the users' {name}, '{header[columns[name][0]].strip()}' and "
                f"'{cell.strip()}'; remove or rename the one that is not"
            )
        require(
            unit != "°" and not _GEOGRAPHIC & set(unit.split()),
            f"{where}: '{cell}' is in degrees; project latitude and longitude to metres",
        )
        require(unit in _UNITS, f"{where}: '{cell}' has an unknown unit; use m, km, cm, mm or ft")
        columns[name] = place, _UNITS[unit]
    for cell, name in itertools.product(unused, {"drop", "weight"} - set(columns)):
        if difflib.get_close_matches(name, _words(cell), cutoff=0.7):
            message = f"{where}: column '{cell}' is not used; name it '{name}' if that is what it holds"
            warnings.warn(message, InputWarning, stacklevel=2)
    return columns
