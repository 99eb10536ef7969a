"""From a ray tracer's list of receivers to a scenario of drops."""

import math
import os
from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchra.errors import require
from torchra.io.limits import check_size
from torchra.io.scenarios.paths import LONGEST_DELAY_S, make_trace, write_paths
from torchra.io.scenarios.scenario import build_scenario
from torchra.io.tracers.caller import warn_caller
from torchra.model.scenario import Scenario

Groups = int | Sequence[Sequence[int]]
# Powers closer than this are the same but for rounding.
_SAME_POWER_DB = 0.01


class Receivers(NamedTuple):
    """N receivers with up to L paths from one transmitter, in the units of a paths file.

    Attributes:
        origin: How messages name the trace, and the transmitter if there are several.
        positions: (N, 3) in metres.
        gain: (N, L) complex amplitudes.
        gain_h: (N, L) the same for the horizontal transmit polarization, if it was traced.
        direction: (N, L, 3) unit departure vectors.
        delay: (N, L) in seconds, if known.
        power_dbm: The transmit power that was set in the tracer, if one was. The gains do not hold it.
        arrival: (N, L, 3) unit vectors from the receiver towards where the wave comes from, if they can be trusted.
        arrival_fault: Why they cannot, and the cure.
    """

    origin: str
    positions: np.ndarray
    gain: np.ndarray
    gain_h: np.ndarray | None
    direction: np.ndarray
    delay: np.ndarray | None
    array_position: np.ndarray
    frequency: float
    power_dbm: float | None = None
    arrival: np.ndarray | None = None
    arrival_fault: str = ""

    @property
    def used(self) -> np.ndarray:
        """(N, L), False for padding."""
        return self.gain != 0 if self.gain_h is None else (self.gain != 0) | (self.gain_h != 0)

    def without_arrivals(self, fault: str) -> "Receivers":
        return self._replace(arrival=None, arrival_fault=fault)


def unit_vectors(zenith: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    """Unit vectors (..., 3) from angles in radians."""
    return np.stack([np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)], -1)


