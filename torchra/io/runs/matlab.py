"""The file `solution.mat` for MATLAB and Octave. examples/recompute_rates.m describes its variables."""

import itertools
import math
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchra.errors import InputError, InputWarning, require
from torchra.model.batch import Batch, link_rates
from torchra.model.beamforming.cancellation import cancelled_rates
from torchra.model.scenario import Scenario
from torchra.model.solution import Solution

# MATLAB's limit of 2 GiB also counts a variable's name and shape.
_MAX_BYTES = 2**31 - 1024
# Marks a variable of ours whose usual name a user's variable has.
_PREFIX = "torchra_"
_MATLAB_NAME = re.compile(r"[A-Za-z]\w*", re.ASCII)
# In bit/s/Hz. It is above rounding, and below any digit that is reported.
_TOLERANCE = 1e-6


def check_matlab_size(scenario: Scenario) -> None:
    """Refuses a scenario whose largest variable would not fit the file."""
    batch = scenario[:1].batch()
    # The beamformers are no larger than the channel, since a receiver has no more streams than antennas.
    drop_bytes = {
        "channel": 16 * math.prod(batch.channel_shape),
        "the receivers' positions": 24 * scenario.users * scenario.terminal.antennas,
        **{name: 8 * math.prod(variable.shape) for name, variable in batch.variables.items()},
    }
    largest = max(drop_bytes, key=drop_bytes.__getitem__)
    size = len(scenario) * drop_bytes[largest]
    require(
        size <= _MAX_BYTES,
        f"a MATLAB variable holds under 2 GiB, but {largest} would take {size / 2**30:.1f} GiB; solve at most "
        f"{_MAX_BYTES // drop_bytes[largest]:,} drops, or leave out --mat",
    )


def matlab_variables(solution: Solution, arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """The `arrays` of `solution.npz`, and all that is needed to recompute the rates from them."""
    variables = _with_matlab_names(arrays)
    for name, values in (_problem_variables(solution) | _channel_variables(solution)).items():
        if name in variables:
            _warn(f"'{name}' is your own variable, so torchra's is named '{_PREFIX}{name}'")
            variables[_PREFIX + name] = values
        else:
            variables[name] = values
    return variables


def write_matlab(path: Path, variables: Mapping[str, Any]) -> None:
    import scipy.io

    scipy.io.savemat(path, variables, oned_as="column")


def _with_matlab_names(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """SciPy would leave out a name that starts with an underscore, and fail on a Greek one."""
    numbered = (f"variable_{number}" for number in itertools.count(1))
    free_names = (name for name in numbered if name not in arrays)
    variables = {}
    for name, values in arrays.items():
        if _MATLAB_NAME.fullmatch(name) and not name.startswith(_PREFIX):
            variables[name] = values
        else:
            free_name = next(free_names)
            _warn(f"the file cannot use the name '{name}', so your variable is named '{free_name}'")
            variables[free_name] = values
    return variables


def _problem_variables(solution: Solution) -> dict[str, Any]:
    """Counts and codes are doubles, because MATLAB rounds any product with an integer."""
    scenario = solution.scenario
    drops = scenario.drops
    return {
        "users_m": drops.users.numpy(),
        "roles": drops.roles.double().numpy(),
        "weights": (drops.weights * ~solution.left_out).numpy(),
        "noise_w": scenario.noise / scenario.band.subcarriers,
        "power_w": float(scenario.power),
        "frequencies_hz": (scenario.array.frequency + scenario.band.offsets).numpy(),
        "link": scenario.link.name,
        "subcarriers": float(scenario.band.subcarriers),
        "antennas": float(scenario.terminal.antennas),
        "streams": float(scenario.terminal.streams),
        "objective_label": solution.objective_label,
        "pose_deg": solution.pose_deg.numpy(),
        "boresights_deg": solution.boresights_deg.numpy(),
    }


def _channel_variables(solution: Solution) -> dict[str, Any]:
    """The "channel" `(D, [N,] K antennas, M)`, and the "rate_formula" that gives the solution's rates from it."""
    # With several antennas, the objective capacity takes only one user, so there is nothing to cancel.
    cancels = solution.settings["objective"] == "capacity" and solution.scenario.terminal.antennas == 1
    try:
        channel, rates = _channel_and_rates(solution, cancels)
    except (InputError, RuntimeError) as error:
        # A user's channel may run only on the device of its solve. That must not cost the solution.
        _warn(f"it has no channel, which could not be computed on the CPU: {error}")
        return {"rate_formula": "unknown"}
    formula = "successive" if cancels else "linear"
    difference = float((rates - solution.rates).abs().max())
    if not difference <= _TOLERANCE:
        formula = "unknown"
        _warn(
            f"its channel and beamformers give rates that differ from the solution's by up to {difference:.2g} "
            "bit/s/Hz, so rate_formula is 'unknown'. Either your formulation has its own rates, or the channel or "
            "the pattern is not the one that was solved"
        )
    return {"channel": channel.numpy(), "rate_formula": formula}


@torch.no_grad()
def _channel_and_rates(solution: Solution, cancels: bool) -> tuple[Tensor, Tensor]:
    """The channel `(D, [N,] K antennas, M)` of the solution's geometry, and the rates (D, K) in bit/s/Hz on it."""
    scenario = solution.scenario
    drop_shape = scenario[:1].batch().channel_shape[1:]
    channel = torch.empty(len(solution), *drop_shape, dtype=torch.complex128, device="cpu")
    rates = torch.empty_like(solution.rates)
    rate_function = _successive_rates if cancels else link_rates
    for chunk in scenario.chunks():
        rows = scenario.rows_of(chunk)
        batch = chunk.batch()
        geometry = {name: values[rows] for name, values in solution.geometry.items()}
        channel[rows] = batch.channel_of(geometry)
        rates[rows] = rate_function(batch, channel[rows], solution.beamformers[rows])
    return channel, rates


def _successive_rates(batch: Batch, channel: Tensor, beamformers: Tensor) -> Tensor:
    """(D, K) in bit/s/Hz, if only the streams after k interfere with user k."""
    left, right = batch.link.as_downlink(channel, beamformers)
    rates = cancelled_rates(left @ right / math.sqrt(batch.noise))
    return batch.band.mean(rates) * batch.has_role("user")


def _warn(message: str) -> None:
    warnings.warn(f"solution.mat: {message}", InputWarning, stacklevel=2)
