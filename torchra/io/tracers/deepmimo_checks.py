"""Checks a DeepMIMO dataset against free space, and names the matrix that is to blame."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchra.errors import InputError
from torchra.io.tracers.caller import warn_caller
from torchra.io.tracers.deepmimo_conventions import Convention, convention_of, directions
from torchra.io.tracers.deepmimo_pairs import ORIGIN, Pair
from torchra.io.tracers.line_of_sight import (
    CARRIER_TWICE,
    FREE_SPACE,
    NO_CARRIER,
    WRONG_SIGN,
    Cures,
    Links,
    check_indirect_paths,
    check_lines_of_sight,
    has_phase,
    links_of,
    look_direct,
    sharpened,
    with_checked_arrivals,
)
from torchra.io.tracers.receivers import Receivers, strongest_paths

_GAIN_CURE = "trace with isotropic antennas of one polarization, or subtract a constant excess from dataset.power"


def lines_of_sight(pair: Pair, receivers: Receivers) -> Links:
    """The paths that the dataset marks as direct, or else those that can only be."""
    rounding = convention_of(pair).rounding
    if "inter" in pair.matrices:
        marked = strongest_paths(receivers, pair.matrices["inter"] == 0)
        return sharpened(links_of(receivers, marked, rounding))
    strongest = _strongest_links(pair, receivers)
    return sharpened(strongest.take(look_direct(strongest)))


def check_paths(pair: Pair, receivers: Receivers, carrier_added: bool) -> None:
    """Refuses wrong departures, and warns of a delay, gain or phase unlike that of free space."""
    convention = convention_of(pair)
    links = lines_of_sight(pair, receivers)
    polar, azimuth = (pair.matrices[name][links.receiver, links.path] for name in ("aod_el", "aod_az"))
    check_lines_of_sight(links, pair.origin, _cures(links, polar, azimuth, convention, carrier_added))
    if not len(links.receiver):
        cure = "it holds a transmit power or a pattern; " + _GAIN_CURE
        check_indirect_paths(_strongest_links(pair, receivers), pair.origin, cure)
    if fault := _polar_range_fault(pair.matrices["aod_el"][receivers.gain != 0], convention.elevation, "aod"):
        raise InputError(f"{pair.origin}: {fault}")


def with_arrivals(pair: Pair, receivers: Receivers) -> Receivers:
    """The `receivers` with the dataset's arrivals, or with the reason why those cannot be used."""
    if "aoa_el" not in pair.matrices or "aoa_az" not in pair.matrices:
        return receivers.without_arrivals("aoa_el or aoa_az is missing, or is not shaped like power; load all matrices")
    convention = convention_of(pair)
    elevation, sign = convention.elevation, convention.arrival_sign
    polar, azimuth = pair.matrices["aoa_el"], pair.matrices["aoa_az"]
    used = receivers.gain != 0
    if not np.isfinite(polar[used] + azimuth[used]).all():
        return receivers.without_arrivals("aoa_el or aoa_az is not finite for some paths; convert the trace again")
    if fault := _polar_range_fault(polar[used], elevation, "aoa"):
        return receivers.without_arrivals(fault)
    arrival = sign * directions(polar, azimuth, elevation)
    links = lines_of_sight(pair, receivers)
    sight = links.receiver, links.path
    cured = _cured_directions(polar[sight], azimuth[sight], elevation, "aoa")
    cured = {cure: sign * vectors for cure, vectors in cured.items()}
    opposite_polar = "-dataset.aoa_el" if elevation else "180 - dataset.aoa_el"
    reverse = f"they point the opposite way; set dataset.aoa_el = {opposite_polar}, and add 180 to dataset.aoa_az"
    cured[reverse] = -arrival[sight]
    cure = "check that aoa_el and aoa_az are global, and not turned with the receiver"
    return with_checked_arrivals(receivers._replace(arrival=arrival), links, cure, cured)


