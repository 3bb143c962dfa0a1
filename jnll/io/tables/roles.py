"""Which columns are the inputs, the target and the gradients.

A flag settles a role. Otherwise names and places propose one, and the numbers check it. Where the two disagree,
or neither says enough, the user is asked.
"""

import re
from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import numpy as np

from jnll.data.arrays import listing
from jnll.data.names import GENERIC_OUTPUTS, Gradient, key, named_gradients
from jnll.errors import InputError
from jnll.io.tables.column_names import pick
from jnll.io.tables.evidence import follows, gradient_verdict
from jnll.io.tables.table import Table
from jnll.io.tables.usable import require_no_ids, usable_columns

OUTPUT_NAMES = (*GENERIC_OUTPUTS, "fx", "target", "output", "response", "objective", "qoi")
_SURE_OUTPUT = re.compile(r"(response(fn)?|objective|objfn|output|qoi|constraint|nln(in)?eqcon|leastsqterm)\d*")
MOST_TO_CHECK = 30  # of the last inputs, for whether they follow from the others


class Roles(NamedTuple):
    """The columns of a table that make its samples, by their indices."""

    inputs: list[int]
    targets: dict[int, dict[int, int]]  # each with its gradients: input column -> gradient column
    unnamed: bool  # the columns have no names, or only such as V1, V2, V3
    noise: Sequence[int]  # the standard error of each target


def find_roles(
    table: Table, inputs: Any, target: Any, gradients: Any, categories: Sequence[int] = (), noise: Sequence[int] = ()
) -> Roles:
    """The role of each column. `inputs`, `target` and `gradients` are the user's settings, as `read_table` takes them.

    `categories` and `noise` are the columns that are already known to hold labels and standard errors.
    """
    labels = table.labels
    usable = [j for j in usable_columns(table, strict=inputs is None, exempt=categories) if j not in noise]
    x, x_patterned = pick(inputs, labels, "--inputs", table.aliases)
    listed = gradients is not None and gradients is not False
    g, g_patterned = pick(gradients if listed else None, labels, "--gradients", table.aliases)
    y = table.columns(target, "--target")

    numeric = [j for j in range(table.width) if not table.is_text_column(j) and j not in noise]
    empty = [j for j in numeric if table.names and table.names[j] and np.isnan(table.values[:, j]).all()]
    unnamed = table.names is None or _only_counts(table.labels_of(sorted(usable + empty)))
    named = {} if unnamed else named_gradients(labels, numeric)
    named = {j: of for j, of in named.items() if j not in y and (j not in x or j in x_patterned)}
    x = [
        j
        for j in x
        if j not in x_patterned or not (j in y or j in named or j in noise or (j in g and j not in g_patterned))
    ]
    g = [j for j in g if j not in g_patterned or j not in (*x, *y, *(i for of in named.values() for i in of[:2]))]
    taken = x + y + g
    if len(set(taken)) < len(taken):
        raise InputError(f"{labels[max(taken, key=taken.count)]} has two roles in --inputs, --target and --gradients.")
    if both := set(noise) & {*x, *y, *categories}:
        raise InputError(f"{labels[min(both)]} is named by --noise, and as an input or a target too.")

    free = [j for j in sorted({*usable, *(of.input for of in named.values())}) if j not in taken and j not in named]
    listed_inputs = x
    free, x = ([j for j in some if j not in categories] for some in (free, x))
    if inputs is not None and y and not x:  # every listed input is a category, and no other column is wanted
        free = []
    if len(y) > 1:
        x = listed_inputs or _inputs_of_several(table, free, y, named, categories, unnamed)
        _require_inputs(x or categories, labels)
        return Roles(
            _with(x, categories), _pairs_of_several(x, y, g, named, gradients is False, labels), unnamed, noise
        )
    if unnamed:
        if not x and len(free) > 2:
            require_no_ids(table, free, y[0] if y else free[-1])
        x, output, g = _by_position(sorted(free + [j for j in empty if j not in y]), x, y, g, gradients is not None)
    else:
        output = y[0] if y else _target(free, empty, named, labels, g)
        free = [j for j in free if j != output and j not in {of.output for of in named.values()}]
        named = {j: of for j, of in named.items() if (j in g if g else of.output in (output, None))}
        if not g and any(of.output is None for of in named.values()):
            named = _without_doubt(named, output, labels)
        if gradients is None and not named:
            g = _trailing_gradients(free, x, output, labels)
        x = x or _inputs(table, [j for j in free if j not in g], output, {of.input for of in named.values()})
        if inputs is None and x:
            require_no_ids(table, x, output)
    _require_inputs(x or categories, labels)
    if gradients is False:
        pairs = {of.input: j for j, of in named.items() if of.input in x and inputs is None}
    else:
        pairs = _pairs(x, output, g, named, labels)
    if pairs and not listed:
        _require_gradients(table, x, output, pairs, named, unused=gradients is False)
    if inputs is None:
        _require_independent(table, x, categories, proven=pairs)
    return Roles(_with(listed_inputs or x, categories), {output: {} if gradients is False else pairs}, unnamed, noise)


