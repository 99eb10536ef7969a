"""The kernel of one pass of `optim.RiemannianLBFGS`, for rotations, caps, boxes and plain numbers."""

import math
from collections import namedtuple

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from torchra.kernels.compilation import inline, kernel
from torchra.kernels.functions import (
    Number,
    Vector,
    at_least,
    at_most,
    cos_sin,
    cross,
    dot,
    load_vector,
    plus,
    scratch,
    store_vector,
    times,
)
from torchra.kernels.lanes import absolute, accumulate, load, sqrt, store, where, zero_like

PLAIN, ROTATIONS, CAPS, BOX = range(4)
VALUE, CURVATURE, SIZE, STALLS, SLOPE, RHO = range(6)
"""The entries of a row's state. SLOPE is the gradient times the trial step. One RHO follows for each pair."""
POINT, GRADIENT, NORMALS, PAIRS = range(4)
"""A row's vectors. From PAIRS on, each step s is followed by the change y of the gradient over it."""

_Constants = namedtuple(
    "_Constants",
    "tolerance max_step rim armijo patience least_cosine least_sy step_growth step_shrink least_step curvature_growth",
)
_CONSTANT_COUNT = len(_Constants._fields)
# `vectors` are those of this block alone. `normals`, `direction` and `alphas` are work space for one block.
_Rows = namedtuple("_Rows", "block vectors state trials gradients normals direction alphas")


@kernel(
    "int64, int64[:,::1], float64[:,::1], float64[::1], "
    + ", ".join(["{}[:,:,:,::1]", "{}[:,:,::1]", "{}[:,:,::1]", "{}[:,::1]", "{}[:,:,::1]"])
)
def lbfgs_pass(
    first: int,
    last: int,
    newest: int,
    segments: np.ndarray,
    coordinates: np.ndarray,
    constants: np.ndarray,
    vectors: np.ndarray,
    state: np.ndarray,
    trials: np.ndarray,
    losses: np.ndarray,
    gradients: np.ndarray,
) -> None:
    """Accepts or rejects each row's trial by its loss and Euclidean gradient, and writes the next one in its place.

    `newest` is the place of this pass's pair; if the trials are the starting points, it is -1 less that of the last.
    Each row of `segments` (variables, 3) holds a kind, and where its coordinates start and stop. `coordinates` (4, n)
    holds a box's sides or a cap's sine and cosine, then the first inverse Hessian and its inverse.
    """
    options = _Constants(*to_fixed_tuple(constants, _CONSTANT_COUNT))
    normals = scratch(trials.shape[1], trials)
    direction = scratch(trials.shape[1], trials)
    alphas = scratch(state.shape[1] - RHO, trials)
    begins = newest < 0
    newest = max(newest, -1 - newest)
    for block in range(first, last):
        rows = _Rows(block, vectors[block], state, trials, gradients, normals, direction, alphas)
        # A gradient that is not finite spoils the loss too, which rejects the trial.
        loss = load(losses, (block,)) + 0 * _inner(gradients, block, gradients, block)
        finite = absolute(loss) < math.inf
        for entry in range(gradients.shape[1]):
            store(gradients, (block, entry), where(finite, load(gradients, (block, entry)), 0.0))
        _project_gradient(rows, segments, coordinates, options.rim)
        value = load(state, (block, VALUE))
        stalled = absolute(value - loss) < options.tolerance
        if begins:
            accepted = zero_like(state) < 1
            store(state, (block, SIZE), where(stalled, load(state, (block, SIZE)), 1.0))
            store(state, (block, STALLS), where(stalled, load(state, (block, STALLS)), 0.0))
        else:
            active = (load(state, (block, STALLS)) < options.patience) & (absolute(value) < math.inf)
            armijo_bound = value + options.armijo * at_most(load(state, (block, SLOPE)), 0.0)
            accepted = active & finite & ~(loss > armijo_bound)
            _add_pair(rows, coordinates, options, newest, active & finite, accepted)
            _update_step_size(rows, options, active, accepted, stalled)
        _accept(rows, accepted, loss)
        _two_loop_recursion(rows, coordinates, newest)
        _project_direction(rows, segments)
        _take_step(rows, options)
        _retract(rows, segments, coordinates)


