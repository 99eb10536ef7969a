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
    """N receivers with up to L paths, in the units of a paths file.

    Attributes:
        origin: How messages name the trace.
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
    receivers: Receivers,
    origin: str,
    groups: Groups,
    seed: int | None,
    covered_only: bool,
    overrides: Mapping[str, Any] | None,
    save_as: str | os.PathLike[str] | None,
    roles: Sequence[str] | None,
) -> Scenario:
    gains = {"gain": receivers.gain} | ({} if receivers.gain_h is None else {"gain_h": receivers.gain_h})
    used = np.logical_or.reduce([gain != 0 for gain in gains.values()])
    require(bool(used.any()), f"{origin}: no receiver has a path; move the transmitter, or trace with more depth")
    _require_arrivals(receivers, overrides or {})
    numbers = _receivers_by_drop(groups, used.any(-1) if covered_only else np.ones(len(used), bool), seed, origin)
    # Tracers leave gaps among a receiver's paths; closing them keeps the path axis short.
    order = np.argsort(~used, axis=-1, kind="stable")[:, : used.sum(-1).max()]
    check_size(origin, drops=len(numbers), users=numbers.shape[1], elements=1, paths=order.shape[1])
    rows, columns = numbers[..., None], order[numbers]
    per_path = {**gains, "direction": receivers.direction, "arrival": receivers.arrival, "delay_s": receivers.delay}
    arrays = {name: values[rows, columns] for name, values in per_path.items() if values is not None}
    # Only a band needs delays, so those in a wrong unit must not stop a narrowband import.
    if "delay_s" in arrays and (np.abs(arrays["delay_s"][used[rows, columns]]) > LONGEST_DELAY_S).any():
        del arrays["delay_s"]
    arrays["users_m"] = np.where(rows >= 0, receivers.positions[numbers], np.nan)
    arrays |= {"array_m": receivers.array_position, "frequency_hz": np.array(receivers.frequency)}
    if roles is not None:
        require(np.shape(roles) == (len(used),), f"{origin}: roles needs one name for each of {len(used):,} receivers")
        arrays["roles"] = np.asarray(roles)[numbers]
    trace = make_trace(arrays, origin)
    scenario = build_scenario({}, origin, Path(), overrides, None, trace)
    power_dbm = 10 * math.log10(scenario.power) + 30
    if receivers.power_dbm is not None and abs(receivers.power_dbm - power_dbm) > _SAME_POWER_DB:
        warn_caller(
            f"{origin}: the trace's transmit power of {receivers.power_dbm:g} dBm is not used, and the array sends "
            f'{power_dbm:g} dBm; to use it, pass overrides={{"radio.power_dbm": {receivers.power_dbm:g}}}'
        )
    if save_as is not None:
        path = Path(save_as)
        require(path.suffix == ".npz", f"{path}: a paths file is written as .npz; give a name such as city.paths.npz")
        require(not path.exists(), f"{path}: the file exists; remove it, or choose another name")
        write_paths(path, trace)
    return scenario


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
