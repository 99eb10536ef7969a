"""The public base for any function of what the receivers get."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

from torch import Tensor

from torchra.errors import InputError
from torchra.formulations.beam_variables import beam_variables
from torchra.formulations.dual import needs_float64
from torchra.formulations.following_beams import following_beams
from torchra.formulations.formulation import Formulation, design_constraints, direction, overrides_constraints
from torchra.formulations.powers import switched_users
from torchra.formulations.requirements import must_receive
from torchra.model.batch import Batch
from torchra.model.geometry.variable import DesignValues, Variable
from torchra.model.signals import Signals, signals_of_blocks
from torchra.user_code import IfBuiltIn, object_name


class GeneralFormulation(Formulation):
    """Any objective and any requirements. A subclass defines `utility`, and may define `requirements`.

    It brings beamformers that follow the geometry and that keep every power limit, so that `search` converges as
    well as for the sum rate. Set `label` to the name and unit of your utility, and `less_is_better` for a cost.

    Examples:
        >>> class EnergyEfficiency(torchra.GeneralFormulation):
        ...     label = "Energy efficiency (bit/s/Hz per W)"
        ...
        ...     def utility(self, batch, signals):
        ...         return batch.wsr(signals.rates) / (0.01 + signals.powers.sum(-1))
        >>> scenario = torchra.load_scenario({"random": {"drops": 2, "users": 2}, "radio": {"power_dbm": 30}})
        >>> bool(torchra.solve(scenario, formulation=EnergyEfficiency(), effort=0.1).powers.sum() < 0.1)
        True
    """

    needs_every_user = False
    passes = 2.5
    _in_float64 = True

    def utility(self, batch: Batch, signals: Signals) -> Tensor:
        """(D,): the differentiable result that is optimized and reported. Its unit does not matter."""
        raise InputError(f"the formulation {object_name(self)} must define utility(self, batch, signals)")

    def requirements(self, batch: Batch, signals: Signals) -> Tensor | None:
        """(D, C) differentiable numbers that must be 0 or less, each as a share of its bound: `error / bound - 1`."""
        return None

    def variables(self, batch: Batch) -> Sequence[Variable]:
        """Those of the beamformers. A subclass that adds its own keeps these."""
        return beam_variables(batch, mixes=True)

    def beamformers(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        return batch.band.as_public(batch.cells.beamformers(following_beams(batch, channel, design, self._in_float64)))

    def _signals(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Signals:
        if type(self).beamformers is GeneralFormulation.beamformers:
            return signals_of_blocks(batch, channel, design, following_beams(batch, channel, design, self._in_float64))
        return Signals(batch, channel, {**design, "beamformers": self.beamformers(batch, channel, design)})

    def surrogate(self, batch: Batch, signals: Signals) -> Tensor:
        """(D,): what methods ascend. By default it is `utility` or its negative. Kinks may be smoothed here."""
        return direction(self) * self.utility(batch, signals)

    def value(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        return self.surrogate(batch, self._signals(batch, channel, design))

    def objective(self, batch: Batch, rates: Tensor, design: Mapping[str, Tensor]) -> Tensor:
        return self.utility(batch, Signals(batch, batch.channel_of(design), design))

    def constraints(self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]) -> Tensor | None:
        return self.requirements(batch, Signals(batch, channel, design))

    def has_constraints(self, batch: Batch) -> bool:
        has_own = type(self).requirements is not GeneralFormulation.requirements
        return bool(batch.requirements) or has_own or overrides_constraints(self, GeneralFormulation)

    def value_and_constraints(
        self, batch: Batch, channel: Tensor, design: Mapping[str, Tensor]
    ) -> tuple[Tensor, Tensor]:
        if type(self).value is not GeneralFormulation.value or type(self).rates is not Formulation.rates:
            return super().value_and_constraints(batch, channel, design)
        signals = self._signals(batch, channel, design)
        return self.surrogate(batch, signals), design_constraints(self, signals, signals.rates)

    def start_weights(self, batch: Batch) -> Tensor:
        """Targets count like the heaviest user, and so do all users if each needs a rate."""
        is_needed = must_receive(batch)
        heaviest = batch.weights.amax(-1, keepdim=True)
        return (heaviest + (heaviest == 0)).where(is_needed & (batch.path_power() > 0), batch.weights)

    def neighbours(self, design: Mapping[str, Tensor]) -> DesignValues | None:
        return switched_users(design)


class BuiltInGeneral(GeneralFormulation):
    """The base of the built-in ones. They rank their starts in float32 where the drops allow it."""

    allows_float32: Any = IfBuiltIn()
    saves_variables = False

    def for_batch(self, batch: Batch) -> Self:
        adapted = copy.copy(self)
        # A null that is below the noise needs more digits too.
        depth = max(1, batch.noise / (batch.requirements.protected_power or batch.noise))
        adapted._in_float64 = self.weighs_tiny_rates or needs_float64(batch.best_snr(), depth)
        return adapted

    @property
    def weighs_tiny_rates(self) -> bool:
        """As for `Dual`."""
        return False