@inline
def _project_gradient(rows: _Rows, segments: np.ndarray, bounds: np.ndarray, rim: float) -> None:
    """Makes the trial's gradient Riemannian, without the part that only presses against a rim or a side."""
    block, trials, gradients = rows.block, rows.trials, rows.gradients
    zero = zero_like(trials)
    for kind, start, stop in segments:
        for entry in range(start, stop if kind == ROTATIONS else 0, 9):
            w = _rotation_vector(trials, block, gradients, block, entry)
            for row in range(entry, entry + 9, 3):
                store_vector(gradients, block, row, cross(load_vector(trials, block, row), w))
        for entry in range(start, stop if kind == CAPS else 0, 3):
            x = load_vector(trials, block, entry)
            g = load_vector(gradients, block, entry)
            sine = sqrt(x[0] * x[0] + x[1] * x[1] + 1e-30)
            cotangent = x[2] / sine
            outward = (x[0] * cotangent, x[1] * cotangent, -sine)
            on_rim = x[2] * bounds[0, entry] - sine * bounds[1, entry] < rim
            normal = times(where(on_rim & (dot(outward, g) < 0), zero + 1, 0.0), outward)
            store_vector(rows.normals, 0, entry, normal)
            store_vector(gradients, block, entry, plus(plus(g, -dot(x, g), x), -dot(normal, g), normal))
        for entry in range(start, stop if kind == BOX else 0):
            value = load(trials, (block, entry))
            slope = load(gradients, (block, entry))
            free = ((value > bounds[0, entry]) | (slope < 0)) & ((value < bounds[1, entry]) | (slope > 0))
            store(rows.normals, (0, entry), where(free, zero, 1.0))
            store(gradients, (block, entry), where(free, slope, 0.0))


@inline
def _add_pair(
    rows: _Rows, coordinates: np.ndarray, options: _Constants, pair: int, usable: Number, accepted: Number
) -> None:
    """Keeps s, y and rho, and scales the first inverse Hessian (Nocedal and Wright, 2006, equation 7.20)."""
    block, vectors, state = rows.block, rows.vectors, rows.state
    sy = yy = ss = zero_like(state)
    for entry in range(vectors.shape[1]):
        s = load(rows.trials, (block, entry)) - load(vectors, (POINT, entry))
        y = load(rows.gradients, (block, entry)) - load(vectors, (GRADIENT, entry))
        store(vectors, (PAIRS + 2 * pair, entry), s)
        store(vectors, (PAIRS + 2 * pair + 1, entry), y)
        sy += s * y
        yy += y * y * coordinates[2, entry]
        ss += s * s * coordinates[3, entry]
    convex = usable & (sy > options.least_cosine * sqrt(yy * ss) + options.least_sy)
    store(state, (block, RHO + pair), where(convex, 1 / sy, 0.0))
    curvature = load(state, (block, CURVATURE))
    curvature = where(accepted, curvature * options.curvature_growth, curvature)
    store(state, (block, CURVATURE), where(convex, sy / yy, curvature))


@inline
def _update_step_size(rows: _Rows, options: _Constants, active: Number, accepted: Number, stalled: Number) -> None:
    """Also counts the passes in a row that made no progress."""
    step = load(rows.state, (rows.block, SIZE))
    stalls = load(rows.state, (rows.block, STALLS))
    counted = where(stalled | (step < options.least_step), stalls + 1, 0.0)
    store(rows.state, (rows.block, STALLS), where(active, counted, stalls))
    shorter = where(active, step * options.step_shrink, step)
    store(rows.state, (rows.block, SIZE), where(accepted, at_most(options.step_growth * step, 1.0), shorter))


@inline
def _accept(rows: _Rows, accepted: Number, loss: Number) -> None:
    """Moves the `accepted` rows to their trials, and starts every row's direction at minus its gradient."""
    block, vectors = rows.block, rows.vectors
    store(rows.state, (block, VALUE), where(accepted, loss, load(rows.state, (block, VALUE))))
    for entry in range(vectors.shape[1]):
        gradient = where(accepted, load(rows.gradients, (block, entry)), load(vectors, (GRADIENT, entry)))
        point = where(accepted, load(rows.trials, (block, entry)), load(vectors, (POINT, entry)))
        normal = where(accepted, load(rows.normals, (0, entry)), load(vectors, (NORMALS, entry)))
        store(vectors, (POINT, entry), point)
        store(vectors, (NORMALS, entry), normal)
        store(vectors, (GRADIENT, entry), gradient)
        store(rows.direction, (0, entry), -gradient)


@inline
def _two_loop_recursion(rows: _Rows, coordinates: np.ndarray, newest: int) -> None:
    """direction = H direction (Nocedal and Wright, 2006, Algorithm 7.4). A pair with rho = 0 drops out."""
    block, vectors, state, direction = rows.block, rows.vectors, rows.state, rows.direction
    size = vectors.shape[1]
    history = rows.alphas.shape[1]
    for age in range(history):
        pair = (newest - age) % history
        alpha = load(state, (block, RHO + pair)) * _inner(vectors, PAIRS + 2 * pair, direction, 0)
        store(rows.alphas, (0, pair), alpha)
        for entry in range(size):
            accumulate(direction, (0, entry), -alpha * load(vectors, (PAIRS + 2 * pair + 1, entry)))
    for entry in range(size):
        inverse_hessian = load(state, (block, CURVATURE)) * coordinates[2, entry]
        store(direction, (0, entry), load(direction, (0, entry)) * inverse_hessian)
    for age in range(history - 1, -1, -1):
        pair = (newest - age) % history
        beta = load(state, (block, RHO + pair)) * _inner(vectors, PAIRS + 2 * pair + 1, direction, 0)
        factor = load(rows.alphas, (0, pair)) - beta
        for entry in range(size):
            accumulate(direction, (0, entry), factor * load(vectors, (PAIRS + 2 * pair, entry)))


