"""The part of a table that is for one frequency, which a column, a block's title or a column's name may state."""

import re

import numpy as np

from torchra.io.patterns.numbers import in_hertz, split_frequency
from torchra.io.patterns.samples import nearest_frequency
from torchra.io.patterns.table import Table, letters


def one_frequency(table: Table, wanted: float | None) -> tuple[Table, float | None]:
    """The rows and columns for the frequency that is nearest to `wanted`, and that frequency if it is stated."""
    by_row = _row_frequencies(table)
    of_rows = nearest_frequency(table.path, np.unique(by_row), wanted)
    table = table.rows(by_row == of_rows)

    splits = [split_frequency(name) for name in table.names]
    by_column = np.array([frequency for frequency, _ in splits])
    offered = np.unique(by_column[by_column > 0])
    of_columns = nearest_frequency(table.path, offered, wanted) if len(offered) else 0
    kept = np.flatnonzero((by_column == 0) | (by_column == of_columns))
    # A column that is named by its frequency alone holds the gain.
    names = [rest if letters(rest) or not frequency else "gain" for frequency, rest in splits]
    table = table._replace(names=[names[column] for column in kept], values=table.values[:, kept])
    return table, float((of_columns or of_rows) if len(offered) > 1 else (of_rows or of_columns)) or None


def _row_frequencies(table: Table) -> np.ndarray:
    column = table.find(r"f(req(uency)?)?([kmg]?hz)?")
    if column is None:
        return table.frequencies
    values = table.values[:, column]
    if values.min() < 0:
        raise table.error("the frequency is negative; correct it", values.argmin())
    unit = re.search(r"[kmg]?hz", letters(table.names[column]))
    largest = values.max() or 1
    return values * (in_hertz(largest, unit[0] if unit else None) / largest)