def _inputs_of_several(
    table: Table, free: list[int], y: list[int], named: dict[int, Gradient], categories: Sequence[int], unnamed: bool
) -> list[int]:
    """The inputs among the `free` columns, where there are several targets."""
    free = [j for j in free if j not in {of.output for of in named.values()}]
    paired = {of.input for of in named.values()}
    x = free if unnamed else _inputs(table, free, max(y), paired)
    _require_independent(table, x, categories, proven=paired)
    return x


def _pairs_of_several(
    x: list[int], y: list[int], g: list[int], named: dict[int, Gradient], no_gradients: bool, labels: list[str]
) -> dict[int, dict[int, int]]:
    """The gradients of each target. They must name their output, or be listed: output by output, input by input."""
    if g and not any(j in named for j in g):
        if len(g) != len(x) * len(y):
            raise InputError(f"{len(y)} outputs of {len(x)} inputs have {len(x) * len(y)} gradients, not {len(g)}.")
        return {j: dict(zip(x, g[i * len(x) :], strict=False)) for i, j in enumerate(y)}
    targets: dict[int, dict[int, int]] = {j: {} for j in y}
    for j in [] if no_gradients else g or named:
        if j not in named or named[j].output is None:
            raise InputError(f"Whose gradient is {labels[j]}? Pick one --target, or add --no-gradients.")
        targets.get(named[j].output, {})[named[j].input] = j  # type: ignore[arg-type]
    return targets


def _with(x: list[int], categories: Sequence[int]) -> list[int]:
    """The inputs and the categories together: in the order of the table, unless the inputs are in another."""
    both = list(dict.fromkeys([*x, *categories]))
    return sorted(both) if x == sorted(x) else both


def _require_inputs(x: Sequence[int], labels: list[str]) -> None:
    if not x:
        raise InputError(f"No column is left for the inputs. The columns are {listing(labels, 60)}.")


def _only_counts(names: list[str]) -> bool:
    """Whether the header is like V1, V2, V3 or 0, 1, 2."""
    matches = [re.fullmatch(r"(\D*)(\d{1,9})", key(name)) for name in names]
    parts = [(match[1], int(match[2]) - i) for i, match in enumerate(matches) if match]
    return len(parts) == len(names) and len(set(parts)) == 1


def _by_position(
    free: list[int], x: list[int], y: list[int], g: list[int], g_given: bool
) -> tuple[list[int], int, list[int]]:
    """The inputs, output and gradients among unnamed columns. 2n + 1 hold all three; an even count, no gradients."""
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


def _target(free: list[int], empty: list[int], named: dict[int, Gradient], labels: list[str], given: list[int]) -> int:
    """The output's column: the one that the gradients name, or that has an output's name, or the only one left."""
    relevant = [of for j, of in named.items() if j in given or not given]
    paired = {of.input for of in named.values()}
    rest = [j for j in free if j not in paired and not _is_x(labels[j])]
    candidates = sorted({of.output for of in relevant if of.output is not None})
    if not candidates:
        is_coordinate = {"x", "y"} <= {key(label) for label in labels}  # as in x, y, z
        usual = [j for j in rest + empty if _is_output(labels[j]) and not (is_coordinate and key(labels[j]) == "y")]
        unfilled = [j for j in empty if j not in named and j > max(free, default=0)]  # the runs may not be done yet
        candidates = usual if len(usual) == 1 else rest or unfilled or free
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