def strongest_paths(receivers: Receivers, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The receiver and path numbers of each receiver's strongest path of those marked in `among` (N, L).

    A receiver at the transmitter's own position has no direction, and is left out.
    """
    strength = np.where(among & np.isfinite(receivers.gain), np.abs(receivers.gain), 0)
    distance = np.linalg.norm(receivers.positions - receivers.array_position, axis=-1)
    rows = ((strength > 0).any(-1) & (distance > 0)).nonzero()[0]
    return rows, strength[rows].argmax(-1) if len(rows) else rows


def to_scenario(
    sites: Sequence[Receivers],
    origin: str,
    groups: Groups,
    seed: int | None,
    covered_only: bool,
    overrides: Mapping[str, Any] | None,
    save_as: str | os.PathLike[str] | None,
    roles: Sequence[str] | None,
) -> Scenario:
    """`sites` has the same receivers at the same frequency, once for each transmitter."""
    covered = np.logical_or.reduce([site.used.any(-1) for site in sites])
    require(bool(covered.any()), f"{origin}: no receiver has a path; move the transmitter, or trace with more depth")
    for site in sites:
        _require_arrivals(site, overrides or {})
        if not site.used.any():
            warn_caller(f"{site.origin}: it reaches no receiver; move it, leave it out, or trace with more depth")
    numbers = _receivers_by_drop(groups, covered if covered_only else np.ones_like(covered), seed, origin)
    arrays = _path_arrays(sites, numbers, origin)
    arrays["users_m"] = np.where(numbers[..., None] >= 0, sites[0].positions[numbers], np.nan)
    arrays["array_m"] = np.stack([site.array_position for site in sites])
    arrays["frequency_hz"] = np.array(sites[0].frequency)
    if roles is not None:
        count = len(covered)
        require(np.shape(roles) == (count,), f"{origin}: roles needs one name for each of {count:,} receivers")
        arrays["roles"] = np.asarray(roles)[numbers]
    trace = make_trace(arrays, origin)
    scenario = build_scenario({}, origin, Path(), overrides, None, trace)
    _warn_of_unused_power(sites, 10 * math.log10(scenario.power) + 30)
    if save_as is not None:
        path = Path(save_as)
        require(path.suffix == ".npz", f"{path}: a paths file is written as .npz; give a name such as city.paths.npz")
        require(not path.exists(), f"{path}: the file exists; remove it, or choose another name")
        write_paths(path, trace)
    return scenario


def _path_arrays(sites: Sequence[Receivers], numbers: np.ndarray, origin: str) -> dict[str, np.ndarray]:
    """The arrays (drops, sites, users, paths, ...) of a paths file, for the receivers `numbers` (drops, users)."""
    paths = max(int(site.used.sum(-1).max()) for site in sites)
    drops, users = numbers.shape
    check_size(origin, drops=drops, users=users, elements=len(sites), paths=paths, sites=len(sites))
    by_site = [_site_arrays(site, numbers, paths) for site in sites]
    names = [name for name in by_site[0] if all(name in arrays for arrays in by_site)]
    return {name: np.stack([arrays[name] for arrays in by_site], 1) for name in names}


def _site_arrays(site: Receivers, numbers: np.ndarray, paths: int) -> dict[str, np.ndarray]:
    """The arrays (drops, users, paths, ...) that this site has, padded with 0."""
    used = site.used[numbers]
    # Tracers leave gaps among a receiver's paths; closing them keeps the path axis short.
    order = np.argsort(~used, axis=-1, kind="stable")[..., :paths]
    per_path = {"gain": site.gain, "gain_h": site.gain_h, "delay_s": site.delay}
    per_path |= {"direction": site.direction, "arrival": site.arrival}
    # Only a band needs delays, so those in a wrong unit must not stop a narrowband import.
    if site.delay is not None and (np.abs(site.delay[numbers][used]) > LONGEST_DELAY_S).any():
        del per_path["delay_s"]
    arrays = {}
    for name, values in per_path.items():
        if values is not None:
            arrays[name] = np.zeros((*numbers.shape, paths, *values.shape[2:]), values.dtype)
            arrays[name][:, :, : order.shape[-1]] = values[numbers[..., None], order]
    return arrays


def _warn_of_unused_power(sites: Sequence[Receivers], power_dbm: float) -> None:
    # Many transmitters often state one power, which is told once.
    origins = {site.power_dbm: site.origin for site in reversed(sites)}
    limit = " (it holds for every site)" if len(sites) > 1 else ""
    for stated_dbm, origin in origins.items():
        if stated_dbm is not None and abs(stated_dbm - power_dbm) > _SAME_POWER_DB:
            warn_caller(
                f"{origin}: the trace's transmit power of {stated_dbm:g} dBm is not used, and the array sends "
                f'{power_dbm:g} dBm; to use it, pass overrides={{"radio.power_dbm": {stated_dbm:g}}}{limit}'
            )


def _require_arrivals(receivers: Receivers, overrides: Mapping[str, Any]) -> None:
    """Only terminals need arrivals. The scenario would refuse them too, but only the importer knows the cause."""
    keys = {key.lower(): value for key, value in overrides.items()}
    is_point = keys.get("terminal.antennas", 1) == 1 and keys.get("terminal.movable_wavelengths") is None
    require(
        is_point or receivers.arrival is not None,
        f"{receivers.origin}: [terminal] needs the directions of arrival, but {receivers.arrival_fault}",
    )


def _receivers_by_drop(groups: Groups, wanted: np.ndarray, seed: int | None, origin: str) -> np.ndarray:
    """Each user's receiver number (drops, users); -1 pads."""
    if isinstance(groups, Integral):
        size = int(groups)
        chosen = wanted.nonzero()[0]
        require(size >= 1, f"{origin}: groups must be 1 or more users per drop")
        chosen = chosen if seed is None else np.random.default_rng(seed).permutation(chosen)
        members = [chosen[start : start + size] for start in range(0, len(chosen), size)]
    else:
        require(seed is None, f"{origin}: seed shuffles receivers into drops; leave it out when you list the groups")
        members = [np.asarray(group) for group in groups]  # type: ignore[union-attr]
        require(len(members) > 0, f"{origin}: groups is empty; list the receivers of at least one drop")
        for number, group in enumerate(members):
            require(
                group.ndim == 1 and group.dtype.kind in "iu" and bool(((group >= 0) & (group < len(wanted))).all()),
                f"{origin}: group {number} must list receiver numbers from 0 to {len(wanted) - 1}",
            )
        members = [group[wanted[group]] for group in members]
    numbers = np.full((len(members), max(1, *map(len, members))), -1)
    for row, group in zip(numbers, members, strict=True):
        row[: len(group)] = group
    return numbers
