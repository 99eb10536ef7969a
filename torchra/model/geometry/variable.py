"""The interface of variables: a named tensor that a method may change."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar

import geoopt
import torch
from torch import Tensor

from torchra.errors import InputError, require
from torchra.manifolds import Box
from torchra.model.arguments import as_tensor
from torchra.model.geometry.projection import FEASIBLE, meet_constraints
from torchra.model.randomness import to_gaussian
from torchra.user_code import IfBuiltIn

if TYPE_CHECKING:
    from torchra.model.batch import Batch

DesignValues = dict[str, Tensor]
"""A design, or a part of one: each variable's name, and its value with one row per drop."""

USUAL_STEP = 0.35
"""A useful step of a unit vector or an angle in radians."""


class InfeasibleError(InputError):
    """No value of a variable meets its constraints."""


@dataclass(frozen=True, eq=False)
class Starts:
    """What `Variable.sample` knows of the S random starts that are being drawn for each of D drops.

    Attributes:
        served: (S, D, K), True for the users that a start means to serve.
        order: (S, D, K) user numbers, with the served users first.
        design: The values (S, D or 1, ...) of the variables that are held, or that were drawn before this one.
        shared: The names of the variables that have one value for all drops.
        moves: Whether any part of the geometry moves.
    """

    batch: "Batch"
    served: Tensor
    order: Tensor
    design: DesignValues
    shared: frozenset[str]
    moves: bool
    seed: int
    stream: str

    @property
    def count(self) -> int:
        return len(self.served)

    def uniform(self, name: str, *shape: int) -> Tensor:
        """Numbers `(S, D, *shape)` from 0 to 1. They depend only on the seed, on `name` and on the drop's number."""
        return self.batch.uniform(self.count, *shape, seed=self.seed, name=f"{self.stream} {name}").transpose(0, 1)


