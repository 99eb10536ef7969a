"""What a method returns, and what it reports on the way."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchra.errors import require
from torchra.model.antennas.array import PlanarArray
from torchra.model.antennas.terminal import TERMINAL_POSITIONS
from torchra.model.beamforming.links import stream_powers
from torchra.model.geometry.angles import boresights_to_pan_tilt, pose_to_angles, sionna_order
from torchra.model.geometry.frames import element_frames
from torchra.model.geometry.schemes import moved_by
from torchra.model.scenario import Scenario
from torchra.model.statistics import shown_share, with_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WSR_LABEL = "Weighted sum rate (bit/s/Hz)"
SERVED_RATE = 0.01
"""A user counts as served from this rate on, in bit/s/Hz."""
UPSIDE_DOWN_DEG = 90
"""A pose with more roll than this has its top below its bottom."""


class StopReason(IntEnum):
    CONVERGED = 0
    MAX_ITERATIONS = 1
    INTERRUPTED = 2
    CLOSED_FORM = 3


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A design for each of D drops, on the CPU. Its rates are recomputed from it in float64.

    Attributes:
        pose: (D, 3, 3), or (D, panels, 3, 3) for several, from local to global. The panels of all sites are in order.
        boresights: (D, M, 3), local.
        beamformers: `(D, [N,] M, K streams)`, complex, in sqrt(W). In the uplink, receivers whose lengths give
            `powers`.
        variables: The values (D, ...) of any other variables of the geometry, by name.
        inner_variables: The values (D, ...) of the variables of your own formulation, by name.
        objective: (D,), what was optimized. `objective_label` gives its name and unit.
        feasible: (D,), whether every requirement is met. Leave the other drops out of any mean.
        rates: (D, K) in bit/s/Hz. It is 0 for absent users, and for receivers that are not users.
        wsr: (D,), the weighted sum rate in bit/s/Hz.
        log_rate_sum: (D,), proportional fairness: the weighted sum of ln(rate + 1e-12) over users that have a path.
        present: (D, K), False for absent users, and for receivers that are not users.
        left_out: (D, K), True for users that are present, but have no path or no weight. No objective counts them.
        hidden: (D, K), True for users behind the plane of every panel that may serve them.
        stop_reasons: (D,) `StopReason` codes.
        scenario: The drops that were solved.
        settings: The arguments of `torchra.solve` that made it.
        seconds: The wall time of the optimization.
        interrupted: Whether an observer stopped it; then D counts only the drops that were begun.
    """

    pose: Tensor
    boresights: Tensor
    beamformers: Tensor
    variables: dict[str, Tensor]
    objective: Tensor
    objective_label: str
    feasible: Tensor
    rates: Tensor
    wsr: Tensor
    log_rate_sum: Tensor
    present: Tensor
    left_out: Tensor
    hidden: Tensor
    stop_reasons: Tensor
    scenario: Scenario
    settings: dict[str, Any]
    seconds: float = 0.0
    interrupted: bool = False
    inner_variables: dict[str, Tensor] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.wsr)

    def __repr__(self) -> str:
        counted = self.feasible.numpy()
        interval = " (95% interval)" if counted.sum() > 1 else ""
        rows = {self.objective_label: with_interval(self.objective.numpy()[counted]) + interval}
        rows.setdefault(WSR_LABEL, with_interval(self.wsr.numpy()[counted]))
        if self.scenario.requirements or not counted.all():
            rest = "" if counted.all() else "; the means leave out the others"
            rows["Drops that meet the requirements"] = shown_share(counted) + rest
        if counted.any():
            users = self.present[counted].sum(-1).double().mean()
            rows["Users served per drop"] = f"{self.served[counted].double().mean():.2f} of {users:.4g}"
            rows["Weakest user's rate (bit/s/Hz)"] = f"{self.weakest_rate[counted].mean():.2f} on average"
        if counted.any() and self.array.site_count > 1:
            rows["5th percentile of the rates (bit/s/Hz)"] = f"{rate_percentile(self, counted):.2f}"
        if self.left_out.any():
            rows["Users with no path or weight"] = f"{int(self.left_out.sum()):,} in all"
        if self.hidden.any():
            rows["Users behind the array"] = f"{int(self.hidden.sum()):,} in all"
        if "pose" in moved_by(self.settings["scheme"], self.geometry):
            rows["Roll (degrees)"] = _roll_summary(self.pose_deg[..., 2].abs())
        width = max(map(len, rows))
        return "\n".join([self._headline(), *(f"  {name:{width}}  {value}" for name, value in rows.items())])

    def _headline(self) -> str:
        settings = self.settings
        words = [settings["method"], settings["scheme"]]
        words += [x for x in (self.scenario.link.name, settings["precoder"]) if x not in ("downlink", "optimal")]
        if self.array.site_count > 1:
            words.append(f"{self.array.site_count} sites " + ("as cells" if self.scenario.has_cells else "together"))
        if settings["share"]:
            words.append(f"shared {settings['share']}")
        drops = "drops" if len(self) > 1 else "drop"
        headline = f"{', '.join(words)}; {len(self):,} {drops} in {self.seconds:.2f} s on {settings['device']}"
        return f"{headline}, interrupted" if self.interrupted else headline

    def plot(self, drop: int = 0, *, parts: str | Sequence[str] | None = None, columns: int = 1) -> "Figure":
        """A matplotlib figure of one drop's design and rates, and of the objective over all drops.

        Args:
            drop: The drop whose design is shown.
            parts: One name or a list; by default all that this run has. Every run has "map", "rates" and "objective".
                One site has "directions", and several have "distribution" and "angles". Where they apply, there are
                also "layout", "terminals", "pattern" and "beams".
            columns: 1 for the width of one IEEE column, which is 3.5 in, or 2 for both, which are 7.16 in.
        """
        from torchra.report.picture.figure import draw_run

        return draw_run(self, drop, parts, columns)

    @property
    def array(self) -> PlanarArray:
        """The scenario's array."""
        return self.scenario.array

    @property
    def geometry(self) -> dict[str, Tensor]:
        """Every variable of the geometry by name, so that `batch.channel(**solution.geometry)` is the channel."""
        return {"pose": self.pose, "boresights": self.boresights, **self.variables}

    @property
    def powers(self) -> Tensor:
        """Each stream's power `(D, [N,] K streams)` in W."""
        return stream_powers(self.beamformers)

    @property
    def positions(self) -> Tensor:
        """The elements' positions (D, M, 3) in metres, local to each panel and without its radius."""
        return self.variables.get("positions", self.array.element_positions.expand(len(self), -1, -1))

    @property
    def terminal_positions(self) -> Tensor:
        """The global offsets (D, K, antennas, 3) of each receiver's antennas from its position, in metres."""
        unmoved = (self.scenario.terminal.layout * self.array.wavelength).expand(*self.present.shape, -1, -1)
        if self.scenario.terminal.movable_wavelengths is None:
            return self.variables.get(TERMINAL_POSITIONS, unmoved)
        return self.variables[TERMINAL_POSITIONS].where(self.present[..., None, None], unmoved)

    @property
    def serving(self) -> Tensor:
        """The site (D, K) that serves each receiver. With joint transmission all do, and this is the nearest one."""
        return self.scenario.drops.serving(self.array)

    @property
    def served(self) -> Tensor:
        """The number of users (D,) with at least 0.01 bit/s/Hz."""
        return (self.rates >= SERVED_RATE).sum(-1)

    @property
    def weakest_rate(self) -> Tensor:
        """The lowest rate (D,) of a user that is present."""
        return torch.where(self.present, self.rates, torch.inf).amin(-1)

    @property
    def pose_deg(self) -> Tensor:
        """Bearing (from +x towards +y, as in 3GPP), downtilt and roll `(D, [panels,] 3)` in degrees."""
        return pose_to_angles(self.pose).rad2deg()

    @property
    def boresights_deg(self) -> Tensor:
        """Each element's pan (to the array's left) and tilt (to its down) (D, M, 2) in degrees."""
        return boresights_to_pan_tilt(self.boresights).rad2deg()

    @property
    def element_positions(self) -> Tensor:
        """Global positions (D, M, 3) in metres."""
        centres = self.array.panel_centres.repeat_interleave(self.array.panel_elements, 0)
        return centres + self.array.to_global(self.pose, self.array.with_radius(self.positions))

    @property
    def panel_positions(self) -> Tensor:
        """The global centre `(D, [panels,] 3)` of each panel, in metres."""
        return self.array.panel_centres.squeeze(0) + self.array.panel_radius * self.pose[..., 2]

    @property
    def sionna_orientation(self) -> Tensor:
        """The `orientation` in radians `(D, [panels,] 3)` of a Sionna transmitter that carries a whole panel."""
        return pose_to_angles(self.pose)

    @property
    def sionna_element_orientations(self) -> Tensor:
        """The `orientation` in radians (D, M, 3) of a Sionna transmitter that stands for one element."""
        return pose_to_angles(self.array.element_poses(self.pose) @ element_frames(self.boresights))

    @property
    def sionna_order(self) -> Tensor:
        """(M,), so that `beamformers[..., sionna_order, :]` orders each panel like Sionna's `PlanarArray(My, Mx)`."""
        array = self.array
        require(
            array.layout_wavelengths is None and torch.equal(self.positions[0], array.element_positions),
            "these elements are not on a grid; give Sionna element_positions and sionna_element_orientations",
        )
        return torch.cat([sionna_order(array.shape) + panel * array.panel_elements for panel in range(array.panels)])


