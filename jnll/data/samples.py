"""Simulation runs, and the checks on them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jnll.data.arrays import (
    Numbers,
    as_floats,
    as_gradients,
    as_mapping,
    column_names,
    find_columns,
    input_indices,
    listing,
    require_finite,
)
from jnll.data.categories import (
    Levels,
    as_cells,
    as_codes,
    category_indices,
    labels_in,
    require_few_levels,
    text_columns,
)
from jnll.data.conditions import Conditions, applies, filled, inferred, with_fillers_among
from jnll.data.curves import Axis, Curves, interpolated, stacked_curves, with_whole
from jnll.data.fields.places import Sites
from jnll.data.fields.runs import Fields, stacked_fields
from jnll.errors import InputError

__all__ = ["Samples"]

MOST_OUTPUTS = 20_000  # that each have a name. An array of more is one field.
FAILED_NOTE = "Failed: "  # begins a note on why some runs failed
_FIELDS = (
    "x",
    "y",
    "grad",
    "lines",
    "failed",
    "noise",
    "names",
    "target",
    "notes",
    "line_word",
    "integers",
    "levels",
    "conditions",
    "curves",
)
_ARRAYS = 6  # of those fields, which come first


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, init=False, repr=False, eq=False)
class Samples:
    """Runs of a simulation, in the user's units.

    Attributes:
        x: inputs, `(rows, n)`. A category is held as its code.
        y: outputs, `(rows,)`; or `(rows, m)` for several, with NaN where one is missing. `Curves` or `Fields` may be
            given, or a dictionary of outputs by name. Those become a column for each place, and `output(name)` gives
            them back. An array with more axes, or one of several columns in a dictionary, is a field without points.
        grad: `∂y/∂x`, `(rows, n)` or `(rows, m, n)`, with NaN where not known; or None. A frame's columns go by name.
        names: one per input. They default to a data frame's columns, or to x1, x2, ...
        target: the name of the output, or a name for each. `targets` is always a tuple.
        notes: sentences on where the runs came from, which a report repeats.
        lines: `(rows,)` where each run stands in the file that it was read from; or None. A campaign's runs have
            their own numbers here, as in their folders' names, and the k-th of its `earlier_runs` has -k.
        line_word: what those numbers count, "line" or "run".
        integers: the indices of the inputs that are whole numbers. Names may be given.
        levels: the labels of each input, if any are categories. Those are a frame's text columns, and any that the
            argument `categories` names.
        failed: `(count, n)` inputs at which the simulation failed; or None.
        noise: the known standard error of each output, in its units and its shape; or None. One number may be given.
        conditions: of the inputs that apply only to some runs. Give NaN in `x` where they do not, and these are found.

    >>> samples = Samples([[0, 1], [1, 1], [2, 0]], [1, 2, 4], names=["span", "chord"])
    >>> samples[:2]
    Samples(2 rows, 2 inputs, no gradients)
    """

    x: np.ndarray
    y: np.ndarray
    grad: np.ndarray | None
    names: tuple[str, ...]
    target: Any
    notes: tuple[str, ...]
    lines: np.ndarray | None
    line_word: str
    integers: tuple[int, ...]
    levels: Levels
    failed: np.ndarray | None
    noise: np.ndarray | None
    conditions: Conditions
    curves: tuple[Axis | Sites, ...]

    def __init__(
        self,
        x: Any,
        y: Any,
        grad: Any = None,
        names: Sequence[str] | None = None,
        target: str | Sequence[str] | None = None,
        notes: Sequence[str] = (),
        lines: Any = None,
        *,
        categories: Any = (),
        integers: Any = (),
        levels: Levels = (),
        failed: Any = None,
        noise: Numbers = None,
        conditions: Conditions = (),
        curves: tuple[Axis | Sites, ...] = (),
        line_word: str = "line",
    ) -> None:
        if not curves and _is_a_field(y):
            y = Fields(None, y)
        if isinstance(y, Curves | Fields | Mapping):
            y, grad, target, noise, curves = _as_columns(y, grad, target, noise, np.shape(x))
        own_names = column_names(x)
        x, names, levels = _inputs(x, own_names if names is None else names, categories, levels)
        conditions = with_fillers_among(conditions, levels) or inferred(x, levels)
        x = as_points(x, names, levels, conditions=conditions).copy()
        y, target = _outputs(y, target, len(x))
        if grad is not None:
            grad = (as_gradients(grad, own_names or names, target) if y.ndim == 1 else as_floats(grad, "grad")).copy()
            grad = grad[:, 0] if y.ndim == 1 and grad.shape == (len(x), 1, len(names)) else grad
            if grad.shape != (shape := (*y.shape, len(names))):
                raise InputError(f"grad must have the shape {'of x, ' * (y.ndim == 1)}{shape}, not {grad.shape}.")
            require_finite(grad, "grad", names, allow_nan=True)
            for row, j in np.argwhere(~applies(x, conditions, levels)):
                grad[row, ..., j] = np.where(np.isnan(grad[row]).all(axis=-1), np.nan, 0)
            grad[..., category_indices(levels)] = np.nan
        if lines is not None and np.shape(lines) != (len(x),):
            raise InputError(f"lines must have the shape ({len(x)},), not {np.shape(lines)}.")
        integers = input_indices(names, integers)
        if len(broken := np.argwhere(x[:, list(integers)] % 1)):
            row, j = broken[0, 0], integers[broken[0, 1]]
            raise InputError(f"{names[j]} is {x[row, j]:g} in row {row}, which is not a whole number.")
        if failed is not None:
            failed = as_points(failed, names, levels, "failed", conditions).reshape(-1, len(names)).copy()
        noise = None if noise is None else _standard_errors(noise, y)
        arrays = x, y, grad, None if lines is None else np.array(lines, np.int64), failed, noise
        labels = names, target, tuple(notes), line_word, integers, levels, conditions, tuple(curves)
        vars(self).update(zip(_FIELDS, (*arrays, *labels), strict=True))

    @property
    def targets(self) -> tuple[str, ...]:
        return (self.target,) if isinstance(self.target, str) else self.target

    @property
    def outputs(self) -> tuple[str, ...]:
        """As `targets`, but with one name for all the columns of a curve or a field."""
        owners = {column: axis.name for axis in self.curves for column in axis.columns}
        return tuple(dict.fromkeys(owners.get(name, name) for name in self.targets))

    @property
    def plain_outputs(self) -> list[str]:
        """The names of the outputs that are neither curves nor fields."""
        return [name for name in self.outputs if name not in self.axes]

    @property
    def axes(self) -> dict[str, Axis | Sites]:
        """The axis of each curve and the sites of each field, by its name."""
        return {axis.name: axis for axis in self.curves}

    def output(self, name: str) -> np.ndarray | Curves | Fields:
        """`(rows,)`, or the `Curves` or `Fields` of that name."""
        columns = self._columns([name])
        y = self.y.reshape(len(self), -1)[:, columns]
        axis = self.axes.get(name)
        if axis is None:
            return y[:, 0]
        if isinstance(axis, Sites):
            return axis.whole
        grad = None if self.grad is None else self.grad[:, columns]
        return with_whole(Curves(axis.places, y, grad, log=axis.is_log), axis.whole)

    def with_outputs(self, outputs: Mapping[str, Any], formerly: Sequence[str]) -> "Samples":
        """The same runs with other outputs, which keep the noise and any gradients of what they were `formerly`."""
        grad, noise = {}, {}
        for (name, own), was in zip(outputs.items(), formerly, strict=True):
            columns, before = self._columns([was]), self.output(was)
            if self.grad is not None and isinstance(own, np.ndarray):  # a curve brings its own
                grad[name] = self.grad.reshape(len(self), -1, len(self.names))[:, columns]
            if self.noise is not None:
                noise[name] = self.noise.reshape(len(self), -1)[:, columns]
            if self.noise is not None and isinstance(own, Fields | Sites):  # one for each run
                noise[name] = noise[name].max(axis=1)
            if self.noise is not None and isinstance(own, Curves) and isinstance(before, Curves):
                noise[name] = np.nan_to_num(interpolated(own.axis, before.axis, noise[name]))
        found = Samples(self.x, outputs, grad, noise=noise or None)
        return changed(self, **{key: getattr(found, key) for key in ("y", "grad", "noise", "target", "curves")})

    def has_output(self, name: str) -> np.ndarray:
        """`(rows,)` whether each run has this output, or any place of this curve."""
        return ~np.isnan(self.y.reshape(len(self), -1)[:, self._columns([name])]).all(axis=1)

    def only(self, outputs: Sequence[str]) -> "Samples":
        """With these outputs alone, in the rows that have any."""
        columns = self._columns(outputs)
        if len(columns) == 1:
            return changed(one_output(self, columns[0]), curves=())
        curves = tuple(axis for axis in self.curves if axis.name in outputs)
        return _with_columns(self, columns, target=tuple(self.targets[j] for j in columns), curves=curves)

    def _columns(self, outputs: Sequence[str]) -> list[int]:
        places, curves = {name: j for j, name in enumerate(self.targets)}, self.axes
        names = [self.outputs[j] for j in find_columns(outputs, self.outputs)]
        return [places[column] for name in names for column in (curves[name].columns if name in curves else [name])]

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Any) -> "Samples":
        rows = np.atleast_1d(np.arange(len(self))[rows])
        arrays = {name: getattr(self, name) for name in ("x", "y", "grad", "lines", "noise")}
        places: tuple[Any, ...] = self.curves
        curves = tuple(axis if axis.whole is None else axis._replace(whole=axis.whole[rows]) for axis in places)
        return changed(self, **jax.tree.map(lambda array: array[rows], arrays), curves=curves)

    def __repr__(self) -> str:
        known = ~np.isnan(gradients_or_nan(self))
        gradients = "no gradients" if not known.any() else "gradients" if known.all() else "some gradients"
        outputs = f"{len(self.outputs)} outputs, " if len(self.outputs) > 1 else ""
        outputs = outputs or "".join(f"a {axis.kind}, " for axis in self.curves)
        return f"Samples({len(self)} rows, {len(self.names)} inputs, {outputs}{gradients})"

    def tree_flatten(self) -> tuple[tuple, tuple]:
        *fields, curves = (getattr(self, name) for name in _FIELDS)
        axes = tuple(axis._replace(whole=None) for axis in curves)  # the rest of an axis is static
        return (*fields[:_ARRAYS], *(axis.whole for axis in curves)), (*fields[_ARRAYS:], axes)

    @classmethod
    def tree_unflatten(cls, labels: tuple, arrays: tuple) -> "Samples":
        samples = object.__new__(cls)  # JAX passes tracers and placeholders, which cannot be checked
        curves = tuple(axis._replace(whole=own) for axis, own in zip(labels[-1], arrays[_ARRAYS:], strict=True))
        vars(samples).update(zip(_FIELDS, (*arrays[:_ARRAYS], *labels[:-1], curves), strict=True))
        return samples


def changed(samples: Samples, **fields: Any) -> Samples:
    """A copy of the samples with other fields, which are not checked and so may be traced."""
    copy = object.__new__(Samples)
    vars(copy).update(vars(samples) | fields)
    return copy


def stacked_runs(runs: Sequence[Any]) -> Curves | Fields:
    """Single curves, or single fields, as those of all runs. None stands for a run that has none."""
    kinds = {type(run) for run in runs if run is not None}
    if len(kinds) > 1:
        raise InputError("An output is a curve in some runs, and a field in others.")
    return stacked_fields(runs) if Fields in kinds else stacked_curves(runs)


def places_of(name: str, runs: Curves | Fields) -> Axis | Sites:
    """Those of an output's columns."""
    return Axis.of(name, runs) if isinstance(runs, Curves) else Sites.of(name, runs)


