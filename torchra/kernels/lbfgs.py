"""The kernel of one pass of `optim.RiemannianLBFGS`, for rotations, caps, boxes and plain numbers."""

import math

import numpy as np

from torchra.kernels.compilation import inline, kernel
from torchra.kernels.functions import (
    Number,
    Vector,
    at_least,
    cos_sin,
    cross,
    dot,
    load_vector,
    plus,
    scratch,
    store_vector,
    times,
)
from torchra.kernels.lanes import absolute, load, sqrt, store, where, zero_like

PLAIN, ROTATIONS, CAPS, BOX = range(4)
VALUE, CURVATURE, SIZE, STALLS, PROMISE, RHO = range(6)
"""The entries of a row's state. PROMISE is its trial's change to first order. One RHO follows for each pair."""
POINT, GRADIENT, NORMALS, PAIRS = range(4)
"""A row's vectors. From PAIRS on, each step s is followed by the change y of the gradient over it."""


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
def _body_turn(r: np.ndarray, i: int, u: np.ndarray, j: int, entry: int) -> Vector:
    """The vector w for which R skew(w) is the tangent nearest to U. Both matrices begin at `entry`."""
    zero = zero_like(r)
    turn = (zero, zero, zero)
    for row in range(entry, entry + 9, 3):
        turn = plus(turn, zero + 0.5, cross(load_vector(u, j, row), load_vector(r, i, row)))
    return turn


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
    tolerance, max_step, rim, armijo, patience, least_cosine, least_sy = constants[:7]
    step_growth, step_shrink, least_step, curvature_growth = constants[7:]
    size = trials.shape[1]
    history = state.shape[1] - RHO
    zero = zero_like(trials)
    begins = newest < 0
    newest = max(newest, -1 - newest)
    normals, direction, alphas = scratch(size, trials), scratch(size, trials), scratch(history, trials)
    for block in range(first, last):
        own = vectors[block]
        value = load(state, (block, VALUE))
        reached = load(losses, (block,))
        step, stalls = load(state, (block, SIZE)), load(state, (block, STALLS))
        # A gradient that is not finite spoils the loss too, which rejects the trial.
        reached += 0 * _inner(gradients, block, gradients, block)
        finite = absolute(reached) < math.inf
        for entry in range(size):
            store(gradients, (block, entry), where(finite, load(gradients, (block, entry)), 0.0))

        # The Riemannian gradient, without the part that only presses against a rim or a side.
        for segment in range(len(segments)):
            kind, start, stop = segments[segment, 0], segments[segment, 1], segments[segment, 2]
            for entry in range(start, stop if kind == ROTATIONS else 0, 9):
                turn = _body_turn(trials, block, gradients, block, entry)
                for row in range(entry, entry + 9, 3):
                    store_vector(gradients, block, row, cross(load_vector(trials, block, row), turn))
            for entry in range(start, stop if kind == CAPS else 0, 3):
                x, g = load_vector(trials, block, entry), load_vector(gradients, block, entry)
                across = sqrt(x[0] * x[0] + x[1] * x[1] + 1e-30)
                lean = x[2] / across
                outward = (x[0] * lean, x[1] * lean, -across)
                on_rim = x[2] * coordinates[0, entry] - across * coordinates[1, entry] < rim
                normal = times(where(on_rim & (dot(outward, g) < 0), zero + 1, 0.0), outward)
                store_vector(normals, 0, entry, normal)
                store_vector(gradients, block, entry, plus(plus(g, -dot(x, g), x), -dot(normal, g), normal))
            for entry in range(start, stop if kind == BOX else 0):
                place, slope = load(trials, (block, entry)), load(gradients, (block, entry))
                free = ((place > coordinates[0, entry]) | (slope < 0)) & ((place < coordinates[1, entry]) | (slope > 0))
                store(normals, (0, entry), where(free, zero, 1.0))
                store(gradients, (block, entry), where(free, slope, 0.0))

        stalled = absolute(value - reached) < tolerance
        if begins:
            accepted = zero < 1
            step, stalls = where(stalled, step, 1.0), where(stalled, stalls, 0.0)
        else:
            active = (stalls < patience) & (absolute(value) < math.inf)
            accepted = active & finite & ~(reached > value - armijo * at_least(-load(state, (block, PROMISE)), 0.0))
            sy = yy = ss = zero
            for entry in range(size):
                s = load(trials, (block, entry)) - load(own, (POINT, entry))
                y = load(gradients, (block, entry)) - load(own, (GRADIENT, entry))
                store(own, (PAIRS + 2 * newest, entry), s)
                store(own, (PAIRS + 2 * newest + 1, entry), y)
                sy, yy, ss = sy + s * y, yy + y * y * coordinates[2, entry], ss + s * s * coordinates[3, entry]
            convex = active & finite & (sy > least_cosine * sqrt(yy * ss) + least_sy)
            curvature = load(state, (block, CURVATURE))
            store(state, (block, RHO + newest), where(convex, 1 / sy, 0.0))
            curvature = where(accepted, curvature * curvature_growth, curvature)
            store(state, (block, CURVATURE), where(convex, sy / yy, curvature))
            stalls = where(active, where(stalled | (step < least_step), stalls + 1, 0.0), stalls)
            step = where(accepted, -at_least(-step_growth * step, -1.0), where(active, step * step_shrink, step))
        value = where(accepted, reached, value)
        store(state, (block, VALUE), value)
        store(state, (block, SIZE), step)
        store(state, (block, STALLS), stalls)
        for entry in range(size):
            gradient = where(accepted, load(gradients, (block, entry)), load(own, (GRADIENT, entry)))
            store(own, (POINT, entry), where(accepted, load(trials, (block, entry)), load(own, (POINT, entry))))
            store(own, (NORMALS, entry), where(accepted, load(normals, (0, entry)), load(own, (NORMALS, entry))))
            store(own, (GRADIENT, entry), gradient)
            store(direction, (0, entry), -gradient)

        # The two-loop recursion. A pair with rho = 0 drops out.
        for age in range(history):
            pair = (newest - age) % history
            alpha = load(state, (block, RHO + pair)) * _inner(own, PAIRS + 2 * pair, direction, 0)
            store(alphas, (0, pair), alpha)
            for entry in range(size):
                y = load(own, (PAIRS + 2 * pair + 1, entry))
                store(direction, (0, entry), load(direction, (0, entry)) - alpha * y)
        for entry in range(size):
            inverse_hessian = load(state, (block, CURVATURE)) * coordinates[2, entry]
            store(direction, (0, entry), load(direction, (0, entry)) * inverse_hessian)
        for age in range(history - 1, -1, -1):
            pair = (newest - age) % history
            beta = load(state, (block, RHO + pair)) * _inner(own, PAIRS + 2 * pair + 1, direction, 0)
            alpha = load(alphas, (0, pair)) - beta
            for entry in range(size):
                store(direction, (0, entry), load(direction, (0, entry)) + alpha * load(own, (PAIRS + 2 * pair, entry)))

        for segment in range(len(segments)):
            kind, start, stop = segments[segment, 0], segments[segment, 1], segments[segment, 2]
            for entry in range(start, stop if kind == CAPS else 0, 3):
                normal, move = load_vector(own, NORMALS, entry), load_vector(direction, 0, entry)
                store_vector(direction, 0, entry, plus(move, -dot(normal, move), normal))
            for entry in range(start, stop if kind == BOX else 0):
                store(direction, (0, entry), load(direction, (0, entry)) * (1 - load(own, (NORMALS, entry))))
        longest = zero + max_step
        change = _inner(own, GRADIENT, direction, 0)
        for entry in range(size):
            length = absolute(load(direction, (0, entry)))
            longest = where(length > longest, length, longest)
        moves = (stalls < patience) & (absolute(value + change) < math.inf)
        factor = step * max_step / longest
        store(state, (block, PROMISE), change * factor)
        for entry in range(size):
            store(direction, (0, entry), where(moves, load(direction, (0, entry)) * factor, 0.0))
            store(trials, (block, entry), load(own, (POINT, entry)) + load(direction, (0, entry)))

        # Back onto the manifolds.
        for segment in range(len(segments)):
            kind, start, stop = segments[segment, 0], segments[segment, 1], segments[segment, 2]
            for entry in range(start, stop if kind == ROTATIONS else 0, 9):
                turn = _body_turn(own, POINT, direction, 0, entry)
                half = 0.5 * sqrt(dot(turn, turn) + 1e-30)
                cosine, sine = cos_sin(half * (0.5 / math.pi))
                sinc = sine / half
                # Rodrigues' formula on the first two rows. Gram-Schmidt then keeps rounding from adding up.
                x, g = load_vector(own, POINT, entry), load_vector(own, POINT, entry + 3)
                x = plus(plus(x, sinc * cosine, cross(x, turn)), 0.5 * sinc * sinc, cross(cross(x, turn), turn))
                g = plus(plus(g, sinc * cosine, cross(g, turn)), 0.5 * sinc * sinc, cross(cross(g, turn), turn))
                x = times(1.5 - 0.5 * dot(x, x), x)
                g = plus(times(1.5 - 0.5 * dot(g, g), g), -dot(x, g), x)
                store_vector(trials, block, entry, x)
                store_vector(trials, block, entry + 3, g)
                store_vector(trials, block, entry + 6, cross(x, g))
            for entry in range(start, stop if kind == CAPS else 0, 3):
                x = load_vector(trials, block, entry)
                across = x[0] * x[0] + x[1] * x[1] + 1e-30
                inside = ~(x[2] < 0) & ~(across * coordinates[1, entry] ** 2 > x[2] * x[2] * coordinates[0, entry] ** 2)
                length = sqrt(where(inside, across + x[2] * x[2], across))
                scale = where(inside, zero + 1, coordinates[0, entry]) / length
                height = where(inside, x[2] * scale, coordinates[1, entry])
                store_vector(trials, block, entry, (x[0] * scale, x[1] * scale, height))
            for entry in range(start, stop if kind == BOX else 0):
                place = at_least(load(trials, (block, entry)), coordinates[0, entry])
                store(trials, (block, entry), -at_least(-place, -coordinates[1, entry]))
