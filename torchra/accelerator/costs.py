"""Where the kernels are faster than torch. A block costs the same for one row as for 16."""

from torchra.kernels.lanes import WIDTH
from torchra.model.batch import Batch, drop_size

# With this many terms in idle lanes, torch is faster.
_MOST_IDLE_TERMS = 60_000
# Beyond this many products for each row in use, LAPACK and BLAS are faster.
_MOST_PRODUCTS = 500_000


def channel_is_faster(rows: int, batch: Batch) -> bool:
    return rows >= WIDTH // 4 or WIDTH * drop_size(batch) <= _MOST_IDLE_TERMS


def rates_are_faster(rows: int, users: int, elements: int) -> bool:
    return users * users * max(users, elements) <= _MOST_PRODUCTS * min(rows, WIDTH)
