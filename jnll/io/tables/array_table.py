"""Named arrays, as NumPy and MATLAB save them, side by side in one table."""

from collections.abc import Iterator, Sequence

import numpy as np

from jnll.data.arrays import listing
from jnll.errors import InputError
from jnll.io.tables.limits import require_within_limits
from jnll.io.tables.table import Table

ROLES = {
    "x": ("x", "inputs"),
    "y": ("y", "f", "target", "outputs"),
    "grad": ("grad", "grads", "gradient", "gradients", "df", "dy", "dfdx", "dydx"),
}


def array_table(arrays: dict[str, np.ndarray], names: Sequence[str] = ()) -> Table:
    """Arrays that have not a row per run, such as bounds and settings, are left out. `names` are the inputs'."""
    arrays = {
        key: array
        for key, array in dict(_by_output(arrays)).items()
        if array.dtype.kind in "fiu" and array.ndim in (1, 2)
    }
    roles = {key: next((role for role, keys in ROLES.items() if key.lower() in keys), key) for key in arrays}
    of_runs = [key for key in arrays if roles[key] in ROLES or "x" not in roles.values()]  # must have a row per run
    turned = _turned(of_runs, arrays)
    arrays = {key: array.T if key in turned else array for key, array in arrays.items()}
    lengths = {len(arrays[key]) for key in of_runs}
    if len(lengths) != 1:
        shapes = listing([f"{key} is {array.shape}" for key, array in arrays.items()]) or "there are none"
        raise InputError(f"The file must hold arrays of numbers that all have a row per run, but {shapes}.")
    rows = lengths.pop()
    kept = sorted(
        (key for key in arrays if len(arrays[key]) == rows), key=lambda key: [*ROLES, roles[key]].index(roles[key])
    )
    counts = {key: arrays[key].size // max(rows, 1) for key in kept}
    require_within_limits(rows, sum(counts.values()))

    labels: list[str] = []
    for key, count in counts.items():
        inputs = list(names) if len(names) == count else [f"x{j + 1}" for j in range(count)]
        stem = "y" if roles[key] == "y" else key
        if count == 1:
            labels.append(stem)
        elif key.startswith("grad_y"):
            labels += [f"{key}_{name}" for name in inputs]
        elif roles[key] in ("x", "grad") or (len(kept) == 1 and len(names) == count):
            labels += [("grad_" if roles[key] == "grad" else "") + name for name in inputs]
        else:
            labels += [f"{stem}{j + 1}" for j in range(count)]
    values = np.column_stack([arrays[key] for key in kept]).astype(float)
    headless = len(kept) == 1 and len(names) != len(labels)
    others = [key for key in arrays if key not in kept]
    notes = [f"Left out, for want of a row per run: {listing(others)}."] if others else []
    notes += [f"Read with a column for each run, as only that fits: {listing(turned)}."] if turned else []
    is_text = np.zeros(values.shape, bool)
    return Table(None if headless else labels, values, is_text, np.arange(1, rows + 1), notes, place="row")


def _turned(keys: Sequence[str], arrays: dict[str, np.ndarray]) -> list[str]:
    """Those that must be transposed, if they share just one length that could count the runs."""
    shapes = [arrays[key].shape for key in keys]
    shared = set.intersection(*map(set, shapes)) - {1} if shapes else set()
    if len({shape[0] for shape in shapes}) == 1 or len(shared) != 1:
        return []
    return [key for key in keys if len(arrays[key]) not in shared]


def _by_output(arrays: dict[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    """Gradients `(rows, m, n)` become an array for each output."""
    for key, array in arrays.items():
        if array.ndim == 3 and key.lower() in ROLES["grad"]:
            yield from ((f"grad_y{j + 1}" if array.shape[1] > 1 else key, array[:, j]) for j in range(array.shape[1]))
        else:
            yield key, array
