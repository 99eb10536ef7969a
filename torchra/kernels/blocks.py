"""Rows in blocks of 16 lanes: the memory that their kernels use, and running those on all allowed cores."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from torchra.kernels.arguments import Pointer
from torchra.kernels.copying import load_rows, store_rows
from torchra.kernels.lanes import WIDTH
from torchra.kernels.steps import Schedule, Step, run_blocks
from torchra.model.chunks import even_slices

# Below this many operations, handing a part to another thread costs more than it saves.
_LEAST_WORK_PER_THREAD = 6_000_000
# In bytes: the size of an entry in float64, at a multiple of which LLVM expects it.
_ALIGNMENT = 128
_NAMES = {torch.float32: "float32", torch.float64: "float64", torch.int64: "int64"}


def table(values: Tensor) -> Pointer:
    """The first number of `values`."""
    return Pointer(_NAMES[values.dtype], values.element_size(), values.data_ptr(), 0, 0, values)


def integers(values: np.ndarray, by_block: bool = False) -> Pointer:
    """Whole numbers that all blocks share, or of which each block has one row."""
    values = np.ascontiguousarray(values, np.int64)
    return Pointer("int64", 8, values.ctypes.data, values[0].nbytes if by_block else 0, 0, values)


def as_matrix(values: Tensor) -> Tensor:
    """Real numbers (rows, entries), with the parts of a complex number side by side. It is a view where it can be."""
    if values.is_complex():
        values = torch.view_as_real(values.resolve_conj())
    elif not values.is_floating_point():
        values = values.double()
    return values.resolve_neg().reshape(values.shape[0], -1)


def _aligned(size: int) -> tuple[int, np.ndarray]:
    """The address of `size` new bytes, and their owner. NumPy asks for large pages, which are touched much faster."""
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    address = memory.ctypes.data
    return address + -address % _ALIGNMENT, memory


class Blocks:
    """The rows with the numbers in `order`, in the precision `real`. The last block repeats a row.

    Attributes:
        rows: (blocks, 16), the row in each lane.
        work: About how many operations one pass takes on one row. Whoever makes a costly step adds to it.
    """

    def __init__(self, order: np.ndarray, real: torch.dtype) -> None:
        self.rows = order[np.minimum(np.arange(-(-len(order) // WIDTH) * WIDTH), len(order) - 1)].reshape(-1, WIDTH)
        self.real = real
        self.work = 0
        self._count = len(order)
        self._kind = f"lanes of {_NAMES[real]}"
        self._entry_bytes = WIDTH * real.itemsize
        self._reserved_bytes = 0
        self._work_spaces: list[tuple[int, np.ndarray]] = []
        self._row_numbers = {self._count: integers(self.rows, by_block=True)}

    def __len__(self) -> int:
        return len(self.rows)

    def reserve(self, entries: int) -> Pointer:
        """Entries in the work space, which a thread uses for each of its blocks in turn."""
        pointer = Pointer(self._kind, self._entry_bytes, self._reserved_bytes, 0, 1)
        self._reserved_bytes += entries * self._entry_bytes
        self._work_spaces = []
        return pointer

    def keep(self, entries: int) -> Pointer:
        """Entries of which each block has its own, so that they last from one run to the next."""
        address, memory = _aligned(len(self) * entries * self._entry_bytes)
        return Pointer(self._kind, self._entry_bytes, address, entries * self._entry_bytes, 0, memory)

    def load(self, values: Tensor, target: Pointer) -> Step:
        """Row r reads row r % R of `values` (R, ...). So D drops serve all their starts, and one row serves all."""
        matrix = as_matrix(values)
        count, entries = matrix.shape
        if count not in self._row_numbers:
            self._row_numbers[count] = integers(self.rows % count, by_block=True)
        return load_rows(table(matrix), self._row_numbers[count], *matrix.stride(), entries, target)

    def store(self, source: Pointer, values: Tensor) -> Step:
        """Fills the contiguous, real tensor `values`, whose first axes count the rows."""
        assert values.is_contiguous()
        entries = values.numel() // self._count
        return store_rows(table(values), self._row_numbers[self._count], entries, entries, source)

    def take(self, other: "Blocks", source: Pointer, rows: Tensor, entries: int, target: Pointer) -> Step:
        """Each row reads `entries` of one of the `rows` that some `other` blocks have kept."""
        size = other.real.itemsize
        offsets = np.empty(other._count, np.int64)
        offsets[other.rows] = np.arange(len(other))[:, None] * (source.block_bytes // size) + np.arange(WIDTH)
        numbers = Pointer(_NAMES[other.real], size, source.address, 0, 0, source.owner)
        chosen = integers(offsets[rows.numpy().ravel()[self.rows]], by_block=True)
        return load_rows(numbers, chosen, 1, WIDTH, entries, target)

    def run(self, schedule: Schedule, only: slice | None = None) -> None:
        """On all blocks, or `only` on some. The numbers do not depend on the number of threads."""
        worthwhile = self.rows.size * self.work * schedule.passes // _LEAST_WORK_PER_THREAD
        threads = max(1, min(torch.get_num_threads(), len(self), worthwhile))
        parts = [only] if only else even_slices(len(self), -(-len(self) // threads))
        while len(self._work_spaces) < len(parts):
            self._work_spaces.append(_aligned(self._reserved_bytes))
        own, *others = [(schedule, part, self._work_spaces[number][0]) for number, part in enumerate(parts)]
        running = [_pool(os.getpid()).submit(self._run_part, *arguments) for arguments in others]
        self._run_part(*own)
        for future in running:
            future.result()

    def _run_part(self, schedule: Schedule, blocks: slice, work_space: int) -> None:
        """As a method, it keeps the work space alive, even if the caller has left at Ctrl-C."""
        run_blocks(schedule, blocks, work_space)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), "torchra")
