"""Optimize the pose, boresights and beamformers of rotatable antenna arrays.

The public API is `__all__` here and in `manifolds`, `model`, `optim`, `io` and `two_user`. Other modules are internal.
In shapes, D counts the drops, K the users, M the elements, N the subcarriers and S the designs; see docs/model.md.
"""

import importlib
from typing import TYPE_CHECKING, Any

from torchra import forks  # noqa: F401
from torchra.errors import InputError, InputWarning
from torchra.version import VERSION

if TYPE_CHECKING:
    from torchra import io, manifolds, model, optim, two_user
    from torchra.engine.problems import make_problem, optimize
    from torchra.experiments.check import check
    from torchra.experiments.compare import compare
    from torchra.experiments.evaluate import evaluate
    from torchra.experiments.solve import solve
    from torchra.experiments.sweep import sweep
    from torchra.formulations.formulation import Formulation
    from torchra.io.scenarios.scenario import load_scenario
    from torchra.methods.beamform import beamform
    from torchra.methods.method import Method
    from torchra.methods.problem import Problem
    from torchra.model.channels.channel import Channel
    from torchra.model.geometry.variable import Variable
    from torchra.model.scenario import Scenario
    from torchra.model.solution import Progress, Solution
    from torchra.report.results import Results

__version__ = VERSION
__all__ = [
    "Channel",
    "Formulation",
    "InputError",
    "InputWarning",
    "Method",
    "Problem",
    "Progress",
    "Results",
    "Scenario",
    "Solution",
    "Variable",
    "beamform",
    "check",
    "compare",
    "evaluate",
    "io",
    "load_scenario",
    "make_problem",
    "manifolds",
    "model",
    "optim",
    "optimize",
    "solve",
    "sweep",
    "two_user",
]

# Imported on first use, so that `torchra --help` does not wait for torch.
_HOMES = {
    "Channel": "model.channels.channel",
    "Formulation": "formulations.formulation",
    "Method": "methods.method",
    "Problem": "methods.problem",
    "Progress": "model.solution",
    "Results": "report.results",
    "Scenario": "model.scenario",
    "Solution": "model.solution",
    "Variable": "model.geometry.variable",
    "beamform": "methods.beamform",
    "check": "experiments.check",
    "compare": "experiments.compare",
    "evaluate": "experiments.evaluate",
    "load_scenario": "io.scenarios.scenario",
    "make_problem": "engine.problems",
    "optimize": "engine.problems",
    "solve": "experiments.solve",
    "sweep": "experiments.sweep",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"torchra.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"torchra.{name}")
    raise AttributeError(f"module 'torchra' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
