"""One pass of `RiemannianLBFGS`. Its shapes are fixed, and it never reads a value, so a GPU need not wait."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchra.optim.curvature import Pairs
from torchra.optim.product import RowProduct


class StepConstants(NamedTuple):
    """In the order in which the compiled kernel reads them."""

    armijo: float = 1e-4
    # A row has converged after this many passes in a row that change its loss by no more than the tolerance.
    patience: int = 3
    # A pair is kept if s . y is clearly above 0, which keeps the inverse Hessian positive definite.
    least_cosine: float = 1e-6
    least_sy: float = 1e-30
    # A row's step size after an accepted and after a rejected trial, and the size at which the row gives up.
    step_growth: float = 4.0
    step_shrink: float = 0.4
    least_step: float = 1e-8
    # Where the loss is not convex, a step that was accepted is followed by a longer one.
    curvature_growth: float = 2.0


STEP_CONSTANTS = StepConstants()


class Settings(NamedTuple):
    history_size: int
    max_step: float
    tolerance: float


class Iterate(NamedTuple):
    """`vectors` (3, coordinates, rows) are the point, the gradient, and the normals that block descent there."""

    vectors: Tensor
    value: Tensor


class Knowledge(NamedTuple):
    """Besides the pairs, each row's scale of the inverse Hessian, its step size, and its passes with no progress."""

    pairs: Pairs
    curvature: Tensor
    size: Tensor
    stalls: Tensor


def rated_point(space: RowProduct, vectors: Tensor, loss: Tensor, gradients: Sequence[Tensor], sign: int) -> Iterate:
    """Fills the `vectors` that follow their point, from the `loss` there and the parameters' Euclidean `gradients`."""
    point, gradient, normals = vectors
    space.join(gradients, gradient)
    value = loss.reshape(-1).to(point.dtype)
    if sign < 0:
        value = -value
        gradient.neg_()
    # A gradient that is not finite spoils the value too, which rejects the row's trial.
    value = value.add(gradient.sum(0), alpha=0)
    space.make_riemannian(point, gradient, normals)
    vectors[1:].nan_to_num_(0.0, 0.0, 0.0)
    return Iterate(vectors, value)


class Descent:
    """Every row's `best` iterate, and what the row has learned.

    Args:
        rates: Each parameter's first guess of the inverse Hessian.
        factors: What a scheduler has multiplied those by.
    """

    def __init__(
        self,
        space: RowProduct,
        settings: Settings,
        rates: Sequence[float],
        factors: Sequence[float],
        start: Iterate,
        knowledge: Knowledge,
    ) -> None:
        self.best = start
        self._space = space
        self._settings = settings
        self._pairs, self._curvature, self._size, self._stalls = knowledge
        self._scaling = space.per_parameter(rates)
        self._norm_weights = torch.stack([self._scaling.reciprocal(), self._scaling])
        # Damping both sides of the inverse Hessian keeps a descent direction when the groups' factors differ.
        self._damping = None if set(factors) == {1} else space.per_parameter(factors).sqrt()
        self._patience = start.value.isfinite() * STEP_CONSTANTS.patience
        self._shrink = torch.full_like(start.value, STEP_CONSTANTS.step_shrink)
        self.active = self._stalls < self._patience

    def propose(self) -> Tensor:
        """New vectors, of which the first is each row's trial point."""
        space = self._space
        point, gradient, normals = self.best.vectors
        uphill = self._pairs.times(self._damped(gradient), self._scaling * self._curvature, space.inner_at(point))
        uphill = space.free_direction(point, normals, self._damped(uphill))
        minus_excess = uphill.abs().amax(0).div_(-self._settings.max_step).clamp_max_(-1)
        factor = (self._size * self.active).div_(minus_excess)
        self._move = uphill.mul_(factor).nan_to_num_(0.0, 0.0, 0.0)
        vectors = space.new_vectors(3)
        space.retract(point, self._move, vectors[0])
        vectors[0].nan_to_num_(0.0, 0.0, 0.0)
        return vectors

    def learn(self, trial: Iterate) -> None:
        """Accepts or rejects each row's trial, by Armijo's rule."""
        constants = STEP_CONSTANTS
        point, gradient, _ = self.best.vectors
        rise = trial.value - self.best.value
        change = rise.abs()
        usable = (change < torch.inf).logical_and_(self.active)
        promised = self._space.inner_at(point)(gradient, self._move).clamp_max_(0).mul_(constants.armijo)
        accepted = (rise <= promised).logical_and_(usable)
        taken = accepted.to(point.dtype)
        # For finite values and weights of 0 and 1 this is `torch.where`, but several times faster on a CPU.
        vectors = torch.lerp(self.best.vectors, trial.vectors, taken)
        self._add_pair(self._pair(trial, taken), vectors[0], usable, taken)
        self.best = Iterate(vectors, torch.where(accepted, trial.value, self.best.value))

        is_stalled = (change <= self._settings.tolerance).logical_or_(self._size < constants.least_step)
        self._stalls = torch.where(self.active, (self._stalls + 1).mul_(is_stalled), self._stalls)
        self.active = self._stalls < self._patience
        factor = self._shrink.add(taken, alpha=constants.step_growth - constants.step_shrink)
        self._size = factor.mul_(self._size).clamp_(constants.least_step / 2, 1)

    def knowledge(self) -> Knowledge:
        """A row that has stopped forgets its pairs, so that it does not matter how long the others went on."""
        return Knowledge(self._pairs._replace(u=self._pairs.u * self.active), self._curvature, self._size, self._stalls)

    def _damped(self, vector: Tensor) -> Tensor:
        return vector if self._damping is None else vector * self._damping

    def _pair(self, trial: Iterate, taken: Tensor) -> Tensor:
        """s and y (2, coordinates, rows). It also carries the older pairs to where each row will be."""
        space = self._space
        if space.embedded:
            return trial.vectors[:2] - self.best.vectors[:2]
        point, gradient, _ = self.best.vectors
        move = self._move
        u, y = (space.transport(point, move * taken, vectors) for vectors in self._pairs[:2])
        self._pairs = self._pairs._replace(u=u, y=y)
        # The new pair is made of tangents at the trial, and carried back if that was rejected.
        s, old_gradient = space.transport(point, move, torch.stack([move, gradient]))
        pair = torch.stack([s, trial.vectors[1] - old_gradient])
        return space.transport(trial.vectors[0], s * (taken - 1), pair).nan_to_num_(0.0, 0.0, 0.0)

    def _add_pair(self, pair: Tensor, point: Tensor, usable: Tensor, taken: Tensor) -> None:
        """It also scales the first inverse Hessian (Nocedal and Wright, 2006, equation 7.20)."""
        constants = STEP_CONSTANTS
        inner = self._space.inner_at(point)
        s, y = pair
        if self._damping is not None:
            y.mul_(self._damping > 0)
        sy = inner(s, y)
        ss, yy = inner(pair * self._norm_weights, pair)
        least = (ss * yy).sqrt_().mul_(constants.least_cosine).add_(constants.least_sy)
        is_convex = (sy > least).logical_and_(usable)
        self._pairs = self._pairs.extended(s, y, sy, is_convex, self._settings.history_size, inner)
        grown = self._curvature.addcmul(self._curvature, taken, value=constants.curvature_growth - 1)
        self._curvature = torch.where(is_convex, sy / yy, grown)