def one_output(samples: Samples, j: int) -> Samples:
    """Output j, in the rows that have it."""
    if samples.y.ndim == 1:
        return samples
    return _with_columns(samples, j, target=samples.targets[j], curves=())


def _with_columns(samples: Samples, columns: int | list[int], **labels: Any) -> Samples:
    """The runs that have any of these columns of y, with those columns alone. A single index drops their axis."""
    y, grad, noise = jax.tree.map(lambda array: array[:, columns], (samples.y, samples.grad, samples.noise))
    if grad is not None and np.isnan(grad).all():
        grad = None
    has_any = ~np.isnan(samples.y[:, np.ravel(columns)]).all(axis=1)
    return changed(samples, y=y, grad=grad, noise=noise, **labels)[has_any]


def numbering(samples: Samples) -> tuple[str, np.ndarray]:
    """What the user calls each run: "run" in a campaign, "line" in a text file or else "row"; and `(rows,)` numbers."""
    if samples.lines is None:
        return "row", np.arange(len(samples))
    return samples.line_word, samples.lines


def run_label(number: int) -> str:
    """A number from `numbering` as text, such as "14", or "3 (earlier)" for a run from before the campaign."""
    return f"{-number} (earlier)" if number < 0 else str(number)


def places(samples: Samples, rows: np.ndarray, most: int = 30) -> str:
    """Runs as the user knows them, such as "run 14" or "lines 3, 8"."""
    word, numbers = numbering(samples)
    labels = listing([run_label(number) for number in numbers[rows]], most)
    return f"{word}{'s' * (len(rows) > 1)} {labels}" + " (counting from 0)" * (word == "row")


