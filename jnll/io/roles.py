"""Which columns are the inputs, the target and the gradients. Where that is in doubt, the user is asked."""

import re
from typing import Any, NamedTuple

import numpy as np

from jnll.arrays import listing
from jnll.errors import InputError
from jnll.io.column_names import GENERIC_OUTPUTS, Gradient, key, named_gradients, pick
from jnll.io.table import Table

_COUNTER = re.compile(
    r"|unnamed\d+|indexlevel\d+|(run|case|sample|row|sim|simulation|job|trial|iter|iteration)?(id|index|idx|no|nr|num|number)?"
)
_NUMBER_WITH_UNIT = re.compile(r"[$€£(]? ?[+-]?\d[\d,.]*[.,]\d+ ?[^\d\s.,/:-]{0,6}")
OUTPUT_NAMES = (*GENERIC_OUTPUTS, "fx", "target", "output", "response", "objective", "qoi")


class Roles(NamedTuple):
    inputs: list[int]
    target: int
    gradients: dict[int, int]  # input column -> gradient column
    unnamed: bool


def find_roles(table: Table, inputs: Any, target: Any, gradients: Any) -> Roles:
    labels, usable = table.labels, usable_columns(table, strict=inputs is None)
    x, x_patterned = ([], []) if inputs is None else pick(inputs, labels, "--inputs")
    g, g_patterned = ([], []) if gradients in (None, False) else pick(gradients, labels, "--gradients")
    y = [] if target is None else pick(target, labels, "--target")[0]
    if len(y) > 1:
        raise InputError(f"--target matches several columns: {listing([labels[j] for j in y])}. Pick one.")

    unnamed = table.names is None or _only_counts([labels[j] for j in usable])
    numeric = [j for j in range(len(labels)) if not table.is_text_column(j)]
    named = {} if unnamed else named_gradients(labels, numeric)
    named = {j: of for j, of in named.items() if j not in y and (j not in x or j in x_patterned)}
    x = [j for j in x if j not in x_patterned or not (j in y or j in named or (j in g and j not in g_patterned))]
    g = [j for j in g if j not in g_patterned or j not in (*x, *y, *(i for of in named.values() for i in of))]
    if len({*x, *y, *g}) < len(x + y + g):
        raise InputError(
            f"{labels[max(x + y + g, key=(x + y + g).count)]} has two roles in --inputs, --target and --gradients."
        )

    free = [j for j in sorted({*usable, *(of.input for of in named.values())}) if j not in (*x, *y, *g, *named)]
    if unnamed:
        x, output, g = _by_position(free, x, y, g, gradients is not None)
        named = {}
    else:
        output = y[0] if y else _target(free, named, labels, g)
        free = [j for j in free if j != output and j not in {of.output for of in named.values()}]
        chosen = {j: of for j, of in named.items() if (j in g if g else of.output in (output, None))}
        if not g and any(of.output is None for of in chosen.values()):
            chosen = _without_doubt(chosen, output, labels)
        if gradients is None and not chosen:
            g = _trailing_gradients(free, x, output, labels)
        x = x or _inputs([j for j in free if j not in g], output, {of.input for of in chosen.values()}, labels)
        named = chosen
    if not x:
        raise InputError(f"No column is left for the inputs. The columns are {listing(labels, 60)}.")
    return Roles(x, output, {} if gradients is False else _pairs(x, output, g, named, labels), unnamed)


def usable_columns(table: Table, strict: bool = False) -> list[int]:
    """All but text, empty columns and run numbers. `strict` refuses text that looks like numbers with units."""
    usable: list[int] = []
    for j, values in enumerate(table.values.T):
        known = values[np.isfinite(values)]
        if table.is_text_column(j):
            line, cell = table.unreadable[j]
            if strict and _NUMBER_WITH_UNIT.fullmatch(cell):
                raise InputError(
                    f"{table.labels[j]} holds {cell!r} on {table.place} {line}, which is not a plain number. "
                    "Mend the column, set --decimal, or leave it out with --inputs."
                )
        elif len(known):
            counts = not usable and len(known) > 2 and known[0] in (0, 1) and np.all(np.diff(known) == 1)
            is_label = table.names is not None and _COUNTER.fullmatch(key(table.names[j])) and np.all(known % 1 == 0)
            usable += [] if counts or is_label else [j]
    return usable


def _only_counts(names: list[str]) -> bool:
    """Whether the header is like V1, V2, V3 or 0, 1, 2."""
    matches = [re.fullmatch(r"(\D*)(\d{1,9})", key(name)) for name in names]
    parts = [(match[1], int(match[2]) - i) for i, match in enumerate(matches) if match]
    return len(parts) == len(names) and len(set(parts)) == 1