@dataclass(frozen=True, eq=False)
class Variable:
    """A real tensor that methods may change. A subclass may add constraints, or know better starts.

    Attributes:
        name: Its key in a design, and its name in a scheme.
        initial: Its value in one drop while it does not move. Its shape is the variable's.
        manifold: The geoopt manifold that it lies on; by default any real numbers.
        step_scale: The size of a useful step; the default suits radians. Choose a unit in which this is from about
            0.01 to 1.
        constrained_if_held: Whether its constraints must also hold in a scheme that does not move it.
    """

    name: str
    initial: Any
    manifold: geoopt.Manifold = field(default_factory=geoopt.Euclidean)
    step_scale: float = USUAL_STEP
    constrained_if_held: ClassVar[bool] = True
    _trace_is_tested: ClassVar[Any] = IfBuiltIn()

    def __post_init__(self) -> None:
        require(
            isinstance(self.name, str) and self.name.isidentifier(),
            f"a variable's name is made of letters, digits and underscores; got {self.name!r}",
        )
        initial = as_tensor(self.initial, f"the initial value of {self.name}")
        require(not initial.is_complex(), f"variable {self.name} must be real; use angles, or real and imaginary parts")
        require(
            isinstance(self.manifold, geoopt.Manifold),
            f"the manifold of variable {self.name} must be a geoopt manifold, such as torchra.manifolds.Box(0, 1)",
        )
        require(
            isinstance(self.step_scale, Real) and 0 < self.step_scale < math.inf,
            f"the step_scale of variable {self.name} must be above 0; got {self.step_scale}",
        )
        object.__setattr__(self, "initial", initial.detach().to("cpu", torch.float64))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its value in one drop."""
        return tuple(self.initial.shape)

    @property
    def can_move(self) -> bool:
        """False if the manifold is a single point."""
        return True

    def unmoved(self, batch: "Batch") -> Tensor:
        """Its value `(D, *shape)` in each drop while it does not move."""
        return self.initial.to(batch.weights).expand(len(batch), *self.shape)

    def aim(self, batch: "Batch", design: Mapping[str, Tensor]) -> Tensor:
        """A good start that needs no random numbers, in the shape of its value in `design`. By default that value."""
        return design[self.name]

    def random(self, starts: Starts) -> Tensor:
        """Values `(S, D, *shape)` that ignore the users: uniform in a `Box`, else Gaussian about `initial`."""
        uniform = starts.uniform(self.name, *self.shape)
        if isinstance(self.manifold, Box):
            inside = torch.lerp(self.manifold.lower.to(uniform), self.manifold.upper.to(uniform), uniform)
            return self.manifold.projx(inside)
        spread = self.step_scale / USUAL_STEP
        return self.manifold.projx(self.unmoved(starts.batch) + spread * to_gaussian(uniform))

    def sample(self, starts: Starts) -> Tensor:
        """Starts `(S, D, *shape)` for a search. If the variable is shared, those of the first drop are used.

        `starts.uniform(name, *shape)` gives numbers `(S, D, *shape)` from 0 to 1, and `starts.batch` the drops.
        """
        return self.random(starts)

    def site_numbers(self, batch: "Batch") -> Tensor | None:
        """The site to which each entry belongs, in a shape that broadcasts to `(D, *shape)`; None if there is none.

        With several sites, `search` tries new values for the entries of one site while the others stay.
        """
        return None

    def constraints(self, batch: "Batch", value: Tensor) -> Tensor | None:
        """(D, C) differentiable numbers of about size 1, which must be 0 or less. None if there are no constraints."""
        return None

    def constrained(self, constraints: Callable[["Batch", Tensor], Tensor]) -> "Variable":
        """The same variable with further `constraints`, a function like the method of that name."""
        return _Constrained(self.name, self.initial, self.manifold, self.step_scale, base=self, further=constraints)

    def violation(self, batch: "Batch", value: Tensor) -> Tensor:
        """The largest constraint (D,) at `value` `(D or 1, *shape)`, or 0 where all hold."""
        excess = self.constraints(batch, value.expand(len(batch), *self.shape))
        return value.new_zeros(len(batch)) if excess is None else excess.reshape(len(batch), -1).amax(-1).clamp_min(0)

    def feasible(self, batch: "Batch") -> Tensor:
        """A value `(D, *shape)` that is known to meet the constraints. By default the unmoved one."""
        return self.unmoved(batch)

    def project(self, batch: "Batch", value: Tensor) -> Tensor:
        """A value near `value` `(D or 1, *shape)` that meets the constraints of every drop that it belongs to.

        By default it descends on the violation. Where that fails, it gives `feasible`.
        """
        if self.constraints(batch, value.expand(len(batch), *self.shape)) is None:
            return value

        def constraints(point: Tensor) -> Tensor:
            excess = self.constraints(batch, point.expand(len(batch), *self.shape))
            assert excess is not None
            return excess.reshape(len(point), -1)

        value = meet_constraints(self.manifold, constraints, value)
        found = (constraints(value) <= FEASIBLE).all(-1)
        if found.all():
            return value
        value = torch.where(found.view(-1, *[1] * len(self.shape)), value, self.feasible(batch)[: len(value)])
        for row in (self.violation(batch, value) > FEASIBLE).nonzero()[:1, 0].tolist():
            raise InfeasibleError(
                f"no value of {self.name} was found that meets its constraints in drop {int(batch.drop_numbers[row])}; "
                "give it an initial value that does"
            )
        return value


class OfSites(Variable):
    """A variable whose first axis lists the parts of all sites in order."""

    def site_numbers(self, batch: "Batch") -> Tensor | None:
        parts = self.shape[0]
        numbers = torch.arange(parts, device=batch.weights.device) * batch.array.site_count // parts
        return numbers.view(parts, *[1] * (len(self.shape) - 1))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Constrained(Variable):
    base: Variable
    further: Callable[["Batch", Tensor], Tensor]
    _trace_is_tested = IfBuiltIn("base", "further")

    @property
    def constrained_if_held(self) -> bool:  # type: ignore[override]
        return self.base.constrained_if_held

    @property
    def can_move(self) -> bool:
        return self.base.can_move

    def unmoved(self, batch: "Batch") -> Tensor:
        return self.base.unmoved(batch)

    def aim(self, batch: "Batch", design: Mapping[str, Tensor]) -> Tensor:
        return self.project(batch, self.base.aim(batch, design))

    def random(self, starts: Starts) -> Tensor:
        return self.base.random(starts)

    def sample(self, starts: Starts) -> Tensor:
        return self.base.sample(starts)

    def site_numbers(self, batch: "Batch") -> Tensor | None:
        return self.base.site_numbers(batch)

    def constraints(self, batch: "Batch", value: Tensor) -> Tensor:
        further = self.further(batch, value)
        require(
            isinstance(further, Tensor) and further.shape[:1] == value.shape[:1],
            f"the constraints of {self.name} must be a tensor of shape (drops, constraints)",
        )
        parts = (self.base.constraints(batch, value), further)
        return torch.cat([part.reshape(len(value), -1) for part in parts if part is not None], -1)

    def feasible(self, batch: "Batch") -> Tensor:
        return self.base.feasible(batch)

    def project(self, batch: "Batch", value: Tensor) -> Tensor:
        return super().project(batch, self.base.project(batch, value))
