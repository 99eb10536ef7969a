"""The keys of `[terminal]`, and the checks that such terminals can be built."""

import warnings

from torchra.errors import InputWarning, require
from torchra.io.scenarios import schema
from torchra.model.antennas.terminal import Terminal
from torchra.model.channels.propagation import PlaneWaves
from torchra.model.scenario import Scenario

# In wavelengths.
_ROUNDING = 1e-11


def make_terminal(keys: schema.Terminal, origin: str) -> Terminal:
    streams = keys.streams or keys.antennas
    spacing, least, region = keys.spacing_wavelengths, keys.min_spacing_wavelengths, keys.movable_wavelengths
    gaps = keys.antennas - 1
    # This is no error, since it may be the first point of a sweep over the antennas.
    if not gaps and spacing != Terminal.spacing_wavelengths:
        message = f"{origin}: terminal.spacing_wavelengths has no effect on one antenna"
        warnings.warn(message, InputWarning, stacklevel=2)
    if region is not None and gaps:
        if "spacing_wavelengths" not in keys.model_fields_set:
            # The default spacing changes to fit the region and the minimum.
            spacing = max(min(spacing, region[0] / gaps), least)
        require(
            spacing >= least - _ROUNDING,
            f"{origin}: terminal.spacing_wavelengths = {spacing:g} is below min_spacing_wavelengths = {least:g}",
        )
        require(
            spacing * gaps <= region[0] + _ROUNDING,
            f"{origin}: terminal.movable_wavelengths = {list(region)} is too short along x for the unmoved line of "
            f"{keys.antennas} antennas, which is {spacing * gaps:g} wavelengths long; enlarge it, or lower the spacing",
        )
    return Terminal(keys.antennas, streams, spacing, region, least, keys.ports)


def check_terminal(scenario: Scenario, source: str) -> None:
    """`source` holds the drops."""
    terminal, drops = scenario.terminal, scenario.drops
    require(
        terminal.antennas == 1 or scenario.link.name == "downlink",
        f'{scenario.origin}: link = "uplink" takes no terminal.antennas above 1, since a solution has no place for '
        "the users' own precoders; use the downlink, or one antenna",
    )
    require(
        terminal.is_point or not isinstance(drops, PlaneWaves) or drops.arrival is not None,
        f"{source}: [terminal] needs the directions from which the paths arrive, and arrival is missing; import the "
        "trace again, or add that array",
    )