def by_name(x: Any, names: Sequence[str]) -> Any:
    """A frame's columns, or a row's entries, in the order of the names. Anything else stays as it is."""
    if (row := as_mapping(x)) is not None and (tuple(names) != default_names(len(names)) or set(names) <= set(row)):
        x = [list(row.values())[i] for i in find_columns(names, list(row))]
    columns = column_names(x)
    if columns and (tuple(names) != default_names(len(names)) or set(names) <= set(columns)):
        x = x[[columns[i] for i in find_columns(names, columns)]]
    return x


def as_points(x: Any, names: Sequence[str], levels: Levels, what: str = "x", conditions: Conditions = ()) -> np.ndarray:
    """Points `(rows, n)` or `(n,)` as checked numbers. A frame's columns, and a row's entries, go by name."""
    x = by_name(x, names)
    x = as_codes(x, names, levels) if any(levels) else as_floats(x, what)
    if x.ndim not in (1, 2) or x.shape[-1] != len(names):
        raise InputError(f"{what} must have the shape (rows, {len(names)}) or ({len(names)},), not {x.shape}.")
    x = np.asarray(filled(x, conditions, levels))
    require_finite(np.atleast_2d(x), what, names)
    return x


def _inputs(x: Any, names: Any, categories: Any, levels: Levels) -> tuple[np.ndarray, tuple[str, ...], Levels]:
    text, named = text_columns(x), categories is not None and np.size(categories) > 0
    holds_codes = isinstance(x, np.ndarray) and x.dtype.kind == "f"
    cells = as_cells(x) if text or named or (any(levels) and not holds_codes) else as_floats(x, "x")
    if cells.ndim != 2 or cells.shape[1] == 0:
        raise InputError(f"x must have the shape (rows, inputs), not {cells.shape}.")
    names = _checked_names(names, cells.shape[1])
    if (chosen := {*text, *input_indices(names, categories)}) and not any(levels):
        levels = tuple(labels_in(cells[:, j]) if j in chosen else () for j in range(len(names)))
    require_few_levels(levels, names)
    if not any(levels):
        return as_floats(cells, "x"), names, ()
    return as_codes(cells, names, levels), names, tuple(map(tuple, levels))


