"""The variables that the arrays and the terminals have by themselves."""

from dataclasses import replace

from torchra.manifolds import SphericalCap
from torchra.model.antennas.array import PlanarArray
from torchra.model.antennas.terminal import Terminal
from torchra.model.geometry.angles import off_normal_angle
from torchra.model.geometry.boresights import Boresights
from torchra.model.geometry.discrete import DiscreteVariable
from torchra.model.geometry.ports import Ports, TerminalPorts
from torchra.model.geometry.pose import Pose
from torchra.model.geometry.positions import Positions, TerminalPositions
from torchra.model.geometry.variable import Variable


def built_in_variables(array: PlanarArray, visibility: bool, terminal: Terminal, receivers: int) -> dict[str, Variable]:
    found: list[Variable] = [Pose.of(array, visibility), _boresights(array)]
    if array.movable_wavelengths is not None:
        positions = Positions.of(array)
        found.append(Ports(positions, array.wavelength) if array.ports else positions)
    if terminal.movable_wavelengths is not None:
        offsets = TerminalPositions.of_terminals(terminal, receivers, array)
        found.append(TerminalPorts(offsets, array.wavelength) if terminal.ports else offsets)
    return {variable.name: variable for variable in found}


def _boresights(array: PlanarArray) -> Variable:
    boresights = Boresights.of(array)
    if (codebook := array.codebook_directions) is None:
        return boresights
    # A relaxed design that used a wider cap would be farther from every choice.
    cap = SphericalCap(min(float(off_normal_angle(codebook).max()), array.max_steer))
    return DiscreteVariable(replace(boresights, manifold=cap), codebook)
