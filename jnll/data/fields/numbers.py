"""Numbers in a field, such as its highest value or its mean. They come from all of a run's nodes."""

from typing import TYPE_CHECKING

import numpy as np

from jnll.data.fields.runs import Fields
from jnll.errors import InputError

if TYPE_CHECKING:
    from jnll.data.features import Feature


def feature_of_runs(feature: "Feature", fields: Fields) -> np.ndarray:
    """`(rows,)` with NaN for a run that has no field, or no value at the feature's point."""
    _require_possible(feature, fields)
    if feature.kind == "at":
        values, is_inside = fields.interpolated(fields.coordinates_at(feature.place))
        if not is_inside.any():
            raise InputError(f"The point {feature.place} lies outside the part, in every run of {feature.curve}.")
        return _scalar(feature, np.where(is_inside, values, np.nan))
    return np.array([_of_run(feature, fields, row) for row in range(len(fields))])


def _of_run(feature: "Feature", fields: Fields, row: int) -> float:
    values, mesh = _scalar(feature, fields.grid(row)).ravel(), fields.meshes[row]
    is_known = ~np.isnan(values)
    if not is_known.any():
        return np.nan
    if feature.kind in ("mean", "integral"):
        steps = [1.0] if fields.times is None else np.convolve(np.diff(fields.times), [0.5, 0.5])
        sizes = np.outer(steps, mesh.sizes).ravel()[is_known]
        return sizes @ values[is_known] / (sizes.sum() if feature.kind == "mean" else 1)
    index = np.nanargmax(values) if feature.kind.endswith("max") else np.nanargmin(values)
    if feature.coordinate is None:
        return float(values[index])
    (place,) = fields.coordinates(mesh.points, np.array([index * fields.components]))
    return place[fields.letters.index(feature.coordinate)]


def _scalar(feature: "Feature", values: np.ndarray) -> np.ndarray:
    """From values `(..., components)`: the one that the feature names, or else a vector's length."""
    if feature.component is None and values.shape[-1] > 1:
        return np.linalg.norm(values, axis=-1)
    return values[..., feature.component or 0]


def _require_possible(feature: "Feature", fields: Fields) -> None:
    name, kind = feature.curve, feature.kind
    if kind in ("first", "last"):
        raise InputError(f"{name} is a field, which has no {kind} crossing. That is for curves.")
    if kind == "integral" and not fields.cells:
        raise InputError(f"The integral of {name} needs the cells of its mesh. Without them, use mean({name}).")
    if (feature.component or 0) >= fields.components:
        raise InputError(f"{name} has no component {feature.component}: it has {fields.components}, counted from 0.")
    if kind.startswith("arg"):
        known = fields.letters
        if feature.coordinate not in list(known):
            choices = f"Name one of {', '.join(known)}, as in {kind}({name}, x)" if known else "This field has none"
            raise InputError(f"The place of an extreme of {name} is found one coordinate at a time. {choices}.")