def _by_position(
    free: list[int], x: list[int], y: list[int], g: list[int], g_given: bool
) -> tuple[list[int], int, list[int]]:
    """2n + 1 columns are x, f and the gradient. An even count is x and f."""
    if not y:
        if not free or (x and len(free) not in (1, len(x) + 1)):
            raise InputError(f"Which column is the output? Pick one of {listing([j + 1 for j in free])} with --target.")
        y = [free[0] if x else free[-1] if g_given or len(free) % 2 == 0 else free[len(free) // 2]]
    before, after = [j for j in free if j < y[0]], [j for j in free if j > y[0]]
    if not g_given and len(after) == len(x or before):
        return x or before, y[0], after
    if not x and before and after:
        raise InputError(
            f"Are the columns after column {y[0] + 1} inputs? Say which are with --inputs and --gradients."
        )
    return x or before + after, y[0], g


def _target(free: list[int], named: dict[int, Gradient], labels: list[str], given: list[int]) -> int:
    relevant = [of for j, of in named.items() if j in given or not given]
    paired = {of.input for of in named.values()}
    rest = [j for j in free if j not in paired and not _is_x(labels[j])]
    candidates = sorted({of.output for of in relevant if of.output is not None})
    if not candidates:
        is_coordinate = {"x", "y"} <= {key(label) for label in labels}  # as in x, y, z
        usual = [j for j in rest if key(labels[j]) in OUTPUT_NAMES and not (is_coordinate and key(labels[j]) == "y")]
        candidates = usual if len(usual) == 1 else rest or free
    if len(candidates) != 1:
        possible = listing([labels[j] for j in candidates], 60) or "none"
        raise InputError(f"Which column is the output? Possible targets: {possible}. Pick one with --target.")
    return candidates[0]


def _without_doubt(chosen: dict[int, Gradient], output: int, labels: list[str]) -> dict[int, Gradient]:
    """Gradients that name the target win over those that name no output."""
    if any(of.input == output for of in chosen.values()):
        raise InputError(
            f"The table has derivatives by {labels[output]}. If it is the target, set --inputs and --gradients."
        )
    return {j: of for j, of in chosen.items() if of.output == output} or chosen


def _trailing_gradients(free: list[int], x: list[int], output: int, labels: list[str]) -> list[int]:
    """One column per input after the target, under names that are alike but name no input."""
    after = [j for j in free if j > output]
    inputs = x or [j for j in free if j < output]
    alike = {key(labels[j])[:1] for j in after} in ({"d"}, {"g"}, {"s"})
    return after if len(after) == len(inputs) > 1 and alike else []


def _inputs(free: list[int], output: int, paired: set[int], labels: list[str]) -> list[int]:
    """A column is left out as another output only if it follows the target and all that are surely inputs."""
    sure = [j for j in free if j in paired or _is_x(labels[j])]
    if sure:
        later = [j for j in free if j > sure[-1]]
        left_out = [j for j in later if j > output > sure[-1]]
        doubtful = [j for j in later if j not in left_out and key(labels[output]) not in OUTPUT_NAMES]
    else:
        left_out, doubtful = [], [j for j in free if j > output > free[0]]
    if doubtful:
        names = listing([labels[j] for j in doubtful])
        raise InputError(f"Is each of {names} an input or another output? List the inputs with --inputs.")
    return [j for j in free if j not in left_out]


def _is_x(label: str) -> bool:
    return bool(re.fullmatch(r"x\d+", key(label)))


def _pairs(
    x: list[int], output: int, given: list[int], named: dict[int, Gradient], labels: list[str]
) -> dict[int, int]:
    """By name wherever the names say anything, and else by order."""
    if given and not named:
        if len(given) != len(x):
            raise InputError(f"There are {len(x)} inputs but {len(given)} gradients, and their names do not pair them.")
        return dict(zip(x, given, strict=True))
    pairs: dict[int, int] = {}
    for j in given or named:
        if j not in named:
            raise InputError(f"--gradients: the name {labels[j]} matches no input, though other gradients' names do.")
        of = named[j]
        if of.output is not None and of.output != output:
            raise InputError(f"--gradients: {labels[j]} belongs to {labels[of.output]}, not to {labels[output]}.")
        if of.input in pairs:
            both = f"{labels[pairs[of.input]]} and {labels[j]}"
            raise InputError(f"{both} both look like the gradient for {labels[of.input]}. Pick with --gradients.")
        pairs[of.input] = j
    return {j: pairs[j] for j in x if j in pairs}
