"""What the cells in the header of a users table name."""

import difflib
import itertools
import re
import warnings

from torchra.errors import InputWarning, require
from torchra.io.scenarios.table_header import (
    AXES,
    GEOGRAPHIC,
    LENGTH_UNITS,
    TableKind,
    header_words,
    metres_per_unit,
    named_columns,
)

_FILLER = re.compile(r"(?:rx|ue|ut|user|receiver)?(?:pos|position|loc|location|coord|coordinate)?")
_JOINED_AXIS = re.compile(f"{_FILLER.pattern}([xyz])")
_TRANSMITTER = {"tx", "bs", "ap", "gnb", "enb", "trp", "transmitter", "array"}
_SERVING = (["serving"], ["serving", "site"], ["servingsite"])
# Such columns often hold an operator's identifiers, and not the places of the sites in the scenario.
_LIKE_SERVING = re.compile(r"serv(?:ing|er|ed)|^\W*(?:site|cell|sector|bs)[ _]?(?:id|index|no)?\W*$", re.IGNORECASE)
_TIME = re.compile(
    r"(?:sim|date)?(?:time|date|frame|subframe|snapshot|snap|step|slot|tti|epoch|instant|scene|second)"
    r"(?:stamp|step|slot|id|idx|index|no|nr|num|number|s)?"
)
# These times belong to a path, and differ between users that are present together.
_PATH_TIME = {"arrival", "delay", "flight", "propagation", "toa"}


def _telling_words(text: str) -> list[str]:
    """The words without those that only say "the user's position": ["x", "m"] for "rx_pos_x (m)" or "RxPosX_m"."""
    words = [joined[1] if (joined := _JOINED_AXIS.fullmatch(word)) else word for word in header_words(text)]
    return [word for word in words if word != "in" and not _FILLER.fullmatch(word)]


def _column_name(cell: str) -> tuple[str, str] | None:
    """The column that a header cell names, and the rest of its words: ("x", "m") for "X (m)"."""
    words = _telling_words(cell)
    if not words or not _TRANSMITTER.isdisjoint(words):
        return None
    name, rest = words[0], " ".join(words[1:])
    if name in AXES:
        before_bracket = re.fullmatch(r"([^(\[]*)[(\[].*[)\]][\s>]*", cell)
        bracketed = before_bracket is not None and _telling_words(before_bracket[1]) == [name]
        return (name, rest) if bracketed or rest in LENGTH_UNITS or rest in (*GEOGRAPHIC, "°") else None
    if name in ("drop", "drops", "dropid") and rest in ("", "id", "no", "nr", "number", "index"):
        return "drop", ""
    if name in ("role", "roles") and not rest:
        return "role", ""
    is_weight = name in ("weight", "weights") and (not rest or cell.rstrip().endswith((")", "]")))
    return ("weight", "") if is_weight else None


USERS = TableKind("user", _column_name, "x, y, z or rx_x, rx_y, rx_z")


def time_columns(header: list[str]) -> list[int]:
    """The places of the columns that seem to say when a user was there."""
    return [
        place
        for place, words in enumerate(map(_telling_words, header))
        if (words[:1] == ["t"] or any(map(_TIME.fullmatch, words))) and _PATH_TIME.isdisjoint(words)
    ]


def serving_column(header: list[str], sites: int, where: str) -> int | None:
    """The place of the column that names each user's site. With one site, it is an extra column like any other."""
    places = [place for place, cell in enumerate(header) if _telling_words(cell) in _SERVING]
    if sites == 1:
        for place in places:
            message = f"{where}: column '{header[place].strip()}' is not used, since there is one site"
            warnings.warn(message, InputWarning, stacklevel=2)
        return None
    require(len(places) < 2, f"{where}: two columns could be the users' serving site; remove or rename one")
    if places:
        return places[0]
    for cell in header:
        if _LIKE_SERVING.search(cell):
            message = (
                f"{where}: column '{cell.strip()}' is not used; name it 'serving' if it holds each user's site, "
                "counted from 0"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
    return None


def find_columns(header: list[str], where: str) -> dict[str, tuple[int, float]]:
    """For each known column, its place in a row and the factor to SI units."""
    columns = {
        name: (place, metres_per_unit(unit, header[place], where))
        for name, (place, unit) in named_columns(header, USERS, where).items()
    }
    unused = [cell for cell in header if _column_name(cell) is None]
    for cell, name in itertools.product(unused, {"drop", "weight"} - set(columns)):
        if difflib.get_close_matches(name, header_words(cell), cutoff=0.7):
            message = f"{where}: column '{cell}' is not used; name it '{name}' if that is what it holds"
            warnings.warn(message, InputWarning, stacklevel=2)
    return columns
