"""What the cells in the header of a sites table name."""

import difflib
import re
import warnings

from torchra.errors import InputError, InputWarning, require
from torchra.io.scenarios.table_header import AXES, GEOGRAPHIC, LENGTH_UNITS, TableKind, header_words

_NAMES = {
    "x": ("x", "easting", "eastings", "east"),
    "y": ("y", "northing", "northings", "north"),
    "z": ("z", "height", "agl"),
    "bearing": ("bearing", "bearings", "azimuth", "azimut", "azim", "azi", "az", "heading"),
    "downtilt": ("downtilt", "tilt", "mtilt", "mdt"),
}
_COLUMN_OF = {word: name for name, words in _NAMES.items() for word in words}
# These words only say whose value it is, or that it is a position.
_FILLER = re.compile(
    r"(?:site|tx|bs|ap|gnb|enb|trp|transmitter|array|antenna|ant|sector|cell|panel|utm)?"
    r"(?:pos|position|loc|location|coord|coordinate)?"
)
_JOINED_NAME = re.compile(f"{_FILLER.pattern}(mech|mechanical)?({'|'.join(_COLUMN_OF)}){_FILLER.pattern}")
_ABOVE_GROUND = re.compile(r"\b(?:agl|a g l|above ground(?: level)?)\b")

_DEGREES = {"°", "deg", "degs", "degree", "degrees"}
_RADIANS = {"rad", "rads", "radian", "radians"}
_ANGLE_WORDS = _DEGREES | _RADIANS | {"angle"}
_MECHANICAL = {"mechanical", "mech", "m"}
_DOWNWARDS = {"down", "downward", "downwards", "positive", "is"}
# For each convention of bearings, the words that state it, and those that merely agree with it.
_STATING = {"compass": {"compass", "north", "n"}, "3gpp": {"3gpp"}}
_AGREEING = {
    "compass": {"from", "clockwise", "cw", "true", "grid"},
    "3gpp": {"from", "counterclockwise", "anticlockwise", "ccw", "east", "x", "axis"},
}
_QUALIFIERS = {
    "bearing": _ANGLE_WORDS.union(_MECHANICAL - {"m"}, *_STATING.values(), *_AGREEING.values()),
    "downtilt": _ANGLE_WORDS | _MECHANICAL | _DOWNWARDS,
}
_BOTH_CONVENTIONS = (
    'bearings = "compass" counts from north (+y) clockwise, so 90 is east (+x); '
    'bearings = "3gpp" counts from +x towards +y, so 90 is north'
)

_ELECTRICAL = re.compile(r"\b(?:e|el|elec\w*|elek\w*|digital) ?(?:down ?)?tilt|tilt (?:e|el|elec\w*)\b|\b(?:ret|edt)\b")
_ELEVATION = {"elevation", "elev", "el", "altitude", "alt", "ground", "terrain", "amsl", "asl"}
_POINTING = {*_NAMES["bearing"], *_NAMES["downtilt"], "uptilt", "orientation", "direction", "dir", "angle", "dt"}
_POINTING |= {"yaw", "pitch", "pan", "normal", "nx", "boresight", "phi", "theta", "zenith", "inclination"}
_BEAMWIDTH = {"beamwidth", "width", "hpbw", "bw"}


def _telling_words(text: str) -> list[str]:
    """The words without those that only say "the site's": ["x", "m"] for "tx_pos_x (m)" or "TxPosX_m"."""
    # The ordinal sign is often typed for degrees.
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z0-9])", " ", text.replace("\xba", "°"))
    words: list[str] = []
    for word in header_words(spaced):
        joined = _JOINED_NAME.fullmatch(word)
        words += filter(None, joined.groups()) if joined else [word]
    return [word for word in words if word != "in" and not _FILLER.fullmatch(word)]


def _column_name(cell: str) -> tuple[str, str] | None:
    """The column that a header cell names, and the rest of its words: ("bearing", "deg") for "Azimuth (deg)"."""
    words = _telling_words(cell)
    before_bracket = _telling_words(re.split(r"[(\[]", cell)[0])
    return _angle_name(cell, words, before_bracket) or _axis_name(words, before_bracket)


