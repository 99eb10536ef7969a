"""The kernel of one pass of `optim.RiemannianLBFGS`."""

import math
from typing import NamedTuple

from torchra.kernels.functions import at_least, at_most
from torchra.kernels.inlining import inline
from torchra.kernels.lanes import Entries, Number, Table, absolute, after, everywhere, sqrt, where, zero_like
from torchra.kernels.manifolds import Manifolds, free_direction, make_riemannian, retract
from torchra.kernels.steps import kernel

VALUE, CURVATURE, SIZE, STALLS, SLOPE, RHO = range(6)
"""The entries of a row's state. SLOPE is the gradient times the trial step. One RHO follows for each pair."""
PASSES, BEGUN, FINISHED = range(3)
"""The counters of a block: its passes in all rounds, whether its starts are rated, and whether no row moves."""


class Constants(NamedTuple):
    """`RiemannianLBFGS` has the first two, and `StepConstants` the others."""

    tolerance: float
    max_step: float
    armijo: float
    patience: int
    least_cosine: float
    least_sy: float
    step_growth: float
    step_shrink: float
    least_step: float
    curvature_growth: float


class Memory(NamedTuple):
    """What a block keeps. Vectors have `size` entries, an even number.

    Attributes:
        scaling: The first guess of the inverse Hessian's diagonal, and then its inverse.
        normals: Those of the rims and sides that block descent from the `point`.
        pairs: `history` times a step s, and the change y of the gradient over it.
    """

    size: int
    history: int
    scaling: Table
    counters: Table
    state: Entries
    point: Entries
    gradient: Entries
    normals: Entries
    pairs: Entries


class Trial(NamedTuple):
    """A point with its loss and its Euclidean gradient. The rest is work space."""

    point: Entries
    loss: Entries
    gradient: Entries
    normals: Entries
    direction: Entries
    alphas: Entries


@kernel
def lbfgs_pass(memory: Memory, options: Constants, space: Manifolds, trial: Trial) -> None:
    """Accepts or rejects each row's `trial`, and writes the next one in its place."""
    make_riemannian(space, trial.point, trial.gradient, trial.normals)
    _judge_trial(memory, options, trial)
    _two_loop_recursion(memory, trial.alphas, trial.direction)
    free_direction(space, memory.normals, trial.direction)
    _take_step(memory, options, trial.direction, trial.point)
    retract(space, memory.point, trial.direction, trial.point)


@inline
def _judge_trial(memory: Memory, options: Constants, trial: Trial) -> None:
    """Accepts or rejects each row's trial by its loss and its Riemannian gradient, and learns from it."""
    state = memory.state
    zero = zero_like(state)
    value = state[VALUE]
    # A gradient that is not finite spoils the loss too, which rejects the trial.
    loss = trial.loss[0] + 0 * _inner(memory.size, trial.gradient, trial.gradient)
    finite = absolute(loss) < math.inf
    if not everywhere(finite):
        for entry in range(memory.size):
            trial.gradient[entry] = where(finite, trial.gradient[entry], 0.0)
    stalled = absolute(value - loss) < options.tolerance
    if memory.counters[BEGUN]:
        memory.counters[PASSES] += 1
        active = (state[STALLS] < options.patience) & (absolute(value) < math.inf)
        armijo_bound = value + options.armijo * at_most(state[SLOPE], 0.0)
        accepted = active & finite & ~(loss > armijo_bound)
        _add_pair(memory, options, trial, active & finite, accepted)
        counted = where(stalled | (state[SIZE] < options.least_step), state[STALLS] + 1, 0.0)
        state[STALLS] = where(active, counted, state[STALLS])
        shorter = where(active, state[SIZE] * options.step_shrink, state[SIZE])
        state[SIZE] = where(accepted, at_most(options.step_growth * state[SIZE], 1.0), shorter)
    else:
        accepted = zero < 1
        # New memory is all zeros.
        stalled = stalled & (state[CURVATURE] > 0)
        state[CURVATURE] = where(state[CURVATURE] > 0, state[CURVATURE], 1.0)
        state[SIZE] = where(stalled, state[SIZE], 1.0)
        state[STALLS] = where(stalled, state[STALLS], 0.0)
    state[VALUE] = where(accepted, loss, value)
    for entry in range(memory.size):
        memory.point[entry] = where(accepted, trial.point[entry], memory.point[entry])
        memory.gradient[entry] = where(accepted, trial.gradient[entry], memory.gradient[entry])
        memory.normals[entry] = where(accepted, trial.normals[entry], memory.normals[entry])
    moves = (state[STALLS] < options.patience) & (absolute(state[VALUE]) < math.inf)
    # A row that has stopped forgets its pairs at once, so that it does not matter how long its block goes on.
    for pair in range(memory.history):
        state[RHO + pair] = where(moves, state[RHO + pair], 0.0)
    memory.counters[BEGUN] = 1
    memory.counters[FINISHED] = everywhere(~moves)


