"""Checks a trace against free space, which fixes the direction, delay, gain and phase of every line of sight."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from torchra.errors import require
from torchra.io.tracers.caller import warn_caller
from torchra.io.tracers.receivers import Receivers
from torchra.model.antennas.array import SPEED_OF_LIGHT

# Relative errors of a length: after some operations in float32, and after printing with five significant digits.
FLOAT32_ROUNDING, TEXT_ROUNDING = 2e-6, 5e-5
# These cover angles and levels rounded to whole degrees and decibels, and positions rounded to centimetres.
_ANGLE_DEG, _PHASE_DEG, _GAIN_DB, _POSITION_M = 1.0, 3.0, 0.6, 0.02
# A tracer may take 3e8 m/s for the speed of light, and may time a path from one element of a panel.
_DELAY_SHARE, _PANEL_M = 1e-3, 0.5
# Phases are compared modulo 180 degrees, so one that is less certain than this fits half of all values.
_USABLE_PHASE_DEG = 45.0
# Phases are proof of a convention if random ones would fit it less often than this.
_CHANCE = 1e-3
# A wrong convention shows at most receivers. A few may be odd, such as one on the axis of the polarization.
_ODD_SHARE = 0.1
# Upper bounds on absorption by air in dB/km, below each frequency in Hz; oxygen takes 15 dB/km at 60 GHz.
_ABSORPTION = ((10e9, 0.1), (50e9, 1.0), (math.inf, 50.0))
# A reflection can be as strong as free space, and diffraction can add a little.
_INDIRECT_DB = 3.0

# A phase convention, as the multiple of 2 pi f delay that a line of sight shows.
FREE_SPACE, NO_CARRIER, CARRIER_TWICE, WRONG_SIGN = -1, 0, -2, 1


@dataclass(frozen=True)
class Links:
    """One path to each of N receivers, beside the geometry that it must agree with.

    Attributes:
        receiver: (N,) numbers in the trace.
        path: (N,) numbers among each receiver's paths.
        offset: (N, 3) from the transmitter, in metres.
        slack: (N,) the uncertainty of `offset` in metres.
        direction: (N, 3) unit departure vectors.
        delay: (N,) in seconds.
        gain: (N,) complex amplitudes.
        frequency: In hertz.
        rounding: The relative uncertainty of `delay`.
    """

    receiver: np.ndarray
    path: np.ndarray
    offset: np.ndarray
    slack: np.ndarray
    direction: np.ndarray
    delay: np.ndarray
    gain: np.ndarray
    frequency: float
    rounding: float

    @property
    def distance(self) -> np.ndarray:
        return np.linalg.norm(self.offset, axis=-1)

    @property
    def excess_db(self) -> np.ndarray:
        """(N,) the gain over that of free space, wavelength / (4 pi distance)."""
        return 20 * np.log10(np.abs(self.gain) * 4 * math.pi * self.distance * self.frequency / SPEED_OF_LIGHT)

    def take(self, rows: np.ndarray) -> "Links":
        return replace(self, **{name: value[rows] for name, value in vars(self).items() if np.ndim(value)})


@dataclass(frozen=True)
class Cures:
    """What an importer advises for each fault.

    Attributes:
        directions: For each likely mistake, its cause and cure, and the departure vectors (N, 3) after that cure.
        phases: For each phase convention, its cause and cure.
    """

    direction: str
    delay: str
    gain: str
    phase: str
    directions: Mapping[str, np.ndarray]
    phases: Mapping[int, str]


def links_of(receivers: Receivers, paths: tuple[np.ndarray, np.ndarray], rounding: float) -> Links:
    """The links along `paths`, which are receiver and path numbers. `rounding` holds for delays and positions."""
    assert receivers.delay is not None
    positions = receivers.positions[paths[0]]
    centre = receivers.array_position
    return Links(
        receiver=paths[0],
        path=paths[1],
        offset=positions - centre,
        slack=_POSITION_M + rounding * (np.linalg.norm(positions, axis=-1) + np.linalg.norm(centre)),
        direction=receivers.direction[paths],
        delay=receivers.delay[paths],
        gain=receivers.gain[paths],
        frequency=receivers.frequency,
        rounding=rounding,
    )


def check_lines_of_sight(
    links: Links, origin: str, cures: Cures, *, isotropic: bool = True, copolarized: bool = True
) -> None:
    """Refuses lines of sight that miss their users, and warns of a delay, gain or phase unlike that of free space.

    Receivers that are not `isotropic` may change gain and phase, and those that are not `copolarized` may lose gain.
    """
    faults = []
    astray = _astray(links, links.direction)
    if astray.any():
        likely = (cure for cure, other in cures.directions.items() if not _common(_astray(links, other)))
        cure = next(likely, cures.direction) if _common(astray) else cures.direction
        angle = np.where(astray, _angle_deg(links, links.direction), 0)
        faults.append(
            f"{_count(astray)} miss their users, by up to {angle.max():.1f} degrees "
            f"(receiver {links.receiver[angle.argmax()]}); {cure}"
        )
        require(not _common(astray), f"{origin}: {faults[0]}")
    links = links.take(~astray)
    faults += _delay_faults(links, cures)
    if isotropic:
        faults += [*_gain_faults(links, cures, copolarized), *_phase_faults(links, cures)]
    for fault in faults:
        warn_caller(f"{origin}: {fault}")


def with_checked_arrivals(receivers: Receivers, links: Links, cure: str, cured: Mapping[str, np.ndarray]) -> Receivers:
    """The `receivers`, without their arrivals if that of any of the `links` does not point back at the transmitter.

    `cured` has, for each likely mistake, its cause and cure, and the links' arrivals (N, 3) after that cure.
    """
    assert receivers.arrival is not None
    # A misplaced receiver misses at both ends, and the check of departures reports it.
    is_in_place = ~_astray(links, links.direction)

    def astray(arrival: np.ndarray) -> np.ndarray:
        return _astray(links, -arrival) & is_in_place

    arrival = receivers.arrival[links.receiver, links.path]
    bad = astray(arrival)
    if not bad.any():
        return receivers
    likely = (other_cure for other_cure, other in cured.items() if not astray(other).any())
    angle = np.where(bad, _angle_deg(links, -arrival), 0)
    return receivers.without_arrivals(
        f"{_count(bad)} do not arrive from their transmitter, and miss it by up to {angle.max():.1f} degrees "
        f"(receiver {links.receiver[angle.argmax()]}); {next(likely, cure)}"
    )


def check_indirect_paths(strongest: Links, origin: str, cure: str) -> None:
    """The one check left without a line of sight: no path is much stronger than free space."""
    high = strongest.excess_db > _INDIRECT_DB
    if _common(high):
        fault = f"{high.sum()} of {len(high)} receivers have a path up to {strongest.excess_db.max():.1f} dB"
        warn_caller(f"{origin}: {fault} above free space; {cure}")


def look_direct(links: Links) -> np.ndarray:
    """(N,) which paths are as short and as strong as only a line of sight can be, for a trace that marks none."""
    detour = np.abs(SPEED_OF_LIGHT * links.delay - links.distance)
    return (detour <= links.rounding * links.distance) & (links.excess_db > -_GAIN_DB)


def has_phase(links: Links, convention: int) -> bool:
    """Whether the lines of sight agree with a phase convention. So they do if none can tell."""
    links = _with_usable_phase(links)
    return not _common(_phase_error_deg(links, convention) > _phase_tolerance_deg(links))


def sharpened(links: Links) -> Links:
    """The links with the rounding of float32, if their phases fit some convention that closely, beyond chance.

    Delays rounded as text hide the phase of millimetre waves, but many that may have been so rounded are not.
    """
    sharp = replace(links, rounding=FLOAT32_ROUNDING)
    usable = _with_usable_phase(sharp)
    # Receivers at one distance are one piece of evidence. Each has two tries, by its delay and by its position.
    _, distinct = np.unique((usable.distance / _POSITION_M).round(), return_index=True)
    chance = np.prod(2 * _phase_tolerance_deg(usable)[distinct] / 90)
    conventions = (FREE_SPACE, NO_CARRIER, CARRIER_TWICE, WRONG_SIGN)
    return sharp if chance < _CHANCE and any(has_phase(usable, convention) for convention in conventions) else links


def _common(bad: np.ndarray) -> bool:
    return bool(bad.sum() > _ODD_SHARE * len(bad))


def _count(bad: np.ndarray) -> str:
    return f"{bad.sum()} of {len(bad)} lines of sight"


def _angle_deg(links: Links, direction: np.ndarray) -> np.ndarray:
    across = np.linalg.norm(np.cross(direction, links.offset), axis=-1)
    return np.degrees(np.arctan2(across, (direction * links.offset).sum(-1)))


def _astray(links: Links, direction: np.ndarray) -> np.ndarray:
    return _angle_deg(links, direction) > _ANGLE_DEG + np.degrees(links.slack / links.distance)


def _mistimed(links: Links) -> np.ndarray:
    gap = np.abs(SPEED_OF_LIGHT * links.delay - links.distance)
    return gap > _DELAY_SHARE * links.distance + links.slack + _PANEL_M


def _delay_faults(links: Links, cures: Cures) -> Iterator[str]:
    # Delays may be counted from the first arrival, which changes no rate.
    bad = _mistimed(links) & (links.delay != 0)
    if _common(bad):
        ratio = np.median((SPEED_OF_LIGHT * links.delay / links.distance)[bad])
        yield f"{_count(bad)} take about {ratio:.4g} times as long as light needs to reach their users; {cures.delay}"


def _gain_faults(links: Links, cures: Cures, copolarized: bool) -> Iterator[str]:
    excess = links.excess_db
    tolerance = _GAIN_DB + 20 * np.log10(1 + links.slack / links.distance)
    absorbed = next(loss for limit, loss in _ABSORPTION if links.frequency < limit) * links.distance / 1000
    high = excess > tolerance
    low = (excess < -tolerance - absorbed) & copolarized
    if not high.any() and not _common(low):
        return
    if np.ptp(excess) <= _GAIN_DB:
        level = float(np.median(excess))
        size = f"are {abs(level):.1f} dB {'above' if level > 0 else 'below'} free space"
        cause = "the gains hold a transmit power or an antenna gain, which would count twice, or the frequency is wrong"
    else:
        size = f"are from {excess[high | low].min():+.1f} to {excess[high | low].max():+.1f} dB off free space"
        cause = "the gains hold an antenna's pattern or polarization, and that of the transmitter would count twice"
    yield f"{_count(high | low)} {size}: {cause}; {cures.gain}"


def _phase_tolerance_deg(links: Links) -> np.ndarray:
    return _PHASE_DEG + 360 * links.frequency * links.delay * links.rounding


def _with_usable_phase(links: Links) -> Links:
    return links.take(~_mistimed(links) & (_phase_tolerance_deg(links) < _USABLE_PHASE_DEG))


def _phase_error_deg(links: Links, convention: int, any_reference: bool = False) -> np.ndarray:
    """(N,) from 0 to 90, since the sign of a gain depends on which way the receiver's polarization points.

    With `any_reference`, a phase that is common to all receivers is no error.
    """
    # Either the delay or the positions may be the better rounded.
    delays = np.stack([links.delay, links.distance / SPEED_OF_LIGHT])
    doubled = np.exp(2j * (np.angle(links.gain) - convention * 2 * math.pi * links.frequency * delays))
    if any_reference:
        doubled *= doubled.sum(-1, keepdims=True).conj()
    return np.abs(np.angle(doubled, deg=True)).min(0) / 2


def _phase_faults(links: Links, cures: Cures) -> Iterator[str]:
    links = _with_usable_phase(links)
    error = _phase_error_deg(links, FREE_SPACE)
    tolerance = _phase_tolerance_deg(links)
    if not _common(error > tolerance):
        return
    cure = next((cure for convention, cure in cures.phases.items() if has_phase(links, convention)), None)
    # A phase that all paths share changes no rate, but one receiver cannot show that it is shared.
    if cure is None and len(error) > 1 and not _common(_phase_error_deg(links, FREE_SPACE, True) > tolerance):
        return
    size = np.abs(np.angle(links.gain * np.exp(2j * math.pi * links.frequency * links.delay), deg=True))
    yield (
        f"{_count(error > tolerance)} differ from the phase of free space, -360 f delay, by up to "
        f"{size[error > tolerance].max():.0f} degrees, so a user's paths would add up wrongly; {cure or cures.phase}"
    )
