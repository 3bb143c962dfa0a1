"""More runs, after those that a model has."""

from typing import Any

import numpy as np

from jnll.data.arrays import Numbers, find_columns, listing
from jnll.data.categories import are_numbers, as_cells, labelled
from jnll.data.samples import Samples, as_points, by_name, default_names, first_copies, gradients_or_nan
from jnll.errors import InputError


def runs_like(old: Samples, x: Any, y: Numbers, grad: Numbers, noise: Numbers) -> Samples:
    """Runs of the same inputs and outputs, from arrays or frames, or from one run. Labels may be new."""
    x = by_name(x, old.names)
    if len(old.targets) > 1:
        y = by_name(y, old.targets)
    if np.ndim(x) == 1:
        x = x[None] if isinstance(x, np.ndarray) else [list(x)]
        y, grad = np.reshape(y, (1, -1)), None if grad is None else [by_name(grad, old.names)]
    holds_codes = isinstance(x, np.ndarray) and x.dtype.kind in "fiu"
    if holds_codes and any(labels and not are_numbers(labels) for labels in old.levels):
        x = labelled(as_points(x, old.names, old.levels, conditions=old.conditions), old.levels)
    return Samples(
        x, y, grad, old.names, old.target, categories=_categories(old), noise=noise, conditions=old.conditions
    )


def joined(old: Samples, new: Samples) -> Samples:
    """Both, but for the new runs that only copy old ones, as those of a table that has grown do."""
    inputs, outputs = _order(old.names, new.names, "inputs"), _order(old.targets, new.targets, "outputs")

    def points(own: np.ndarray | None, others: np.ndarray | None) -> np.ndarray:
        """As labels, since a new one changes the codes."""
        parts = [] if own is None else [labelled(own, old.levels)]
        parts += [] if others is None else [labelled(others, new.levels)[:, inputs]]
        return as_cells(np.vstack(parts)) if any(old.levels) else np.vstack(parts)

    def by_output(own: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.concatenate([own, others[:, outputs] if own.ndim > 1 else others])

    new_grad = gradients_or_nan(new)[..., inputs]
    grad = np.concatenate([gradients_or_nan(old), new_grad[:, outputs] if old.y.ndim > 1 else new_grad])
    both = Samples(
        points(old.x, new.x),
        by_output(old.y, new.y),
        None if np.isnan(grad).all() else grad,
        old.names,
        old.target,
        tuple(dict.fromkeys((*old.notes, *new.notes))),
        categories=_categories(old),
        integers=sorted({*old.integers, *(inputs.index(j) for j in new.integers)}),
        failed=None if old.failed is None and new.failed is None else points(old.failed, new.failed),
        noise=None if old.noise is None and new.noise is None else by_output(*_standard_errors(old, new)),
        conditions=old.conditions,
    )
    is_own = np.arange(len(both)) < len(old)
    return both[is_own | (first_copies(both) >= len(old))]


def _categories(samples: Samples) -> list[int]:
    return [j for j, labels in enumerate(samples.levels) if labels]


def _order(own: tuple[str, ...], others: tuple[str, ...], kind: str) -> list[int]:
    """Where each of a model's columns stands among the new ones. Without names of their own, they go by place."""
    unnamed = (default_names(len(own)), ("y",), tuple(f"y{j + 1}" for j in range(len(own))))
    if len(own) != len(others):
        raise InputError(f"The new runs have {len(others)} {kind}, and the model has {len(own)}: {listing(own)}.")
    if set(own) != set(others) and (own in unnamed or others in unnamed):
        return list(range(len(own)))
    return find_columns(own, others)


def _standard_errors(old: Samples, new: Samples) -> tuple[np.ndarray, np.ndarray]:
    """One that all the old runs share goes for the new ones too."""
    own = np.zeros(old.y.shape) if old.noise is None else old.noise
    if new.noise is not None:
        return own, new.noise
    if np.any((own != own.max(axis=0)) & ~np.isnan(old.y)):
        raise InputError("The model's runs each state their standard error. Give those of the new ones too, as noise.")
    others = np.ravel(own.max(axis=0))[_order(new.targets, old.targets, "outputs")]
    return own, np.broadcast_to(others, new.y.shape)
