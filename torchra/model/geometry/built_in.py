"""The variables that an array has by itself."""

from torchra.model.antennas.array import PlanarArray
from torchra.model.geometry.boresights import Boresights
from torchra.model.geometry.pose import Pose
from torchra.model.geometry.positions import Positions
from torchra.model.geometry.variable import Variable


def array_variables(array: PlanarArray, visibility: bool) -> dict[str, Variable]:
    found: list[Variable] = [Pose.of(array, visibility), Boresights.of(array)]
    if array.movable_wavelengths is not None:
        found.append(Positions.of(array))
    return {variable.name: variable for variable in found}