def _is_a_field(y: Any) -> bool:
    """Whether plain values are too many, or have too many axes, to be outputs with a name each."""
    if isinstance(y, list | tuple) and len({np.shape(run) for run in y}) > 1 and all(np.size(run) > 1 for run in y):
        raise InputError("The runs differ in their number of values. Give each its own points, with jnll.Fields.")
    shape: tuple[int, ...] = getattr(y, "shape", ())
    return len(shape) > 2 or (len(shape) == 2 and shape[1] > MOST_OUTPUTS and column_names(y) is None)


def _as_columns(y: Curves | Fields | Mapping, grad: Any, target: Any, noise: Numbers, shape: tuple[int, ...]) -> tuple:
    """Outputs, gradients, names and standard errors with a column for each place; and the places of each output."""
    if not isinstance(y, Mapping):
        name = _checked_names(target or "y", 1, "outputs")[0]
        y, grad = {name: y}, {name: grad}
    if not y or not isinstance(grad, Mapping | None) or not set(grad or ()) <= set(y):
        raise InputError("With a dictionary of outputs, there must be some, and grad must be a dictionary of the same.")
    blocks, slopes, names, errors = [], [], [], []
    axes: list[Axis | Sites] = []
    for name, output in y.items():
        values, own = output, (grad or {}).get(name)
        if not isinstance(output, Curves | Fields | Sites) and np.ndim(output) > 1 and np.size(output) > len(output):
            output = Fields(None, output)
        if isinstance(output, Curves):
            axes.append(Axis.of(str(name), output))
            values, own = np.atleast_2d(output.values), output.grad if own is None else own
        elif isinstance(output, Fields | Sites):
            if own is not None:
                raise InputError(f"{name} is a field, whose gradients a fit cannot use. Leave them out.")
            sites = output if isinstance(output, Sites) else Sites.of(str(name), output)
            axes.append(sites._replace(name=str(name)))
            values = sites.values(sites.places)
        columns = axes[-1].columns if isinstance(output, Curves | Fields | Sites) else [str(name)]
        values = as_floats(values, str(name))
        if len(np.atleast_1d(values)) != shape[0] or values.size != shape[0] * len(columns):
            raise InputError(f"{name} must have an entry for each of {shape[0]} runs, but is {values.shape}.")
        wanted = (shape[0], len(columns), shape[-1])
        if own is not None and np.size(own) != np.prod(wanted):
            raise InputError(f"The gradients of {name} must have the shape {(*values.shape, shape[-1])}.")
        error = noise.get(name) if isinstance(noise, Mapping) else noise
        blocks.append(values.reshape(wanted[:2]))
        slopes.append(np.full(wanted, np.nan) if own is None else as_floats(own, "grad").reshape(wanted))
        errors.append(_standard_errors(0 if error is None else error, blocks[-1]))
        names += columns
    grad = np.concatenate(slopes, axis=1)
    return (
        np.hstack(blocks),
        None if np.isnan(grad).all() else grad,
        names,
        None if noise is None else np.hstack(errors),
        axes,
    )


