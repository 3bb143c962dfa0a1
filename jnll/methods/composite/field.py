"""Many like outputs through a learned basis.

A plane in the inputs is cheap for any number of outputs, so the basis goes to what planes miss most. Each component
gets a fit of its own, and a plane takes the rest.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np

from jnll.data.samples import Samples, changed
from jnll.data.space import Space
from jnll.data.wild import wild_values
from jnll.methods.composite.planes import planes
from jnll.model.belief import scaled_inputs
from jnll.model.diagnostics import BAD_RUN
from jnll.model.many_outputs import Basis, ManyOutputs, scores_by_output
from jnll.model.model import Model

MOST_COMPONENTS = 12
NEGLIGIBLE = 0.05  # what is left for further components, as a share of the squared error of those before
FOLDS = 5
FILLINGS = 30

Fit = Callable[..., Model]


def field_model(samples: Samples, cheap: Samples | None, space: Space, fit: Fit, screen: bool) -> ManyOutputs:
    y = np.where(np.column_stack([wild_values(column) for column in samples.y.T]) & screen, np.nan, samples.y)
    rows = np.flatnonzero(np.mean(~np.isnan(y), axis=1) >= 0.5 * np.mean(~np.isnan(y)))
    lowest, highest = np.nanmin(y, axis=0), np.nanmax(y, axis=0)
    size = np.where(highest > lowest, highest - lowest, 1)
    size = (highest > lowest) * size * np.nanstd((y - lowest) / size, axis=0)
    centre = np.where(lowest * highest > 0, 0, np.nanmean(y, axis=0))  # a component of one sign may suit a logarithm

    def standard(y: np.ndarray, centre: np.ndarray | float) -> np.ndarray:
        return np.divide(y - centre, size, where=size > 0, out=np.zeros(y.shape))

    runs, filled = samples[rows], _filled(standard(y[rows], centre))
    bent = planes(space.unit(runs.x) * ~space.categorical, filled)[2]
    _, singular, directions = np.linalg.svd(bent, full_matrices=False)

    def component(runs: Samples, filled: np.ndarray, k: int) -> Samples:
        grad = None if runs.grad is None else _along(standard(runs.grad.mT, 0), directions, k)
        return changed(runs, y=filled @ directions[k], grad=grad, target=f"component {k + 1}")

    parts: list[Model] = []
    coarse, missed = cheap and _filled(standard(cheap.y, centre)), 0.0
    while len(parts) < min(MOST_COMPONENTS, len(singular)) and (not parts or _worth_more(singular, len(parts), missed)):
        k = len(parts)
        parts.append(fit(component(runs, filled, k), cheap and component(cheap, coarse, k)))  # type: ignore[arg-type]
        missed += len(rows) * (parts[-1].diagnostics.held_out_miss or 0) ** 2

    directions, verdicts = directions[: len(parts)], BAD_RUN * (np.isnan(y) != np.isnan(samples.y)).any(axis=1)
    verdicts[rows] = np.max([part.diagnostics.verdicts for part in parts], axis=0)
    good = np.flatnonzero(verdicts[rows] < BAD_RUN)
    x = scaled_inputs(parts[0], runs.x[good]) * ~space.categorical
    plane, offset, _ = planes(x, (filled - filled @ directions.T @ directions)[good])
    rest = _outside_the_basis(planes(x, filled[good])[2], len(parts))
    remainder = size * np.sqrt(np.mean(rest**2, axis=0))
    basis = Basis(
        directions * size, plane * size, np.where(size > 0, centre + offset * size, lowest), remainder, None, None
    )
    if any(part.diagnostics.held_out is None for part in parts):
        return ManyOutputs.of(samples, tuple(parts), basis, verdicts=verdicts.astype(np.int8))

    held = reduce(np.intersect1d, (part.diagnostics.held_out_rows for part in parts), good)
    misses = np.column_stack(
        [np.diff(part.diagnostics.held_out)[np.isin(part.diagnostics.held_out_rows, held), 0] for part in parts]
    )
    predicted = np.where(
        size > 0, centre + size * (filled[held] + misses @ directions - rest[np.isin(good, held)]), lowest
    )
    basis = basis.replace(held_out=np.stack([y[rows[held]], predicted], axis=1), held_out_rows=rows[held])
    errors = np.array(
        [part.diagnostics.error * np.sqrt(np.mean(part.diagnostics.held_out[:, 0] ** 2)) for part in parts]
    )
    error = np.sqrt(
        (errors**2 @ directions**2 + np.mean(rest**2, axis=0)) / (np.nanmean(standard(y, 0) ** 2, axis=0) + 1e-300)
    )
    q2 = scores_by_output(basis.held_out)[1]
    return ManyOutputs.of(
        samples, tuple(parts), basis, verdicts=verdicts.astype(np.int8), q2=q2, error=error * (size > 0)
    )


def _worth_more(singular: np.ndarray, count: int, missed: float) -> bool:
    return bool(np.sum(singular[count:] ** 2) > max(NEGLIGIBLE * missed, 1e-14 * singular[0] ** 2))


def _filled(y: np.ndarray) -> np.ndarray:
    """With each missing number taken from the row's leading principal components, a few more in each round."""
    missing = np.isnan(y)
    y = np.where(missing, np.nanmean(y, axis=0), y)
    for count in np.linspace(1, min(MOST_COMPONENTS, min(y.shape) // 3), FILLINGS * missing.any()).astype(int):
        centred = y - y.mean(axis=0)
        directions = np.linalg.svd(centred, full_matrices=False)[2][:count]
        y = np.where(missing, y.mean(axis=0) + centred @ directions.T @ directions, y)
    return y


def _along(grad: np.ndarray, directions: np.ndarray, k: int) -> np.ndarray | None:
    """Gradients `(rows, n, m)` along one direction. Where some outputs lack them, by least squares on the rest."""
    along, leading = grad @ directions[k], directions[:MOST_COMPONENTS]
    patterns, which = np.unique(np.isnan(grad).reshape(-1, grad.shape[2]), axis=0, return_inverse=True)
    for index, missing in enumerate(patterns):
        if missing.any() and (~missing).sum() >= max(3 * len(leading), len(missing) / 4):
            chosen = (which == index).reshape(along.shape)
            along[chosen] = grad[chosen][:, ~missing] @ np.linalg.pinv(leading[:, ~missing])[:, k]
    return None if np.isnan(along).all() else along


def _outside_the_basis(misses: np.ndarray, count: int) -> np.ndarray:
    """What a basis of this size leaves of each row, when it is learned from the other folds."""
    rest, folds = misses.copy(), np.arange(len(misses)) % FOLDS
    for fold in range(FOLDS):
        directions = np.linalg.svd(misses[folds != fold], full_matrices=False)[2][:count]
        rest[folds == fold] -= misses[folds == fold] @ directions.T @ directions
    return rest
