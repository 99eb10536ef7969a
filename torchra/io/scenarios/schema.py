"""The keys of a scenario file, with their defaults and ranges."""

import reprlib
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from torchra.errors import InputError, suggestion
from torchra.io.limits import (
    MAX_CHOICES,
    MAX_DROPS,
    MAX_PANELS,
    MAX_PATHS,
    MAX_SITES,
    MAX_SUBCARRIERS,
    MAX_TERMINAL_ANTENNAS,
)
from torchra.model.roles import Role

MAX_COORDINATE_M = 1e9
# `[sites]` with a file is checked under this name, which no key of a file can have.
_SITES_FILE = "sites "


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("write a number, not true or false")
    return value


def _listed(value: Any) -> Any:
    """MATLAB's jsonencode writes a list of one without its brackets."""
    return value if isinstance(value, list | tuple) or value is None else [value]


def _rows(value: Any, columns: int = 3) -> Any:
    is_one_row = isinstance(value, list | tuple) and len(value) == columns
    flat = is_one_row and not any(isinstance(v, list | tuple) for v in value)
    return [value] if flat else value


def _has_a_direction(value: tuple[float, float, float]) -> tuple[float, float, float]:
    if max(map(abs, value)) < 1e-9:
        raise ValueError("the normal needs a direction, such as [0, 1, 0]")
    return value