def _outputs(y: Any, target: Any, rows: int) -> tuple[np.ndarray, Any]:
    target = _own_names(y) if target is None or not len(target) else target
    if column_names(y) and np.shape(y)[1] > MOST_OUTPUTS:
        raise InputError(f"y has {np.shape(y)[1]:,} outputs, past the limit of {MOST_OUTPUTS:,}. Use jnll.Fields.")
    y = as_floats(y, "y").copy()
    if y.ndim not in (1, 2) or len(y) != rows or y.shape[1:] == (0,):
        raise InputError(f"y must have the shape ({rows},) or ({rows}, outputs), a row for each of x, not {y.shape}.")
    count = y.shape[1] if y.ndim == 2 else 1
    default = "y" if count == 1 else default_names(count, "y")
    targets = _checked_names(default if target is None else target, count, "outputs")
    require_finite(y.ravel() if count == 1 else y, "y", targets, allow_nan=count > 1)
    return (y.ravel(), targets[0]) if count == 1 else (y, targets)


def _standard_errors(noise: Numbers, y: np.ndarray) -> np.ndarray:
    """Checked standard errors in the shape of y, from one number, or one for each run, output or value."""
    errors = as_floats(noise, "noise")
    if errors.shape in ((len(y), 1), (len(y),)):
        errors = errors.reshape(len(y), *[1] * (y.ndim - 1))
    elif errors.shape not in ((), y.shape, y.shape[1:]):
        raise InputError(f"noise must be a number, or have one for each run, {y.shape}. Its shape is {errors.shape}.")
    errors = np.where(np.isnan(y), 0, errors)
    if (is_bad := ~np.isfinite(errors) | (errors < 0)).any():
        error, row = errors[is_bad][0], np.argwhere(is_bad)[0, 0]
        found = "missing" if np.isnan(error) else f"{error:g}"
        raise InputError(f"noise is {found} in row {row}. A standard error must be a finite number, 0 or more.")
    return errors


