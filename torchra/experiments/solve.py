"""`torchra.solve`."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchra.engine.execute import execute
from torchra.engine.plan import make_plan
from torchra.errors import require
from torchra.io.figure_formats import figure_formats
from torchra.model.scenario import Scenario
from torchra.model.solution import Observer, Solution


def solve(
    scenario: Scenario,
    method: Any = "search",
    scheme: str | Collection[str] = "joint",
    *,
    share: str | Collection[str] | None = None,
    objective: str | Callable[..., Tensor] = "wsr",
    precoder: str = "optimal",
    formulation: Any = None,
    effort: float = 1.0,
    seed: int = 0,
    device: torch.device | str = "auto",
    dtype: torch.dtype | str = "float64",
    backend: str = "auto",
    chunk_drops: int | None = None,
    options: Mapping[str, Any] | None = None,
    observer: Observer | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    figures: str | Sequence[str] | None = None,
) -> Solution:
    """Chooses the geometry and the beamformers of every drop.

    Args:
        scenario: The drops, from `load_scenario`.
        method: "search", "ao" (the paper's Algorithm 3), "adam", "two-user" (the paper's section III), "pso",
            "random", "rounding", "exhaustive", or your own: a `Method`, a function of the `Problem`, or "module:Name".
        scheme: What may move: "joint" (all), "pose", "boresight", "fixed", "isotropic" (fixed, with p = 0), or a set
            of the variables' names.
        share: What has one value for all drops: "pose", "geometry" (all that moves), or a set of names.
        objective: "wsr", "proportional", "max-min", "capacity", "secrecy", "least-power", or a differentiable,
            increasing function from rates (..., K) in bit/s/Hz to values (...).
        precoder: "optimal", or "zf", "rzf" or "mrt" with equal powers. The geometry is optimized for it.
        formulation: Your own `Formulation`, in place of an objective.
        effort: Scales the work; 1 is the usual amount.
        seed: Fixes the random starts.
        device: "cpu", "cuda", "cuda:N", or "auto", which takes a GPU if there is one and the job is large.
            It keeps "search" on the CPU if that can use the kernels.
        dtype: The precision of the optimization. The result is made feasible, and rated, in float64.
        backend: "compiled" for the CPU kernels, "torch", or "auto", which takes the kernels where it can.
        chunk_drops: The most drops that are solved at once; by default as many as suit the device's memory.
        options: Constants of the method, as `torchra solve --help` lists them.
        observer: Is called with a `Progress` for each round of ao, every third pass of search and every 25 steps of
            adam. If it returns True, the solve stops.
        out: A folder for the run, its picture and its TensorBoard log.
        force: Whether to replace a finished run in `out`.
        figures: The format of the figures in `out`: "png", which is the default, "pdf", "svg", or a list.

    Returns:
        The geometry, the beamformers and the rates of every drop.

    Examples:
        >>> scenario = torchra.load_scenario({"random": {"drops": 2}})
        >>> solution = torchra.solve(scenario)
        >>> solution.pose.shape, solution.rates.shape
        (torch.Size([2, 3, 3]), torch.Size([2, 6]))
    """
    require(out is not None or not force, "force replaces a run in the folder `out`; give that too")
    formats = figure_formats(figures, has_folder=out is not None)
    plan = make_plan(
        scenario,
        method,
        scheme,
        share=share,
        objective=objective,
        precoder=precoder,
        formulation=formulation,
        effort=effort,
        seed=seed,
        device=device,
        dtype=dtype,
        backend=backend,
        chunk_drops=chunk_drops,
        options=options,
    )
    if out is None:
        return execute(scenario, plan, observer)
    # A solve that writes nothing need not wait for matplotlib and TensorBoard.
    from torchra.experiments.logged import solve_into_folder

    return solve_into_folder(scenario, plan, Path(out), force=force, mat=False, formats=formats, observer=observer)