def _strongest_links(pair: Pair, receivers: Receivers) -> Links:
    return links_of(receivers, strongest_paths(receivers, receivers.gain != 0), convention_of(pair).rounding)


def lacks_carrier(sights: Sequence[Links]) -> bool:
    """Lets the lines of sight of all transmitters decide. If they fit neither answer, a later check says so."""
    has = all(has_phase(links, FREE_SPACE) for links in sights)
    lacks = all(has_phase(links, NO_CARRIER) for links in sights)
    if has and lacks:
        warn_caller(
            f"{ORIGIN}: no line of sight shows whether its phases hold the carrier term -360 f delay, and they are "
            "taken to hold it; pass add_carrier_phase=False to confirm that, or True to add the term"
        )
    return lacks and not has


def _cures(links: Links, polar: np.ndarray, azimuth: np.ndarray, convention: Convention, added: bool) -> Cures:
    """Advice for `links`, whose angles (N,) are as the dataset holds them; `added` says if the carrier term was."""
    cured = _cured_directions(polar, azimuth, convention.elevation, "aod")
    cured["the angles point back at the transmitter; exchange the aod and aoa matrices"] = -links.direction
    negate = "the phase has the opposite sign; set dataset.phase = -dataset.phase"
    phases = {NO_CARRIER: "the phases lack the carrier term; pass add_carrier_phase=True", WRONG_SIGN: negate}
    if added:
        phases = {
            CARRIER_TWICE: "the phases already hold the carrier term; pass add_carrier_phase=False",
            NO_CARRIER: negate + ", and pass add_carrier_phase=False",
        }
    elif has_phase(replace(links, gain=np.exp(1j * np.angle(links.gain, deg=True))), FREE_SPACE):
        # Radians read as degrees are all near 0, which looks like a missing carrier term.
        phases = {NO_CARRIER: "the phases are in radians; convert dataset.phase to degrees"}
    return Cures(
        direction="check that tx_pos and rx_pos are those of the trace, in its axes, and that the angles are global",
        delay="give delay in seconds, and tx_pos and rx_pos in metres",
        gain=_GAIN_CURE,
        phase="check that phase is in degrees, that rt_params holds the traced frequency, and that the antennas were "
        "isotropic",
        directions=cured,
        phases=phases,
    )


def _cured_directions(polar: np.ndarray, azimuth: np.ndarray, elevation: bool, end: str) -> dict[str, np.ndarray]:
    """For each likely mistake in the angles (N,) of the `end` "aod" or "aoa", its cure and the vectors after it."""
    from_radians = directions(np.degrees(polar), np.degrees(azimuth), elevation)
    mirrored = directions(polar, -azimuth, elevation)
    return {
        _swap_cure(elevation, end): directions(polar, azimuth, not elevation),
        f"{end}_el and {end}_az are in radians; convert them to degrees": from_radians,
        f"{end}_az runs clockwise; set dataset.{end}_az = -dataset.{end}_az": mirrored,
    }


def _swap_cure(elevation: bool, end: str) -> str:
    elevation_name, zenith_name = "an elevation above the horizon", "a zenith angle from +z"
    found, expected = (zenith_name, elevation_name) if elevation else (elevation_name, zenith_name)
    name = f"{end}_el"
    return f"{name} is {found}, where this tracer's datasets hold {expected}; set dataset.{name} = 90 - dataset.{name}"


def _polar_range_fault(polar_deg: np.ndarray, elevation: bool, end: str) -> str | None:
    """Finds the wrong kind of angle even where there is no line of sight."""
    middle = 0 if elevation else 90
    # The margin is for rounding at the poles.
    outside = polar_deg[np.abs(polar_deg - middle) > 90.01]
    if not len(outside):
        return None
    return (
        f"{len(outside)} paths have an {end}_el outside {middle - 90} to {middle + 90} degrees, such as "
        f"{outside[0]:.1f}; {_swap_cure(elevation, end)}"
    )