def _own_names(y: Any) -> Any:
    """The names of a frame's columns, or the name of a series; or else None."""
    if np.ndim(y) == 2 and np.shape(y)[1] > 1:
        return column_names(y)
    label = getattr(y, "name", None)
    return label if isinstance(label, str) and label else None


def default_names(count: int, letter: str = "x") -> tuple[str, ...]:
    """Names for columns that have none: x1, x2 and so on."""
    return tuple(f"{letter}{i + 1}" for i in range(count))


def _checked_names(names: Sequence[str] | None, count: int, what: str = "inputs") -> tuple[str, ...]:
    if names is None:
        return default_names(count)
    names = (names,) if isinstance(names, str) else tuple(str(name) for name in names)
    if len(names) != count:
        raise InputError(f"There are {len(names)} names for {count} {what}.")
    if len(set(names)) != count:
        raise InputError(f"Two {what} share the name {max(names, key=names.count)!r}.")
    return names


def gradients_or_nan(samples: Samples) -> np.ndarray:
    return np.broadcast_to(np.nan, (*samples.y.shape, len(samples.names))) if samples.grad is None else samples.grad


def unchecked(x: Any, y: Any, grad: Any) -> Samples:
    """Samples of arrays that may be traced."""
    return Samples.tree_unflatten(
        (default_names(x.shape[1]), "y", (), "line", (), (), (), ()), (x, y, grad, None, None, None)
    )


def first_copies(samples: Samples) -> np.ndarray:
    """For each row, the first that is a mere copy of it."""
    table = np.column_stack(
        [part.reshape(len(part), -1) for part in (samples.x, samples.y, samples.grad) if part is not None]
    )
    table[np.isnan(table)] = np.inf
    rows = np.ascontiguousarray(table).view(np.dtype((np.void, table.itemsize * table.shape[1]))).ravel()
    _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    return np.arange(len(rows)) if copies_are_repeats(samples[first]) else first[inverse]


def copies_are_repeats(runs: Samples) -> bool:
    """Whether repeats of a run differ, while the outputs are so coarse that others may agree to the last digit."""
    points = len(np.unique(runs.x, axis=0))
    return (
        points < len(np.unique(np.column_stack([runs.x, runs.y]), axis=0)) and len(np.unique(runs.y, axis=0)) < points
    )


def without_repeats(samples: Samples) -> Samples:
    """Each run once. A copied row is no new evidence, and it would pass for a perfect prediction."""
    return samples[np.unique(first_copies(samples))]