@inline
def _project_direction(rows: _Rows, segments: np.ndarray) -> None:
    """Removes the part of the direction that is across a rim or a side which blocks descent."""
    direction = rows.direction
    for kind, start, stop in segments:
        for entry in range(start, stop if kind == CAPS else 0, 3):
            normal = load_vector(rows.vectors, NORMALS, entry)
            move = load_vector(direction, 0, entry)
            store_vector(direction, 0, entry, plus(move, -dot(normal, move), normal))
        for entry in range(start, stop if kind == BOX else 0):
            store(direction, (0, entry), load(direction, (0, entry)) * (1 - load(rows.vectors, (NORMALS, entry))))


@inline
def _take_step(rows: _Rows, options: _Constants) -> None:
    """Scales the direction to the step, and writes point + step as the trial. A row that has stopped stays."""
    block, vectors, state, direction = rows.block, rows.vectors, rows.state, rows.direction
    longest = zero_like(state) + options.max_step
    slope = _inner(vectors, GRADIENT, direction, 0)
    for entry in range(vectors.shape[1]):
        longest = at_least(longest, absolute(load(direction, (0, entry))))
    finite = absolute(load(state, (block, VALUE)) + slope) < math.inf
    moves = finite & (load(state, (block, STALLS)) < options.patience)
    factor = load(state, (block, SIZE)) * options.max_step / longest
    store(state, (block, SLOPE), slope * factor)
    for entry in range(vectors.shape[1]):
        store(direction, (0, entry), where(moves, load(direction, (0, entry)) * factor, 0.0))
        store(rows.trials, (block, entry), load(vectors, (POINT, entry)) + load(direction, (0, entry)))


@inline
def _retract(rows: _Rows, segments: np.ndarray, bounds: np.ndarray) -> None:
    """Brings the trial back onto the manifolds, as their `retr` does."""
    block, trials = rows.block, rows.trials
    for kind, start, stop in segments:
        for entry in range(start, stop if kind == ROTATIONS else 0, 9):
            w = _rotation_vector(rows.vectors, POINT, rows.direction, 0, entry)
            half_angle = 0.5 * sqrt(dot(w, w) + 1e-30)
            cosine, sine = cos_sin(half_angle * (0.5 / math.pi))
            sinc = sine / half_angle
            # Rodrigues' formula on the first two rows. Gram-Schmidt then keeps rounding from adding up.
            x = load_vector(rows.vectors, POINT, entry)
            y = load_vector(rows.vectors, POINT, entry + 3)
            x = plus(plus(x, sinc * cosine, cross(x, w)), 0.5 * sinc * sinc, cross(cross(x, w), w))
            y = plus(plus(y, sinc * cosine, cross(y, w)), 0.5 * sinc * sinc, cross(cross(y, w), w))
            x = times(1.5 - 0.5 * dot(x, x), x)
            y = plus(times(1.5 - 0.5 * dot(y, y), y), -dot(x, y), x)
            store_vector(trials, block, entry, x)
            store_vector(trials, block, entry + 3, y)
            store_vector(trials, block, entry + 6, cross(x, y))
        for entry in range(start, stop if kind == CAPS else 0, 3):
            x = load_vector(trials, block, entry)
            across = x[0] * x[0] + x[1] * x[1] + 1e-30
            inside = ~(x[2] < 0) & ~(across * bounds[1, entry] ** 2 > x[2] * x[2] * bounds[0, entry] ** 2)
            length = sqrt(where(inside, across + x[2] * x[2], across))
            scale = where(inside, zero_like(trials) + 1, bounds[0, entry]) / length
            height = where(inside, x[2] * scale, bounds[1, entry])
            store_vector(trials, block, entry, (x[0] * scale, x[1] * scale, height))
        for entry in range(start, stop if kind == BOX else 0):
            value = at_least(load(trials, (block, entry)), bounds[0, entry])
            store(trials, (block, entry), at_most(value, bounds[1, entry]))


@inline
def _inner(a: np.ndarray, i: int, b: np.ndarray, j: int) -> Number:
    """a[i] . b[j], in two sums so that one need not wait for the other."""
    even = odd = zero_like(a)
    size = a.shape[1]
    for entry in range(0, size - 1, 2):
        even += load(a, (i, entry)) * load(b, (j, entry))
        odd += load(a, (i, entry + 1)) * load(b, (j, entry + 1))
    return even + odd + load(a, (i, size - 1)) * load(b, (j, size - 1)) * (size % 2)


@inline
def _rotation_vector(r: np.ndarray, i: int, u: np.ndarray, j: int, entry: int) -> Vector:
    """The vector w for which R skew(w) is the tangent nearest to U. Both matrices begin at `entry`."""
    zero = zero_like(r)
    w = (zero, zero, zero)
    for row in range(entry, entry + 9, 3):
        w = plus(w, zero + 0.5, cross(load_vector(u, j, row), load_vector(r, i, row)))
    return w