def _inputs(table: Table, free: list[int], output: int, paired: set[int]) -> list[int]:
    """The `free` columns without other outputs. A column is one if two of its name, place and numbers say so."""
    labels, values = table.labels, table.values
    sure = [j for j in free if j in paired or _is_x(labels[j])]
    free = [j for j in free if j in sure or not _SURE_OUTPUT.fullmatch(key(labels[j]))]
    alike = [j for j in free if j not in sure and _stem(labels[j]) == _stem(labels[output])]
    plain = [j for j in free if j not in alike]
    if sure:
        later = [j for j in free if j > sure[-1]]
        left_out = [j for j in later if j > output > sure[-1]]
        suspects = [j for j in later if j not in left_out and (j in alike or key(labels[output]) not in OUTPUT_NAMES)]
    else:
        left_out = []
        suspects = [j for j in free if j > output > free[0] or (j in alike and plain and j > plain[-1])]
    trusted = values[:, [j for j in free if j not in suspects + left_out]]
    checked = suspects if len(suspects) <= MOST_TO_CHECK else []
    left_out += [j for j in checked if follows(values[:, j], trusted)]
    if doubtful := [labels[j] for j in suspects if j not in left_out]:
        raise InputError(f"Is each of {listing(doubtful)} an input or another output? List the inputs with --inputs.")
    return [j for j in free if j not in left_out]


def _require_independent(table: Table, x: list[int], categories: Sequence[int], proven: Container[int]) -> None:
    """Ask about guessed inputs that follow from the other inputs, as a second output does."""
    unproven = [j for j in x if j not in proven and not _is_x(table.labels[j])]
    indicators = [np.equal.outer(cells, np.unique(cells)[1:MOST_TO_CHECK]) for cells in map(table.typed, categories)]
    found: list[int] = []
    for j in reversed(unproven[-MOST_TO_CHECK:]):
        others = table.values[:, [i for i in x if i != j and i not in found]]
        if follows(table.values[:, j], np.hstack([others, *indicators])):
            found.insert(0, j)
    if found:
        raise InputError(
            f"Is each of {listing(table.labels_of(found))} an input or another output? The values follow "
            "from the other columns. List the inputs with --inputs, or all the outputs with --target."
        )


def _require_gradients(
    table: Table, x: list[int], output: int, pairs: dict[int, int], named: dict[int, Gradient], unused: bool
) -> None:
    """Ask about guessed gradients, unless their names and places leave no doubt or the numbers bear them out.

    `unused` says that no gradients are wanted, so that it only matters whether these columns are inputs.
    """
    marks = {named[j].mark if j in named else "" for j in pairs.values()}
    if not marks & {"", "d", "g"}:  # dp may be a pressure drop, and g1 a constraint
        return
    values, columns = table.values, list(pairs.values())
    follow_output = min(columns) > output
    if follow_output and (unused or (marks == {"d"} and len(pairs) == len(x))):
        return
    verdict = gradient_verdict(values[:, x], values[:, output], values[:, columns], [x.index(j) for j in pairs])
    in_place = follow_output or len(pairs) == len(x) > 1
    if verdict == "gradients" or (in_place and (verdict == "unknown" or (verdict == "unrelated" and marks == {"d"}))):
        return
    raise InputError(
        f"Are {listing(table.labels_of(columns))} the gradients of {table.labels[output]} by "
        f"{listing(table.labels_of(pairs))}? The values do not bear that out. If they are, name them with "
        "--gradients. If not, name the columns with --inputs and --target, and add --no-gradients."
    )


def _stem(label: str) -> str:
    return re.sub(r"\d+", "", key(label))


def _is_output(label: str) -> bool:
    return key(label) in OUTPUT_NAMES or bool(_SURE_OUTPUT.fullmatch(key(label)))


def _is_x(label: str) -> bool:
    return bool(re.fullmatch(r"x\d+", key(label)))


def _pairs(
    x: list[int], output: int, given: list[int], named: dict[int, Gradient], labels: list[str]
) -> dict[int, int]:
    """The gradient's column for each input that has one: by name wherever the names say anything, and else by order."""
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