Number = Annotated[float, BeforeValidator(_not_a_flag)]
Count = Annotated[int, BeforeValidator(_not_a_flag)]
Coordinate = Annotated[Number, Field(ge=-MAX_COORDINATE_M, le=MAX_COORDINATE_M)]
Point = tuple[Coordinate, Coordinate, Coordinate]
Normal = Annotated[Point, AfterValidator(_has_a_direction)]
Points = Annotated[list[Point], BeforeValidator(_rows)]
Amounts = Annotated[list[Annotated[Number, Field(ge=0, le=1e12)]] | None, BeforeValidator(_listed)]
Offset = Annotated[Number, Field(ge=-1e6, le=1e6)]
LocalPoint = tuple[Offset, Offset, Offset]
Side = Annotated[Number, Field(ge=0, le=1e6)]
Downtilt = Annotated[Number, Field(ge=-90, le=90)]
PansAndTilts = Annotated[list[tuple[Downtilt, Downtilt]] | None, BeforeValidator(lambda value: _rows(value, 2))]
Grid = tuple[Annotated[Count, Field(ge=1)], Annotated[Count, Field(ge=1)]]
FileName = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]
Level = Annotated[Number, Field(ge=-250, le=150)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Radio(Section):
    frequency_ghz: Number = Field(2.4, ge=1e-6)
    power_dbm: Level = 10
    noise_dbm: Level = -80
    link: Literal["downlink", "uplink"] = "downlink"
    power_control: bool = True
    power_limit: Literal["site", "element"] = "site"
    cooperation: Literal["cells", "joint"] = "cells"
    bandwidth_mhz: Number | None = Field(None, gt=0)
    subcarriers: Count | None = Field(None, ge=1, le=MAX_SUBCARRIERS)

    @model_validator(mode="after")
    def _keys_are_used(self) -> Self:
        if (self.bandwidth_mhz is None) != (self.subcarriers is None) and self.subcarriers != 1:
            raise ValueError("a band needs both bandwidth_mhz and subcarriers; add the missing one")
        if self.link == "downlink" and not self.power_control:
            raise ValueError('power_control = false belongs to link = "uplink"; for equal powers, choose a precoder')
        if self.link == "uplink" and self.power_limit == "element":
            raise ValueError(
                'power_limit = "element" needs the downlink; in the uplink each user has a limit. Remove it'
            )
        return self

    @field_validator("frequency_ghz")
    @classmethod
    def _in_gigahertz(cls, value: float) -> float:
        if value >= 1e6:
            raise ValueError(f"this looks like Hz, but the unit is GHz; write {value / 1e9:g}")
        if value > 1000:
            raise ValueError(f"the unit is GHz and the limit 1000; if this is MHz, write {value / 1e3:g}")
        return value


class Array(Section):
    position_m: Point = (0, 0, 50)
    shape: Grid = (3, 3)
    spacing_wavelengths: Number = Field(0.5, gt=0, le=1e4)
    pattern: Literal["cosine", "tr38901", "isotropic", "custom"] = "cosine"
    pattern_file: str | None = Field(None, min_length=1, pattern=r"^[^\x00]*$")
    pattern_boresight: str | None = None
    pattern_up: str | None = None
    pattern_clockwise: bool = True
    pattern_peak_dbi: Number | None = Field(None, ge=-80, le=80)
    directivity: Number = Field(4, ge=0, le=1e6)
    polarization: Literal["matched", "vertical"] = "matched"
    max_steer_deg: Number = Field(45, ge=0, le=90)
    normal: Normal = (0, 1, 0)
    roll_deg: Number = Field(0, ge=-3600, le=3600)
    visibility: bool = True
    positions_wavelengths: Annotated[list[LocalPoint] | None, BeforeValidator(_rows)] = Field(None, min_length=1)
    movable_wavelengths: tuple[Side, Side] | None = None
    min_spacing_wavelengths: Number = Field(0.5, ge=1e-3, le=1e4)
    panels: Count = Field(1, ge=1, le=MAX_PANELS)
    panel_radius_m: Number = Field(0, ge=0, le=1e4)
    min_panel_angle_deg: Number | None = Field(None, ge=0, le=180)
    max_turn_deg: Number | None = Field(None, ge=0, le=180)
    downtilt_range_deg: tuple[Downtilt, Downtilt] | None = None
    max_roll_deg: Number | None = Field(None, ge=0, le=180)
    codebook_deg: PansAndTilts = Field(None, min_length=1, max_length=MAX_CHOICES)
    ports: Grid | None = None

    @property
    def elements(self) -> int:
        listed = self.positions_wavelengths
        return self.panels * (self.shape[0] * self.shape[1] if listed is None else len(listed))

    @field_validator("downtilt_range_deg")
    @classmethod
    def _least_comes_first(cls, value: tuple[float, float] | None) -> tuple[float, float] | None:
        if value is not None and value[0] > value[1]:
            raise ValueError(f"the least downtilt comes first; write [{value[1]:g}, {value[0]:g}]")
        return value

    @model_validator(mode="after")
    def _keys_are_used(self) -> Self:
        given = self.model_fields_set
        if self.positions_wavelengths is not None and given & {"shape", "spacing_wavelengths"}:
            raise ValueError("positions_wavelengths takes the place of shape and spacing_wavelengths; remove those")
        _check_region_keys(self)
        if self.pattern_file is not None and given & {"pattern", "directivity"}:
            raise ValueError("pattern_file takes the place of pattern and directivity; remove those")
        if self.pattern_file is None and given & {"pattern_boresight", "pattern_up", "pattern_clockwise"}:
            raise ValueError("pattern_boresight, pattern_up and pattern_clockwise describe a pattern_file; add one")
        if self.pattern_file is None and self.pattern_peak_dbi is not None:
            raise ValueError("pattern_peak_dbi describes a pattern_file; add one")
        if self.pattern != "cosine" and "directivity" in given:
            raise ValueError(f"directivity belongs to the cosine pattern, not to {self.pattern}; remove one of them")
        return self


class Site(Section):
    position_m: Point | None = None
    normal: Normal | None = None


class SitesFile(Section):
    file: FileName
    bearings: Literal["compass", "3gpp"] | None = None


class Terminal(Section):
    antennas: Count = Field(1, ge=1, le=MAX_TERMINAL_ANTENNAS)
    streams: Count | None = Field(None, ge=1)
    spacing_wavelengths: Number = Field(0.5, ge=1e-3, le=1e4)
    movable_wavelengths: tuple[Side, Side] | None = None
    min_spacing_wavelengths: Number = Field(0.5, ge=1e-3, le=1e4)
    ports: Grid | None = None

    @model_validator(mode="after")
    def _keys_are_used(self) -> Self:
        if (self.streams or 0) > self.antennas:
            raise ValueError(f"{self.antennas} antennas cannot tell {self.streams} streams apart; use fewer streams")
        _check_region_keys(self)
        return self


def _check_region_keys(keys: Array | Terminal) -> None:
    if keys.movable_wavelengths is None and "min_spacing_wavelengths" in keys.model_fields_set:
        raise ValueError("min_spacing_wavelengths needs movable_wavelengths; add that, or remove it")
    if keys.ports is None:
        return
    if keys.movable_wavelengths is None:
        raise ValueError("ports needs movable_wavelengths, the rectangle that they span; add that, or remove them")
    if keys.ports[0] * keys.ports[1] > MAX_CHOICES:
        raise ValueError(f"ports = {list(keys.ports)} is over the limit of {MAX_CHOICES:,} points; use fewer")
    if any(side == 0 and count > 1 for side, count in zip(keys.movable_wavelengths, keys.ports, strict=True)):
        raise ValueError("a side of movable_wavelengths that is 0 has room for only 1 row of ports")


class Drop(Section):
    users_m: Points = Field(min_length=1)
    weights: Amounts = None
    roles: Annotated[list[Role] | None, BeforeValidator(_listed)] = None
    serving: Annotated[list[Annotated[Count, Field(ge=0, lt=MAX_SITES)]] | None, BeforeValidator(_listed)] = None
    clusters_m: Points = []
    rcs_m2: Amounts = None
    phases_rad: list[list[Annotated[Number, Field(ge=-1e9, le=1e9)]]] | None = None

    @model_validator(mode="after")
    def _lengths_agree(self) -> Self:
        users, clusters = len(self.users_m), len(self.clusters_m)
        if self.weights is not None and len(self.weights) != users:
            raise ValueError(f"weights has {len(self.weights)} values for {users} users; give one for each")
        for key, values in {"roles": self.roles, "serving": self.serving}.items():
            if values is not None and len(values) != users:
                raise ValueError(f"{key} has {len(values)} values for {users} points of users_m; give one for each")
        if self.rcs_m2 is not None and len(self.rcs_m2) != clusters:
            raise ValueError(f"rcs_m2 has {len(self.rcs_m2)} values for {clusters} clusters; give one for each")
        if self.phases_rad is not None and [len(row) for row in self.phases_rad] != [users] * clusters:
            raise ValueError(f"phases_rad needs {clusters} rows (one per cluster) of {users} values (one per user)")
        return self


class Random(Section):
    drops: Count = Field(48, ge=1)
    users: Count = Field(6, ge=1)
    eavesdroppers: Count = Field(0, ge=0)
    targets: Count = Field(0, ge=0)
    protected: Count = Field(0, ge=0)
    radius_m: Coordinate = Field(100, gt=0)
    user_height_m: Coordinate = 1.5
    clusters: Count = Field(3, ge=0)
    rcs_m2: Number = Field(10, ge=0, le=1e12)
    seed: Count = Field(0, ge=0)
    sector_deg: Number = Field(180, gt=0, le=360)
    in_front: bool | None = None
    sites: Count | None = Field(None, ge=1, le=MAX_SITES)
    site_spacing_m: Coordinate = Field(200, gt=0)
    users_per_site: Count | None = Field(None, ge=1)
    paths: Count | None = Field(None, ge=1, le=MAX_PATHS)
    rician_factor: Number | None = Field(None, ge=0, le=1e12)
    path_loss_db: Number | None = Field(None, ge=-50, le=250)
    path_loss_exponent: Number = Field(2, ge=0, le=10)
    angles: Literal["uniform", "hemisphere", "sphere"] = "uniform"
    delay_spread_ns: Number | None = Field(None, ge=0, le=1e6)

    def _unused_keys(self) -> dict[str, str]:
        """The keys that have no effect beside the others, each with the cure."""
        of_paths = ("rician_factor", "path_loss_db", "path_loss_exponent", "angles", "delay_spread_ns")
        unused = dict.fromkeys(of_paths, "describes random paths; set paths too")
        if self.paths is not None:
            unused = dict.fromkeys(("clusters", "rcs_m2"), "describes clusters, whose place paths takes; remove it")
        if self.sites is None:
            unused["site_spacing_m"] = "describes a grid of sites; set sites too"
        else:
            unused |= dict.fromkeys(
                ("radius_m", "sector_deg", "in_front"), "has no use, as users fill the sites' hexagons; remove it"
            )
        if self.users_per_site is not None:
            unused["users"] = "counts the users of all sites; give that or users_per_site"
        return unused

    @model_validator(mode="after")
    def _keys_are_used(self) -> Self:
        for key, cure in self._unused_keys().items():
            if key in self.model_fields_set:
                raise ValueError(f"{key} {cure}")
        return self

    def recipe(self) -> dict[str, Any]:
        """The keys that have an effect, with their defaults."""
        return self.model_dump(exclude=set(self._unused_keys()), exclude_none=True)


class Require(Section):
    rate: Number | None = Field(None, ge=0, le=100)
    target_dbm: Level | None = None
    protected_dbm: Level | None = None


class File(Section):
    file: FileName


class Slice(Section):
    first_drop: Count = Field(0, ge=0, le=MAX_DROPS)
    users: Count | None = Field(None, ge=1)
    clusters: Count | None = Field(None, ge=0)


class OwnChannel(Section):
    name: str


class Document(Section):
    radio: Radio = Radio()
    array: Array = Array()
    sites: Annotated[list[Site] | None, BeforeValidator(_listed)] = Field(None, min_length=1, max_length=MAX_SITES)
    sites_file: SitesFile | None = Field(None, alias=_SITES_FILE)
    terminal: Terminal = Terminal()
    require: Require = Require()
    drops: Annotated[list[Drop] | None, BeforeValidator(_listed)] = Field(None, min_length=1)
    random: Random | None = None
    users: File | None = None
    paths: File | None = None
    slice: Slice | None = None
    channel: OwnChannel | None = None

    @model_validator(mode="before")
    @classmethod
    def _sites_from_a_file(cls, content: Any) -> Any:
        sites = content.get("sites") if isinstance(content, dict) else None
        if isinstance(sites, dict) and sites.keys() & SitesFile.model_fields:
            return {**content, "sites": None, _SITES_FILE: sites}
        return content

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        given = [name for name in ("drops", "random", "users", "paths") if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} are each a source of drops; keep one")
        if self.random and self.random.sites and (self.sites or self.sites_file):
            raise ValueError("random.sites lays out a grid of sites, but sites are also given; keep one")
        if self.slice is not None and given in ([], ["random"]):
            raise ValueError("[slice] describes drops that are listed or read from a file, not random ones; remove it")
        return self


SECTIONS: dict[str, type[Section]] = {
    "radio": Radio,
    "array": Array,
    "sites": Site,
    "terminal": Terminal,
    "require": Require,
    "drops": Drop,
    "random": Random,
    "users": File,
    "paths": File,
    "slice": Slice,
    "channel": OwnChannel,
}


def validate(content: Any, origin: str) -> Document:
    """`content` as a document, or an error about its first fault."""
    try:
        return Document.model_validate(content)
    except ValidationError as error:
        faults = error.errors()
        fault = next((fault for fault in faults if fault["type"] == "extra_forbidden"), faults[0])
        raise InputError(f"{origin}: {_describe(fault)}") from None


def _describe(fault: Any) -> str:
    place, kind = fault["loc"], fault["type"]
    if kind == "missing" and isinstance(place[-1], int):
        place, kind = place[:-1], "too_long"
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    key = key.replace(_SITES_FILE, "sites")
    if kind == "extra_forbidden":
        return f"unknown key '{key}'; {_cure_for_key(place)}"
    if kind == "missing":
        return f"{key} is missing; add it"
    cause = fault["msg"].removeprefix("Value error, ").replace("Input should be", "it must be")
    if kind in ("too_long", "tuple_type"):
        pairs = {"shape": "give [Mx, My]", "movable_wavelengths": "give [width, height]"}
        pairs["downtilt_range_deg"] = "give [least, most]"
        pairs |= {"ports": "give [across, down]", "codebook_deg": "give pairs, as in [[0, 0], [30, -10]]"}
        cause = next((pairs[part] for part in place if part in pairs), "give three numbers, [x, y, z]")
    if kind == "too_long" and place == ("sites",):
        return f"{len(fault['input']):,} sites is over the limit of {MAX_SITES}; use fewer"
    if kind == "too_long" and place == ("array", "codebook_deg"):
        cause = f"that is over the limit of {MAX_CHOICES:,} directions; use fewer"
    if kind == "too_short":
        cause = "give at least one"
    if kind == "model_type":
        cause = "it must be a table of keys, as in docs/files.md"
    shown = "" if isinstance(fault["input"], dict) else f" = {reprlib.repr(fault['input'])}"
    return f"{key}{shown}: {cause}" if key else cause


def _cure_for_key(place: tuple[Any, ...]) -> str:
    name = str(place[-1])
    if place[0] == _SITES_FILE:
        return suggestion(name, SitesFile.model_fields)
    homes = [section for section, model in SECTIONS.items() if name in model.model_fields]
    if homes:
        return f"move it under [{homes[0]}]"
    return suggestion(name, SECTIONS[place[0]].model_fields if len(place) > 1 else SECTIONS)
