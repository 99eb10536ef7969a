# The public names. `__init__.py` reads this list, and imports each name at its first use.

from . import io as io, manifolds as manifolds, model as model, optim as optim, two_user as two_user
from .engine.problems import make_problem as make_problem, optimize as optimize
from .errors import InputError as InputError, InputWarning as InputWarning
from .experiments.check import check as check
from .experiments.compare import compare as compare
from .experiments.evaluate import evaluate as evaluate
from .experiments.solve import solve as solve
from .experiments.sweep import sweep as sweep
from .formulations.formulation import Formulation as Formulation
from .formulations.general import GeneralFormulation as GeneralFormulation
from .io.scenarios.scenario import load_scenario as load_scenario
from .methods.beamform import beamform as beamform
from .methods.method import Method as Method
from .methods.problem import Problem as Problem
from .model.channels.channel import Channel as Channel
from .model.geometry.discrete import DiscreteVariable as DiscreteVariable
from .model.geometry.variable import Variable as Variable
from .model.scenario import Scenario as Scenario
from .model.solution import Progress as Progress, Solution as Solution
from .report.results import Results as Results

__version__: str
