"""Particle swarm optimization (Kennedy and Eberhart, 1995) on the variables' manifolds. It uses no gradient.

With shared variables, swarms over those take turns with swarms over each drop's own, and the iterations are divided
among them.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchra.methods.feasible_fit import feasible_fit
from torchra.methods.fits import Fit, Solver
from torchra.methods.method import Method
from torchra.methods.problem import Problem, scaled
from torchra.methods.ranking import comparable_values
from torchra.model.geometry.discrete import nearest_choices
from torchra.model.geometry.variable import DesignValues
from torchra.optim.base import per_row
from torchra.options import SwarmOptions

_ITERATIONS_PER_REPORT = 5
# Each turn has one swarm over what the drops share, and one over each drop's own variables.
_SHARED_TURNS = 4


@dataclass(frozen=True)
class ParticleSwarm(Method):
    """v <- inertia v + cognitive u (own best - x) + social u' (swarm's best - x), and then x <- retract(x, v).

    u and u' are uniform in every coordinate. A feasible point beats any other, and of two others the nearer wins.
    """

    options: SwarmOptions

    @torch.no_grad()
    def __call__(self, problem: Problem) -> DesignValues:
        return feasible_fit(problem, Solver(self._search, self._search)).design

    def _search(self, problem: Problem, start: DesignValues | None) -> Fit:
        best = {name: values.to(problem.dtype) for name, values in (start or problem.aimed()).items()}
        own = [name for name in problem.variables if name not in problem.shared]
        shared = [name for name in problem.variables if name in problem.shared]
        blocks = [names for names in ([own, shared] * _SHARED_TURNS + [own] if shared else [own]) if names]
        problem.report(best)
        for number, names in enumerate(blocks):
            best = self._swarm(problem, best, names, number, len(blocks))
        return Fit(best, torch.zeros_like(problem.batch.drop_numbers, dtype=torch.bool))

    def population(self, effort: float) -> float:
        return self.options.particles

    def _swarm(self, problem: Problem, best: DesignValues, names: list[str], turn: int, turns: int) -> DesignValues:
        """`best`, improved by one swarm over the variables `names`."""
        options = self.options
        rest = problem.holding({name: values for name, values in best.items() if name not in names})
        position = rest.sample(options.particles, stream=f"swarm {turn}")
        for name in names:
            position[name][0] = best[name]
        velocity = {name: torch.zeros_like(values) for name, values in position.items()}
        own_best = position
        own_value, own_violation = _fitness(rest, position)
        iterations = scaled(options.iterations / turns, problem.effort)
        first = problem.monitor.iteration
        generator = torch.Generator(own_value.device).manual_seed(_seed(problem, turn))
        for iteration in range(1, iterations + 1):
            leader = _leader(own_best, own_value, own_violation)
            moved = {}
            for name, x in position.items():
                manifold = problem.variables[name].manifold
                u = torch.rand(2, *x.shape, generator=generator, dtype=x.dtype, device=x.device)
                pull = options.cognitive * u[0] * (own_best[name] - x) + options.social * u[1] * (leader[name] - x)
                velocity[name] = manifold.proju(x, options.inertia * velocity[name] + pull)
                moved[name] = manifold.retr(x, velocity[name])
            position = moved
            # A particle flies between the choices of a discrete variable, and is rated at the nearest ones.
            rated = {name: nearest_choices(problem.variables[name], rest.batch, x) for name, x in position.items()}
            value, violation = _fitness(rest, rated)
            better = (violation < own_violation) | ((violation == own_violation) & (value > own_value))
            own_best = {name: torch.where(per_row(better, x), x, own_best[name]) for name, x in rated.items()}
            own_value = torch.where(better, value, own_value)
            own_violation = torch.where(better, violation, own_violation)
            if iteration % _ITERATIONS_PER_REPORT == 0 or iteration == iterations:
                best = best | _leader(own_best, own_value, own_violation)
                problem.report(best, (turn + iteration / iterations) / turns, first + iteration)
                if problem.interrupted:
                    break
        return best


def _seed(problem: Problem, turn: int) -> int:
    return int(problem.batch.take(0).to(torch.float64).uniform(seed=problem.seed, name=f"swarm {turn}") * 2**53)


def _fitness(problem: Problem, particles: DesignValues) -> tuple[Tensor, Tensor]:
    """Each particle's value and violation (S, D), or (S, 1) over all drops if they share a variable."""
    violation = problem.violation(particles, requirements=False)
    return comparable_values(problem, particles), violation.amax(1, keepdim=True) if problem.shared else violation


def _leader(points: DesignValues, value: Tensor, violation: Tensor) -> DesignValues:
    particle = torch.where(violation == violation.amin(0), value, -torch.inf).argmax(0)
    return {name: x[particle, torch.arange(len(particle), device=x.device)] for name, x in points.items()}
