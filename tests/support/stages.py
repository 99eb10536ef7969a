"""Problems and rounds for the tests of the kernels."""

from torchra.engine.plan import make_plan
from torchra.methods.multistart.lagrangian import first_lagrangian
from torchra.methods.multistart.loss import BatchedLoss
from torchra.methods.multistart.rounds import Round, Stage
from torchra.methods.ranking import value_scale
from torchra.model.batch import first_order


def problem_of(scenario, backend, **arguments):
    return make_plan(scenario, backend=backend, device="cpu", **arguments).problem(scenario)


def stage_of(problem, passes=1):
    starts, scale = problem.sample(7), value_scale(problem)
    loss = BatchedLoss(
        problem, first_order(problem.batch), problem.formulation, starts, scale, 10.0, first_lagrangian(problem, 7)
    )
    return Stage(problem, loss, [Round(7, passes)], 0, None)
