"""Cutting work into pieces of bounded size."""

import torch

_CPU_TERMS = 1 << 18  # What a CPU's cache holds.
_GPU_TERMS = 1 << 23  # What keeps a GPU busy.
# Autograd keeps about 32 float64 numbers for each term of a polarized channel.
_BYTES_PER_TERM = 256
_CPU_BUDGET = 1 << 29
# The channel's terms and the optimizer's state each get this share. The rest is for copies and for fragmentation.
_SHARE_OF_FREE_MEMORY = 0.25


def memory_budget(device: torch.device) -> int:
    """The bytes that the channel's terms may take, and the optimizer's state as well."""
    if device.type == "cpu":
        return _CPU_BUDGET
    # The driver counts as used what torch has freed and keeps for later.
    kept = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return int(_SHARE_OF_FREE_MEMORY * (torch.cuda.mem_get_info(device)[0] + kept))


def chunk_terms(device: torch.device) -> int:
    """How many channel terms are worked on at once."""
    return _CPU_TERMS if device.type == "cpu" else max(1, min(_GPU_TERMS, memory_budget(device) // _BYTES_PER_TERM))


def even_slices(length: int, most: int) -> list[slice]:
    """The fewest slices of at most `most` (and at least 1) that cover `length`, in nearly equal sizes."""
    count = -(-length // max(1, most))
    return [slice(index * length // count, (index + 1) * length // count) for index in range(count)]