def _axis_name(words: list[str], before_bracket: list[str]) -> tuple[str, str] | None:
    name = _COLUMN_OF.get(words[0]) if words else None
    if name not in AXES:
        return None
    # "x (easting)" says the same thing twice.
    rest = " ".join(word for word in words if _COLUMN_OF.get(word) != name)
    if name == "z":
        rest = _ABOVE_GROUND.sub("", rest).strip()
    is_unit = rest in LENGTH_UNITS or rest in GEOGRAPHIC or rest == "°"
    return (name, rest) if is_unit or len(before_bracket) == 1 else None


def _angle_name(cell: str, words: list[str], before_bracket: list[str]) -> tuple[str, str] | None:
    """Unknown words make it another column, such as "azimuth error". In brackets they are kept, to be refused."""
    if _is_electrical(cell):
        return None
    for name, qualifiers in _QUALIFIERS.items():
        others = set(before_bracket) - qualifiers
        if others and others <= set(_NAMES[name]):
            return name, " ".join(word for word in words if word not in _NAMES[name])
    return None


def _is_electrical(cell: str) -> bool:
    return _ELECTRICAL.search(" ".join(_telling_words(cell))) is not None


SITES = TableKind("site", _column_name, "x, y, z or easting, northing, height")


def check_angle_name(name: str, rest: str, cell: str, where: str) -> None:
    """Refuses a word that might change the meaning of the angle `name`, such as "magnetic" or "up"."""
    meaning = {"bearing": "compass or 3gpp", "downtilt": "mechanical (positive is down)"}[name]
    for word in [*rest.split(), *re.findall("[%‰]", cell)]:
        require(
            word in _QUALIFIERS[name],
            f"{where}: '{word}' in '{cell}' is not understood; a {name} is in deg or rad, and is {meaning}. "
            "Convert the column if it is not, and remove the word",
        )


def is_in_radians(rest: str, cell: str, where: str) -> bool:
    words = set(rest.split())
    require(not (words & _RADIANS and words & _DEGREES), f"{where}: '{cell}' has two units; keep deg or rad")
    return bool(words & _RADIANS)


def has_angle_unit(rest: str) -> bool:
    return not (_DEGREES | _RADIANS).isdisjoint(rest.split())


def bearing_convention(rest: str, key: str | None, cell: str, where: str) -> str:
    """Either "compass" or "3gpp", from the `rest` of the words in the header `cell` and the `key` `bearings`."""
    words = set(rest.split()) - _ANGLE_WORDS - _MECHANICAL
    possible = [name for name in _STATING if words <= _STATING[name] | _AGREEING[name]]
    require(
        bool(possible),
        f"{where}: '{cell}' fits neither convention of bearings: {_BOTH_CONVENTIONS}. "
        "Name the column 'bearing', and set one of these under [sites]",
    )
    if key is not None:
        require(
            key in possible,
            f"{where}: '{cell}' contradicts sites.bearings = \"{key}\": {_BOTH_CONVENTIONS}. "
            "Correct the key or the header",
        )
        return key
    if words & _STATING[possible[0]]:
        return possible[0]
    raise InputError(
        f"{where}: '{cell}' does not say how bearings are counted; add one of these under [sites]: {_BOTH_CONVENTIONS}"
    )


def warn_of_unused_columns(header: list[str], where: str) -> None:
    """Names each column that is not read although it may say where a site is, or where it points."""
    for cell in header:
        if _column_name(cell) is None and (advice := _advice(cell)):
            warnings.warn(f"{where}: column '{cell.strip()}' is not used; {advice}", InputWarning, stacklevel=2)


def _advice(cell: str) -> str | None:
    words = {word.rstrip("0123456789") for word in _telling_words(cell)}
    if words & _BEAMWIDTH:
        return None
    if _is_electrical(cell):
        return "electrical tilt belongs to the pattern file, and the downtilt of a site must be the mechanical one only"
    if words & _ELEVATION:
        return (
            "if it is the height of the ground, add it to z where the users' z includes it; "
            "if it is an angle above the horizon, change its sign and name it 'downtilt'"
        )
    if words & {"roll", "slant"}:
        return "all sites have the roll of array.roll_deg"
    is_misspelt = any(difflib.get_close_matches(word, ("azimuth", "bearing", "downtilt"), cutoff=0.8) for word in words)
    if words & _POINTING or is_misspelt or re.search("tilt|azimuth|bearing|heading", cell, re.IGNORECASE):
        return "name it 'bearing' or 'downtilt' if that is what it holds"
    return None
