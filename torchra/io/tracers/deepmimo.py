"""DeepMIMO v4 datasets, whose conventions depend on the ray tracer that they were converted from."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchra.io.tracers.deepmimo_checks import check_paths, lacks_carrier, lines_of_sight, with_arrivals
from torchra.io.tracers.deepmimo_conventions import convention_of, receivers_of
from torchra.io.tracers.deepmimo_pairs import ORIGIN, Pair, read_pairs
from torchra.io.tracers.deepmimo_traps import check_converted_trace
from torchra.io.tracers.receivers import Groups, Receivers, to_scenario
from torchra.model.scenario import Scenario


def from_deepmimo(
    dataset: Any,
    groups: Groups,
    *,
    add_carrier_phase: bool | None = None,
    seed: int | None = None,
    covered_only: bool = False,
    overrides: Mapping[str, Any] | None = None,
    save_as: str | os.PathLike[str] | None = None,
    roles: Sequence[str] | None = None,
) -> Scenario:
    """Returns the `Scenario` of a DeepMIMO dataset.

    The matrices are read in the conventions of the tracer that `rt_params` names (docs/ray-tracers.md), and each
    line of sight is checked against free space. A dataset without one is checked only for the range of `aod_el` and
    `aoa_el`, and for paths stronger than free space. Delays printed with five digits hide the phase beyond about 2,300
    wavelengths, so it is not checked there. A dataset does not record the patterns, so a receiver's pattern gives the
    same warning as a transmitter's. You may ignore the warning in that case.

    Args:
        dataset: A `deepmimo.Dataset` of version 4. A `MacroDataset` or a list gives one site for each member, in
            order. All must have the same receivers and frequency.
        groups: The number of users per drop, or a list of receiver numbers for each drop.
        add_carrier_phase: Whether to multiply each path by exp(-j 2 pi f delay). By default this is done for datasets
            converted from Sionna, whose phases lack it, and for those from AODT whose lines of sight lack it. With
            False no delay enters the channel, as in DeepMIMO's own. MATLAB's sign and levels and AODT's elevation are
            still corrected.
        seed: As in `from_sionna`.
        covered_only: As in `from_sionna`.
        overrides: As in `from_sionna`.
        save_as: As in `from_sionna`.
        roles: As in `from_sionna`.
    """
    pairs = read_pairs(dataset)
    check_converted_trace(pairs)
    sites = [receivers_of(pair) for pair in pairs]
    additions = _lack_carrier(pairs, sites) if add_carrier_phase is None else [add_carrier_phase] * len(pairs)
    sites = [_finished(pair, site, add) for pair, site, add in zip(pairs, sites, additions, strict=True)]
    return to_scenario(sites, ORIGIN, groups, seed, covered_only, overrides, save_as, roles)


def _lack_carrier(pairs: Sequence[Pair], sites: Sequence[Receivers]) -> list[bool]:
    """Whether each site's phases lack the carrier term."""
    stated = [convention_of(pair).lacks_carrier for pair in pairs]
    # One decision holds for all that do not state it, since a transmitter may have no line of sight.
    sights = [lines_of_sight(pairs[number], sites[number]) for number, lacks in enumerate(stated) if lacks is None]
    found = bool(sights) and lacks_carrier(sights)
    return [found if lacks is None else lacks for lacks in stated]


def _finished(pair: Pair, receivers: Receivers, add_carrier_phase: bool) -> Receivers:
    """The checked `receivers`, with the carrier term and without what cannot be trusted."""
    used = receivers.gain != 0
    delay = pair.matrices["delay"]
    if add_carrier_phase:
        carrier = np.exp(-2j * math.pi * pair.frequency * delay)
        receivers = receivers._replace(gain=np.where(used, receivers.gain * carrier, 0))
    check_paths(pair, receivers, add_carrier_phase)
    receivers = with_arrivals(pair, receivers)
    # Delays that are missing, or all 0, would give a flat band in silence.
    if used.any() and not (np.isfinite(delay[used]).all() and delay[used].any()):
        receivers = receivers._replace(delay=None)
    return receivers
