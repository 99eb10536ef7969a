"""Kernels that move numbers into lanes, out of them, and between them."""

from torchra.kernels.lanes import Entries, Table, after, gather, scatter, zero_like
from torchra.kernels.steps import kernel


@kernel
def load_rows(table: Table, rows: Table, row_stride: int, entry_stride: int, count: int, target: Entries) -> None:
    """Each lane gets `count` entries of its row of the `table`."""
    for entry in range(count):
        target[entry] = gather(after(table, entry * entry_stride), rows, row_stride, target)


@kernel
def store_rows(table: Table, rows: Table, row_stride: int, count: int, source: Entries) -> None:
    for entry in range(count):
        scatter(after(table, entry), rows, row_stride, source[entry])


@kernel
def copy(count: int, source: Entries, target: Entries) -> None:
    for entry in range(count):
        target[entry] = source[entry]


@kernel
def clear(count: int, target: Entries) -> None:
    for entry in range(count):
        target[entry] = zero_like(target)
