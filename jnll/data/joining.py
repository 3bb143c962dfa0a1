"""More runs, after those that a model has."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jnll.data.arrays import Numbers, find_columns, listing
from jnll.data.categories import are_numbers, category_indices, extended, holds_codes, labelled
from jnll.data.curves import Axis, Curves, stacked_curves
from jnll.data.fields.places import Sites
from jnll.data.fields.runs import Fields, stacked_fields
from jnll.data.overlap import overlap
from jnll.data.samples import Samples, as_points, by_name, changed, default_names, gradients_or_nan
from jnll.errors import InputError


def outputs_like(old: Samples, y: Any) -> Any:
    """Outputs as `Samples` takes them, in the order of the old ones. Bare values are at the old places."""
    if not old.curves:
        return by_name(y, old.targets) if len(old.targets) > 1 else y
    if not isinstance(y, Mapping) and len(old.outputs) > 1:
        raise InputError(f"Give the outputs as a dictionary of {listing(old.outputs)}.")
    named = y if isinstance(y, Mapping) else {old.outputs[0]: y}
    names = [old.outputs[j] for j in find_columns(list(named), old.outputs)]
    return {name: _at_old_places(old.axes.get(name), own) for name, own in zip(names, named.values(), strict=True)}


def _at_old_places(axis: Axis | Sites | None, values: Any) -> Any:
    if axis is None or isinstance(values, Curves | Fields):
        return values
    if isinstance(axis, Axis):
        return Curves(axis.places, values)
    if len(axis.whole.points) > 1:
        raise InputError(f"The runs of {axis.name} each have their own points, so give the new ones as jnll.Fields.")
    return Fields(axis.whole.points, values, axis.whole.cells[:1], times=axis.whole.times)


def runs_like(old: Samples, x: Any, y: Numbers, grad: Numbers, noise: Numbers) -> Samples:
    """Runs of the same inputs and outputs, from arrays or frames, or from one run. Labels may be new."""
    x = by_name(x, old.names)
    y = outputs_like(old, y)
    if np.ndim(x) == 1:
        x = x[None] if isinstance(x, np.ndarray) else [list(x)]
        if not old.curves:
            y, grad = np.reshape(y, (1, -1)), None if grad is None else [by_name(grad, old.names)]
    if old.curves and not isinstance(grad, Mapping | None):
        grad = {old.outputs[0]: grad}
    if holds_codes(x) and any(labels and not are_numbers(labels) for labels in old.levels):
        x = labelled(as_points(x, old.names, old.levels, conditions=old.conditions), old.levels)
    return Samples(
        x,
        y,
        grad,
        old.names,
        old.target,
        categories=category_indices(old.levels),
        noise=noise,
        conditions=old.conditions,
    )


def joined(old: Samples, new: Samples) -> Samples:
    """The old runs and then the new ones, each run once. Labels keep their codes. `overlap` says which runs count."""
    tolerance = np.zeros(old.y.shape)
    if old.curves or new.curves:
        old, new, tolerance = _on_shared_axes(old, new)
    old, new = _with_shared_columns(old, new)
    replaced, copies = overlap(old, new, tolerance)

    def rows(own: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.concatenate([np.delete(own, replaced, axis=0), np.delete(others, copies, axis=0)])

    def with_both(axis: Any, other: Any) -> Axis | Sites:
        if isinstance(axis, Sites):
            kept = rows(np.arange(len(old)), len(old) + np.arange(len(new)))
            return axis._replace(whole=stacked_fields([axis.whole, other.whole])[kept])
        return axis if axis.whole is None or other.whole is None else axis._replace(whole=rows(axis.whole, other.whole))

    grad = rows(gradients_or_nan(old), gradients_or_nan(new))
    failed = [one.failed for one in (old, new) if one.failed is not None]
    return Samples(
        rows(old.x, new.x),
        rows(old.y, new.y),
        None if np.isnan(grad).all() else grad,
        old.names,
        old.target,
        tuple(dict.fromkeys((*old.notes, *new.notes))),
        levels=old.levels,
        integers=sorted({*old.integers, *new.integers}),
        failed=np.unique(np.vstack(failed), axis=0) if failed else None,
        noise=None if old.noise is None and new.noise is None else rows(*_standard_errors(old, new)),
        conditions=old.conditions,
        curves=tuple(map(with_both, old.curves, new.curves)),
    )


def on_axes(samples: Samples, axes: Sequence[Axis | Sites]) -> Samples:
    """The runs with their curves and fields at these places, which are given for each in order."""
    if all(own.places == axis.places for own, axis in zip(samples.curves, axes, strict=True)):
        return samples
    outputs: dict[str, Any] = {name: samples.output(name) for name in samples.outputs}
    for own, axis in zip(samples.curves, axes, strict=True):
        runs = outputs[own.name]
        outputs[own.name] = axis.with_runs(runs) if isinstance(axis, Sites) else runs.on(axis)
    return samples.with_outputs(outputs, samples.outputs)


def _with_shared_columns(old: Samples, new: Samples) -> tuple[Samples, Samples]:
    """The old runs and the new, with their columns in the old order, and with the labels of both."""
    inputs, outputs = _order(old.names, new.names, "inputs"), _order(old.targets, new.targets, "outputs")
    cells = labelled(new.x if new.failed is None else np.vstack([new.x, new.failed]), new.levels)[:, inputs]
    levels = tuple(labels and extended(labels, cells[:, j], old.names[j]) for j, labels in enumerate(old.levels))
    points = as_points(cells.astype(object), old.names, levels, conditions=old.conditions)

    def by_output(array: np.ndarray | None) -> np.ndarray | None:
        return array if array is None or new.y.ndim == 1 else array[:, outputs]

    return changed(old, levels=levels), changed(
        new,
        x=points[: len(new)],
        failed=None if new.failed is None else points[len(new) :],
        y=by_output(new.y),
        grad=by_output(None if new.grad is None else new.grad[..., inputs]),
        noise=by_output(new.noise),
        integers=tuple(inputs.index(j) for j in new.integers),
    )


def _on_shared_axes(old: Samples, new: Samples) -> tuple[Samples, Samples, np.ndarray]:
    """The old runs and the new with the same places, and how far interpolating may have moved each old value."""
    ours: dict[str, Any] = {}
    others: dict[str, Any] = {}
    tolerances = []
    theirs = [new.outputs[j] for j in _order(old.outputs, new.outputs, "outputs")]
    for name, their_name in zip(old.outputs, theirs, strict=True):
        own, other, tolerance = old.output(name), new.output(their_name), np.zeros((len(old), 1))
        if type(own) is not type(other):
            raise InputError(f"{name} is a curve or a field in only one of the model and the new runs.")
        if isinstance(own, Fields) and isinstance(other, Fields):
            sites = Sites.of(name, stacked_fields([own, other]))
            ours[name], others[name] = sites._replace(whole=own), sites._replace(whole=other)
            tolerances.append(np.zeros((len(old), len(sites.places))))
            continue
        if isinstance(own, Curves) and isinstance(other, Curves):
            if not np.array_equal(own.axis, other.axis):
                tolerance = np.nan_to_num(abs(np.diff(own.values))).max(axis=1, keepdims=True)
            both = stacked_curves([own, other])
            own, other = both[: len(old)], both[len(old) :]
            tolerance = np.broadcast_to(tolerance, own.values.shape)
        ours[name], others[name] = own, other
        tolerances.append(tolerance)
    return old.with_outputs(ours, old.outputs), new.with_outputs(others, theirs), np.hstack(tolerances)


def _order(own: tuple[str, ...], others: tuple[str, ...], kind: str) -> list[int]:
    """Where each of a model's columns stands among the new ones. Without names of their own, they go by place."""
    unnamed = (default_names(len(own)), default_names(len(own), "y"), ("y",))
    if len(own) != len(others):
        raise InputError(f"The new runs have {len(others)} {kind}, and the model has {len(own)}: {listing(own)}.")
    if set(own) != set(others) and (own in unnamed or others in unnamed):
        return list(range(len(own)))
    return find_columns(own, others)


def _standard_errors(old: Samples, new: Samples) -> tuple[np.ndarray, np.ndarray]:
    """The standard errors of the old runs and of the new. One that all old runs share goes for the new ones too."""
    own = np.zeros(old.y.shape) if old.noise is None else old.noise
    if new.noise is not None:
        return own, new.noise
    if np.any((own != own.max(axis=0)) & ~np.isnan(old.y)):
        raise InputError("The model's runs each state their standard error. Give those of the new ones too, as noise.")
    return own, np.broadcast_to(own.max(axis=0), new.y.shape)
