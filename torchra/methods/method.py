"""The seam for methods: from a problem to a design."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torchra.errors import InputError
from torchra.methods.problem import Problem
from torchra.user_code import object_name


class Method:
    """An algorithm. A subclass defines `__call__`; a plain function of the problem is a method too.

    In the uplink its "beamformers" are receivers, and it must add the users' "powers" (D, K) in W.

    Its result is checked. Errors up to 1e-4 count as rounding, and are removed before the rates are computed. A drop
    that misses a requirement by more is marked as not feasible. Points that it reports are rated without this check.

    Attributes:
        uses_gradients: Whether it needs the gradients of the channel and the formulation, which are then checked first.
    """

    uses_gradients = False

    def __call__(self, problem: Problem) -> Mapping[str, Any]:
        """The design: the value (D, ...) of each variable that it has moved, and "beamformers" (D, M, K) in sqrt(W).

        Without beamformers, torchra finds the best ones for the geometry. "stop_reasons" (D,) is optional.
        """
        raise InputError(f"the method {object_name(self)} must define __call__(self, problem)")

    def check(self, problem: Problem) -> None:
        """Raises `InputError` for a problem that it cannot solve. It sees all drops before any is solved."""

    def population(self, effort: float) -> float:
        """How many designs per drop it holds at once. The more there are, the fewer drops it gets in one problem."""
        return 1


@dataclass(frozen=True)
class FunctionMethod(Method):
    __wrapped__: Callable[[Problem], Mapping[str, Any]]

    def __call__(self, problem: Problem) -> Mapping[str, Any]:
        return self.__wrapped__(problem)