@inline
def _add_pair(memory: Memory, options: Constants, trial: Trial, usable: Number, accepted: Number) -> None:
    """Keeps s, y and rho, and scales the first inverse Hessian (Nocedal and Wright, 2006, equation 7.20)."""
    state, size = memory.state, memory.size
    pair = memory.counters[PASSES] % memory.history
    steps = after(memory.pairs, 2 * pair * size)
    sy = yy = ss = zero_like(state)
    for entry in range(size):
        s = where(usable, trial.point[entry] - memory.point[entry], 0.0)
        y = trial.gradient[entry] - memory.gradient[entry]
        steps[entry] = s
        steps[size + entry] = y
        sy += s * y
        yy += y * y * memory.scaling[entry]
        ss += s * s * memory.scaling[size + entry]
    convex = usable & (sy > options.least_cosine * sqrt(yy * ss) + options.least_sy)
    state[RHO + pair] = where(convex, 1 / sy, 0.0)
    curvature = where(accepted, state[CURVATURE] * options.curvature_growth, state[CURVATURE])
    state[CURVATURE] = where(convex, sy / yy, curvature)


@inline
def _two_loop_recursion(memory: Memory, alphas: Entries, direction: Entries) -> None:
    """direction = -H gradient (Nocedal and Wright, 2006, Algorithm 7.4). A pair with rho = 0 drops out.

    Each update of the direction also gives the product that the next pair needs.
    """
    state, size, history = memory.state, memory.size, memory.history
    pair = memory.counters[PASSES] % history
    for entry in range(size):
        direction[entry] = -memory.gradient[entry]
    product = _inner(size, after(memory.pairs, 2 * pair * size), direction)
    count = min(history, memory.counters[PASSES])
    for age in range(count):
        alphas[pair] = state[RHO + pair] * product
        y = after(memory.pairs, (2 * pair + 1) * size)
        older = pair - 1 if pair else history - 1
        product = _add_and_project(size, -alphas[pair], y, direction, after(memory.pairs, 2 * older * size))
        pair = older if age < count - 1 else pair
    for entry in range(size):
        direction[entry] *= state[CURVATURE] * memory.scaling[entry]
    product = _inner(size, after(memory.pairs, (2 * pair + 1) * size), direction)
    for _ in range(count):
        factor = alphas[pair] - state[RHO + pair] * product
        s = after(memory.pairs, 2 * pair * size)
        pair = pair + 1 if pair < history - 1 else 0
        product = _add_and_project(size, factor, s, direction, after(memory.pairs, (2 * pair + 1) * size))


@inline
def _take_step(memory: Memory, options: Constants, direction: Entries, trial: Entries) -> None:
    """Scales the `direction` to the step, and writes point + step as the `trial`. A row that has stopped stays."""
    state = memory.state
    even = odd = zero_like(state) + options.max_step
    for entry in range(0, memory.size, 2):
        even = at_least(even, absolute(direction[entry]))
        odd = at_least(odd, absolute(direction[entry + 1]))
    slope = _inner(memory.size, memory.gradient, direction)
    moves = (absolute(state[VALUE] + slope) < math.inf) & (state[STALLS] < options.patience)
    factor = state[SIZE] * options.max_step / at_least(even, odd)
    state[SLOPE] = slope * factor
    for entry in range(memory.size):
        direction[entry] = where(moves, direction[entry] * factor, 0.0)
        trial[entry] = memory.point[entry] + direction[entry]


@inline
def _inner(size: int, a: Entries, b: Entries) -> Number:
    """a . b, in two sums so that one need not wait for the other."""
    even = odd = zero_like(a)
    for entry in range(0, size, 2):
        even += a[entry] * b[entry]
        odd += a[entry + 1] * b[entry + 1]
    return even + odd


@inline
def _add_and_project(size: int, factor: Number, vector: Entries, target: Entries, other: Entries) -> Number:
    """Adds factor * `vector` to the `target`, and returns its product with an `other`."""
    even = odd = zero_like(target)
    for entry in range(0, size, 2):
        first = target[entry] + factor * vector[entry]
        second = target[entry + 1] + factor * vector[entry + 1]
        target[entry] = first
        target[entry + 1] = second
        even += first * other[entry]
        odd += second * other[entry + 1]
    return even + odd
