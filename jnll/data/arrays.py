"""Whatever a user passes as numbers, as checked float64 arrays."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, TypeAlias, cast

import jax
import numpy as np

from jnll.data.names import fold, named_gradients
from jnll.errors import InputError

Bounds = tuple[np.ndarray, np.ndarray]
Numbers: TypeAlias = Any  # an array, nested lists or a data frame, of whichever library
Columns: TypeAlias = str | int | Sequence[str | int] | None  # by name or index


def as_floats(values: Any, what: str) -> np.ndarray:
    """A float64 array from an array, nested lists or a data frame. What is masked becomes NaN."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"it holds {array.dtype} values")
        if array.dtype == object:
            array = np.frompyfunc(_unwrapped, 1, 1)(array, out=array.copy())
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be a rectangular array of real numbers: {error}") from None
    masked = any(map(np.ma.isMaskedArray, values if isinstance(values, list | tuple) else [values]))
    return np.where(np.ma.getmaskarray(np.ma.asarray(values)), np.nan, array) if masked else array


def as_numbers(values: Numbers, what: str) -> jax.Array | np.ndarray:
    """A JAX array from JAX arrays, and a float64 NumPy array from any other numbers."""
    first = values[0] if isinstance(values, list | tuple) and values else values
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(first)):
        return jax.numpy.asarray(values)
    return as_floats(values, what)


def _unwrapped(cell: Any) -> Any:
    """OpenMDAO, for one, keeps each number in an array of its own. pandas has a missing value of its own."""
    if type(cell).__name__ == "NAType":
        return np.nan
    return np.ravel(cell)[0] if isinstance(cell, np.ndarray | list | tuple) and np.size(cell) == 1 else cell


def as_gradients(grad: Any, names: Sequence[str], target: str) -> np.ndarray:
    """Gradients as floats. A frame's columns go to the inputs that they name, as `span` or `d_span`; others are NaN."""
    columns, array, n = column_names(grad), as_floats(grad, "grad"), len(names)
    if columns is None:
        return array
    owners = {}
    for j, column in enumerate(columns):
        if len(same := _matching(column, names)) == 1:
            owners[j] = same[0]
        elif (of := named_gradients([*names, target, column], range(n + 2)).get(n + 1)) and of.input < n:
            owners[j] = of.input
    if not owners:
        return array
    if len(set(owners.values())) < len(columns):
        raise InputError(f"The columns of grad, {listing(columns)}, do not each name one input of {listing(names)}.")
    matched = np.full((len(array), n), np.nan)
    matched[:, list(owners.values())] = array
    return matched


def as_mapping(values: object) -> Mapping[str, Numbers] | None:
    """A dictionary, or a pandas Series whose index has names; or else None."""
    if isinstance(values, Mapping):
        return values
    if getattr(values, "ndim", 0) == 1 and (index := _names_along(values, "index")):
        return dict(zip(index, cast(Sequence, values), strict=True))
    return None


def column_names(values: Any) -> tuple[str, ...] | None:
    """The column names of a pandas or Polars frame, unless they only count the columns."""
    return _names_along(values, "columns")


def _names_along(frame: object, axis: str) -> tuple[str, ...] | None:
    """The labels of a frame's "index" or "columns", if there are any and all are text."""
    labels = tuple(getattr(frame, axis, ()))
    return labels if labels and all(isinstance(label, str) for label in labels) else None


def _matching(name: str, available: Sequence[str]) -> list[int]:
    """The indices of the names that equal this one; or failing any, of those that do if case is ignored."""
    exact = [i for i, other in enumerate(available) if other == name]
    return exact or [i for i, other in enumerate(available) if fold(other) == fold(name)]


def find_columns(wanted: Sequence[str], available: Sequence[str]) -> list[int]:
    """Where each wanted name stands. An exact match wins over one that ignores case."""
    places: list[int] = []
    for name in wanted:
        matches = _matching(name, available)
        if len(matches) != 1:
            count = "more than one column" if matches else "no column"
            raise InputError(f"There is {count} named {name!r}. The columns are {listing(available)}.")
        if matches[0] in places and (other := wanted[places.index(matches[0])]) != name:
            raise InputError(f"{other!r} and {name!r} both name the column {available[matches[0]]!r}. Give only one.")
        places.append(matches[0])
    return places


def input_index(names: Sequence[str], name: Any) -> int:
    """The index of the input that a user gave by its name or its index."""
    if isinstance(name, str):
        return find_columns([name], names)[0]
    if name not in range(len(names)):
        raise InputError(f"There is no input {name!r}: there are {len(names)}, counted from 0.")
    return int(name)


def input_indices(names: Sequence[str], wanted: Any) -> tuple[int, ...]:
    """The indices of the inputs that a user gave: one name or index, several, a text with commas, or None."""
    if wanted is None:
        return ()
    if isinstance(wanted, str):
        wanted = [wanted] if wanted in names else wanted.split(",")
    if isinstance(wanted, Integral):
        wanted = [wanted]
    return tuple(input_index(names, name) for name in wanted)


def listing(items: Sequence[object], most: int = 12) -> str:
    """A list for a message, cut short when it is long."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown + (f" and {len(items) - most} more" if len(items) > most else "")


def require_finite(array: np.ndarray, what: str, names: Sequence[str] = (), allow_nan: bool = False) -> None:
    bad = np.isinf(array) if allow_nan else ~np.isfinite(array)
    if bad.any():
        place = tuple(np.argwhere(bad)[0])
        where = f" in row {place[0]}" if place else ""
        if len(place) == 2:
            where += f", column {place[1]}" + (f" ({names[place[1]]})" if names else "")
        raise InputError(f"{what} is {'NaN' if np.isnan(array[place]) else 'infinite'}{where}, counting from 0.")


def as_bounds(bounds: Any, names: Sequence[str], default: Bounds | None = None) -> Bounds:
    """A checked pair (lower, upper), from such a pair or from `{name: (low, high)}` for some inputs."""
    if default is not None and (bounds is None or isinstance(bounds, Mapping)):
        ranges = list(zip(*default, strict=True))
        for j, pair in zip(find_columns(list(bounds or ()), names), (bounds or {}).values(), strict=True):
            ranges[j] = pair
        bounds = as_floats(ranges, "bounds").T
    try:
        lower, upper = (np.broadcast_to(as_floats(side, "bounds"), len(names)).copy() for side in bounds)
    except (TypeError, ValueError):
        raise InputError(f"bounds must be a pair (lower, upper), each with {len(names)} numbers.") from None
    for name, low, high in zip(names, lower, upper, strict=True):
        if not (np.isfinite(low) and np.isfinite(high) and low <= high):
            raise InputError(f"The bounds of {name} must be finite and in order, not {low:g} to {high:g}.")
    return lower, upper
