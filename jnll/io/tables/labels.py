"""Columns of labels, as the codes of categories, and the inputs that apply only to some of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jnll.data.categories import Labels, Levels, encoded, labels_in, pads_numbers
from jnll.data.conditions import Conditions, filled, inferred
from jnll.io.tables.roles import Roles
from jnll.io.tables.table import Table

LOOKED_AT, MOST_LEVELS = 1000, 30  # rows and labels, for a column to look like a category


def with_codes(table: Table, levels: Mapping[int, Labels]) -> Table:
    """The table with each label of these columns replaced by its code."""
    if not levels:
        return table
    values = table.values.copy()
    for column, labels in levels.items():
        values[:, column] = encoded(table.typed(column), labels, table.labels[column])
    is_text = table.is_text & ~np.isin(range(table.width), list(levels))
    return replace(table, values=values, is_text=is_text)


def evident_categories(table: Table, roles: Roles, is_listed: bool) -> list[int]:
    """The inputs whose numbers are padded unevenly, and any text that says where another input applies."""
    head = np.nan_to_num(table.values[:LOOKED_AT])
    is_few_and_whole = [j for j in roles.inputs if not np.any(head[:, j] % 1) and len(set(head[:, j])) <= MOST_LEVELS]
    found = [j for j in is_few_and_whole if pads_numbers(table.typed(j, LOOKED_AT))]
    if is_listed or not np.isnan(table.values[:, roles.inputs]).any():
        return found
    for j in _unused_text(table, roles.inputs):
        if len(labels := labels_in(table.typed(j))) <= MOST_LEVELS:
            levels = (*[()] * len(roles.inputs), labels)
            conditions = conditions_in(
                with_codes(table, {j: labels}), roles._replace(inputs=[*roles.inputs, j]), levels
            )
            if any(one.on == len(roles.inputs) for one in conditions):
                found.append(j)
    return found


def conditions_in(table: Table, roles: Roles, levels: Levels) -> Conditions:
    """Where each input applies, judged by the runs that have an output, since a failed one may lack anything."""
    has_output = np.isfinite(table.values[:, list(roles.targets)]).any(axis=1)
    return inferred(table.values[np.ix_(has_output, roles.inputs)], levels)


def with_fillers(table: Table, inputs: Sequence[int], conditions: Conditions, levels: Levels) -> Table:
    """The table with a fixed value wherever one of these inputs does not apply."""
    if not conditions:
        return table
    values = table.values.copy()
    values[:, inputs] = filled(values[:, inputs], conditions, levels)
    return replace(table, values=values, is_text=table.is_text & np.isnan(values))


def category_warnings(table: Table, used: Sequence[int]) -> list[str]:
    """A warning for each column of text that is left out, though its few labels each come several times."""
    found = []
    for j in _unused_text(table, used):
        cells, name = [cell for cell in table.typed(j, LOOKED_AT) if cell], table.labels[j]
        if 1 < len(set(cells)) <= min(MOST_LEVELS, len(cells) / 3):
            found.append(f"{name} is text, and is left out. If it is an input, add --categories {name}.")
    return found


def holds_labels(table: Table, column: int) -> bool:
    """Whether a column of text repeats itself. Numbers with units, or formulas, do not."""
    cells = table.typed(column, LOOKED_AT)
    return len(set(cells)) <= 0.75 * len(cells)


def _unused_text(table: Table, used: Sequence[int]) -> list[int]:
    return [j for j in table.unreadable if j not in used and table.is_text_column(j)]
