"""Where a scenario's sites are: listed, read from a table, traced, or on a hexagonal grid."""

import itertools
import math
import warnings
from pathlib import Path

import numpy as np

from torchra.errors import InputError, InputWarning, require
from torchra.io.scenarios import schema
from torchra.io.scenarios.sites_table import read_sites
from torchra.model.antennas.array import PlanarArray, Point
from torchra.model.channels.propagation import SAME_PLACE_M
from torchra.model.scenario import Scenario

# In metres, on the ground. Sites that are nearer are more likely the sectors of one mast than two masts.
_ONE_MAST_M = 5.0


def with_sites(
    array: PlanarArray, document: schema.Document, traced: tuple[Point, ...], table: Path | None, origin: str
) -> PlanarArray:
    """A copy of `array` at each site. `traced` has the positions that a paths file gives, and `table` is `[sites]`."""
    if document.random is not None and document.random.sites is not None:
        x, y, z = array.position
        offsets = hexagonal_grid(document.random.sites) * document.random.site_spacing_m
        return array.at_sites([(x + dx, y + dy, z) for dx, dy in offsets.tolist()], [array.normal] * len(offsets))
    sites = document.sites
    if table is not None and document.sites_file is not None:
        sites = read_sites(table, document.sites_file.bearings)
    if sites is None and len(traced) < 2:
        return array
    sites = sites or [schema.Site()] * len(traced)
    given = document.array.model_fields_set
    require("position_m" not in given, f"{origin}: each site has its own position; remove array.position_m")
    require(
        "normal" not in given or any(site.normal is None for site in sites),
        f"{origin}: each site has its own normal; remove array.normal",
    )
    positions = _traced_positions(sites, traced, origin) if traced else _listed_positions(sites, origin)
    return array.at_sites(positions, [site.normal or array.normal for site in sites])


def _listed_positions(sites: list[schema.Site], origin: str) -> list[Point]:
    positions = []
    for number, site in enumerate(sites):
        if site.position_m is None:
            raise InputError(f"{origin}: sites[{number}].position_m is missing; add it")
        positions.append(site.position_m)
    return positions


def _traced_positions(sites: list[schema.Site], traced: tuple[Point, ...], origin: str) -> list[Point]:
    require(
        len(sites) == len(traced),
        f"{origin}: it has {len(sites)} sites, but the paths were traced from {len(traced)}; give one for each",
    )
    for number, (site, position) in enumerate(zip(sites, traced, strict=True)):
        require_traced_position(site.position_m, position, f"{origin}: sites[{number}].position_m")
    return list(traced)


def require_traced_position(given: Point | None, traced: Point, key: str) -> None:
    # Tracers work in float32, so their values agree with a typed one only to about seven digits.
    if given is not None and not np.allclose(given, traced, rtol=1e-6, atol=1e-4):
        raise InputError(
            f"{key} = {list(given)}, but the paths were traced from {list(traced)}; remove the key, or trace again"
        )


def hexagonal_grid(count: int) -> np.ndarray:
    """Points (count, 2) that are 1 apart: the origin, and then ring after ring, each from +x towards +y."""
    corners = np.exp(1j * np.arange(7) * math.pi / 3)
    rings = (
        ring * corners[side] + step * (corners[side + 1] - corners[side])
        for ring in itertools.count(1)
        for side in range(6)
        for step in range(ring)
    )
    points = np.array([0j, *itertools.islice(rings, count - 1)])
    return np.stack([points.real, points.imag], -1).round(15)


def check_sites(scenario: Scenario, source: str) -> None:
    """`source` holds the drops."""
    array, given = scenario.array, scenario.drops.given_serving
    sites = array.site_count
    if given is not None:
        for drop, receiver in (given >= sites).nonzero()[:1].tolist():
            raise InputError(
                f"{source}: drop {scenario.first_drop + drop} (counted from 0): serving names site "
                f"{int(given[drop, receiver])}, but the sites are counted from 0 to {sites - 1}"
            )
    if sites == 1 and scenario.cooperation == "joint":
        _warn(f'{scenario.origin}: radio.cooperation = "joint" has no effect on one site; add sites, or remove it')
    if sites > 1 and not scenario.has_cells and given is not None:
        _warn(f'{source}: serving has no effect with radio.cooperation = "joint", where all sites serve every user')
    if not scenario.has_cells or given is not None:
        return
    centres = array.site_centres
    offsets = centres.unsqueeze(1) - centres
    is_nearly_one_mast = (offsets.norm(dim=-1) > SAME_PLACE_M) & (offsets[..., :2].norm(dim=-1) < _ONE_MAST_M)
    for first, second in is_nearly_one_mast.nonzero()[:1].tolist():
        _warn(
            f"{scenario.origin}: sites {first} and {second} (counted from 0) are nearly in one place, and the nearer "
            "one serves a user wherever it faces; give the sectors of a mast exactly one position, or set serving"
        )


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
