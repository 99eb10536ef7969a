"""The variables that the arrays and the terminals have by themselves."""

from torchra.model.antennas.array import PlanarArray
from torchra.model.antennas.terminal import Terminal
from torchra.model.geometry.boresights import Boresights
from torchra.model.geometry.pose import Pose
from torchra.model.geometry.positions import Positions, TerminalPositions
from torchra.model.geometry.variable import Variable


def built_in_variables(array: PlanarArray, visibility: bool, terminal: Terminal, receivers: int) -> dict[str, Variable]:
    found: list[Variable] = [Pose.of(array, visibility), Boresights.of(array)]
    if array.movable_wavelengths is not None:
        found.append(Positions.of(array))
    if terminal.movable_wavelengths is not None:
        found.append(TerminalPositions.of_terminals(terminal, receivers, array))
    return {variable.name: variable for variable in found}