def user_rates(solution: Solution, drops: np.ndarray) -> np.ndarray:
    """The rates (users,) in bit/s/Hz of all users in the `drops` (D,)."""
    return solution.rates[drops][solution.present[drops]].numpy()


def rate_percentile(solution: Solution, drops: np.ndarray) -> float | None:
    """The rate in bit/s/Hz that 5% of the users in the `drops` (D,) stay below; None if there are none."""
    return float(np.percentile(user_rates(solution, drops), 5)) if drops.any() else None


def _roll_summary(roll_deg: Tensor) -> str:
    upside_down = int((roll_deg > UPSIDE_DOWN_DEG).sum())
    largest = f"up to {roll_deg.max():.1f} from upright"
    return f"{largest}; {upside_down:,} of {roll_deg.numel():,} poses are upside down" if upside_down else largest


@dataclass(frozen=True, eq=False)
class Progress:
    """The state of one chunk of drops after an iteration. The tensors have one row per drop, on the solver's device.

    Attributes:
        drops: Which of the scenario's `total_drops` these are.
        fraction: How much of the whole solve is done, from 0 to 1.
        seconds: The wall time spent on this chunk so far.
        objective: What is optimized. `objective_name` is its name, such as "wsr".
        fw_gap: The Frank-Wolfe gap of the boresights; 0 if they do not move, and NaN if the model has no gradient.
        feasible: Whether an iterate nearly meets the requirements, or the result meets them; None if there are none.
    """

    drops: range
    total_drops: int
    iteration: int
    fraction: float
    seconds: float
    pose: Tensor
    boresights: Tensor
    wsr: Tensor
    correlation_mean: Tensor
    correlation_max: Tensor
    fw_gap: Tensor
    objective: Tensor
    objective_name: str
    feasible: Tensor | None = None


Observer = Callable[[Progress], bool | None]
"""Is told of the progress; returns True to stop the solve with the best design so far."""
