"""Working on many designs per drop in bounded memory."""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchra.accelerator.backend import least_drops, working_size
from torchra.model.batch import Batch, drop_size
from torchra.model.chunks import chunk_terms, even_slices, memory_budget
from torchra.model.geometry.variable import DesignValues, Variable

# A problem fills at most 1 / _TILE_SHARE of a tile with one design per drop, and about this many tiles with all.
_TILE_SHARE, _TILES_PER_PASS = 4, 6
# For one coordinate of one design: L-BFGS holds about 30 vectors with its history, and a hard problem gets twice
# the usual starts, in float32.
_STATE_BYTES = 30 * 8


def tile_rows(batch: Batch) -> int:
    """How many designs are worked on at once."""
    return max(1, chunk_terms(batch.weights.device) // working_size(batch))


def map_rows(
    function: Callable[[Batch, DesignValues], DesignValues], batch: Batch, designs: Mapping[str, Tensor], count: int
) -> DesignValues:
    """The results (count, D, ...) of `function`, which takes one design per row, for `designs` (count or 1, D or 1)."""
    drops = len(batch)
    whole = {name: values.expand(count, drops, *values.shape[2:]) for name, values in designs.items()}
    if count == 1 and drops <= tile_rows(batch):
        return {name: x[None] for name, x in function(batch, {name: x[0] for name, x in whole.items()}).items()}
    pieces = []
    for tile in even_slices(count * drops, tile_rows(batch)):
        rows = torch.arange(tile.start, tile.stop, device=batch.weights.device)
        design, drop = rows // drops, rows % drops
        pieces.append(function(batch.take(drop), {name: values[design, drop] for name, values in whole.items()}))
    return {name: torch.cat([piece[name] for piece in pieces]).unflatten(0, (count, drops)) for name in pieces[0]}


def chunk_drops(batch: Batch, variables: Mapping[str, Variable], population: float, device: torch.device) -> int:
    """How many drops like those of `batch` make one problem, for a method with `population` designs per drop."""
    by_terms = chunk_terms(device) / max(_TILE_SHARE, population / _TILES_PER_PASS) // drop_size(batch)
    by_terms = max(by_terms, least_drops(batch))
    coordinates = max(1, sum(math.prod(variable.shape) for variable in variables.values()))
    return max(1, int(min(by_terms, memory_budget(device) // (_STATE_BYTES * coordinates * population))))
