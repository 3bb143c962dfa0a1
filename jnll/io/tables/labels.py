"""Columns of labels, as the codes of categories."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jnll.data.categories import Labels, encoded
from jnll.io.tables.table import Table

LOOKED_AT, MOST_LEVELS = 1000, 30  # rows and labels, for a column to look like a category


def with_codes(table: Table, levels: Mapping[int, Labels]) -> Table:
    if not levels:
        return table
    values = table.values.copy()
    for column, labels in levels.items():
        values[:, column] = encoded(table.typed(column), labels, table.labels[column])
    is_text = None if table.is_text is None else table.is_text & ~np.isin(range(values.shape[1]), list(levels))
    return replace(table, values=values, is_text=is_text)


def category_warnings(table: Table, used: Sequence[int]) -> list[str]:
    """For each column of text that is left out, though its few labels each come several times."""
    found = []
    for j in (j for j in table.unreadable if j not in used and table.is_text_column(j)):
        cells, name = [cell for cell in table.typed(j, LOOKED_AT) if cell], table.labels[j]
        if 1 < len(set(cells)) <= min(MOST_LEVELS, len(cells) / 3):
            found.append(f"{name} is text, and is left out. If it is an input, add --categories {name}.")
    return found


def holds_labels(table: Table, column: int) -> bool:
    """Whether a column of text repeats itself. Numbers with units, or formulas, do not."""
    cells = table.typed(column, LOOKED_AT)
    return len(set(cells)) <= 0.75 * len(cells)
