"""The keys of discrete hardware, `codebook_deg` and `ports`, and the checks that it can be built."""

import math
from typing import Any

import torch
from scipy.spatial import KDTree

from torchra.errors import InputError, require
from torchra.io.scenarios import schema
from torchra.model.antennas.terminal import TERMINAL_POSITIONS
from torchra.model.geometry.angles import off_normal_angle, pan_tilt_to_boresights
from torchra.model.geometry.ports import spaced_ports
from torchra.model.geometry.positions import movable_regions
from torchra.model.geometry.variable import InfeasibleError
from torchra.model.scenario import Scenario

# In radians, or in degrees.
_ROUNDING = 1e-9


def steering_fields(keys: schema.Array, origin: str) -> dict[str, Any]:
    """The `max_steer` and the `codebook` of a `PlanarArray`. The default cap grows to hold the codebook."""
    if keys.codebook_deg is None:
        return {"max_steer": math.radians(keys.max_steer_deg)}
    codebook = tuple((math.radians(pan), math.radians(tilt)) for pan, tilt in keys.codebook_deg)
    directions = pan_tilt_to_boresights(torch.tensor(codebook, dtype=torch.float64, device="cpu"))
    for first, second in sorted(KDTree(directions.numpy()).query_pairs(_ROUNDING))[:1]:
        raise InputError(
            f"{origin}: directions {first} and {second} of array.codebook_deg (counted from 0) are the same; remove one"
        )
    angles = off_normal_angle(directions).rad2deg()
    widest = float(angles.max())
    needed = math.ceil(widest - _ROUNDING)
    require(
        widest <= keys.max_steer_deg + _ROUNDING or "max_steer_deg" not in keys.model_fields_set,
        f"{origin}: the direction {list(keys.codebook_deg[int(angles.argmax())])} of array.codebook_deg is "
        f"{widest:.1f} degrees from the normal, beyond max_steer_deg = {keys.max_steer_deg:g}; raise that to {needed}",
    )
    max_steer_deg = keys.max_steer_deg if widest <= keys.max_steer_deg + _ROUNDING else needed
    return {"max_steer": math.radians(max_steer_deg), "codebook": codebook}


def check_ports(scenario: Scenario) -> None:
    for name, region in movable_regions(scenario.array, scenario.terminal).items():
        if region.ports is None:
            continue
        section = "terminal" if name == TERMINAL_POSITIONS else "array"
        what = f"{scenario.origin}: {section}.ports = {list(region.ports)}"
        count = math.prod(region.ports)
        require(count >= region.antennas, f"{what} gives {count} ports for {region.antennas} antennas; use more")
        try:
            spaced_ports(region)
        except InfeasibleError as error:
            raise InfeasibleError(f"{what}: {error}") from None
