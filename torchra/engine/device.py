"""Choosing where a solve runs."""

import torch

from torchra.accelerator.backend import kernels_can_run
from torchra.errors import require
from torchra.model.arguments import available_device
from torchra.model.scenario import Scenario

# A pass on a GPU launches about 250 kernels, whatever their size. Below this many terms in all drops, which
# is about 800 drops of the paper's setting, the CPU is expected to finish first.
_LEAST_GPU_TERMS = 1 << 16


def names_gpu(device: torch.device | str) -> bool:
    return str(device).startswith("cuda")


def wants_gpu(device: torch.device | str, backend: str, method: object, scenario: Scenario) -> bool:
    """Whether `device` names a GPU, or is "auto" and would take one for `scenario` on this machine."""
    if device != "auto":
        return names_gpu(device)
    if backend == "compiled" or len(scenario) * scenario.terms < _LEAST_GPU_TERMS or not torch.cuda.is_available():
        return False
    # One solve of search is about 11,000 launches on a GPU, and no gain over its CPU kernels has been measured.
    is_compiled_search = method == "search" and backend == "auto" and kernels_can_run()
    return not is_compiled_search


def resolve_device(device: torch.device | str, backend: str, method: object, scenario: Scenario) -> torch.device:
    if device == "auto":
        return torch.device("cuda" if wants_gpu(device, backend, method, scenario) else "cpu")
    return named_device(device)


def named_device(device: torch.device | str) -> torch.device:
    kind, colon, index = str(device).partition(":")
    require(
        kind in ("cpu", "cuda") and (index.isdecimal() or not colon),
        f"unknown device '{device}'; use auto, cpu, cuda or cuda:N",
    )
    return available_device(device)
