"""Saving and loading models, by the schema in `schema.py`."""

import os
from collections.abc import Callable

import jax
import numpy as np

from jnll.data.arrays import as_bounds
from jnll.errors import InputError
from jnll.io.archive import read_archive, write_archive
from jnll.io.migrations import migrated
from jnll.io.schema import SCHEMA, VERSION
from jnll.io.tree import Node, Part, from_json, mapped, to_json
from jnll.model.model import Model
from jnll.model.predictor import Predictor
from jnll.nll.revnet import ACTIVATIONS
from jnll.numerics.arrays import Array
from jnll.numerics.cache import kept
from jnll.numerics.compiling import types_of
from jnll.numerics.precision import unshared

__all__ = ["load", "save"]

TAGS = {entry.kind: tag for tag, entry in SCHEMA.items()}
LONGEST_CAUSE = 200  # characters


def save(model: Model, path: str | os.PathLike) -> None:
    """Write the model, training samples included, to one file. If that fails, an older file stays whole.

    >>> import jnll, tempfile
    >>> model = jnll.fit(jnll.problems.r0.sample(30), method=jnll.ActiveSubspace())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(model, f"{folder}/r0.jnll")
    ...     load(f"{folder}/r0.jnll")
    Model(method=ActiveSubspace, target=R0, inputs=8, active=1, rows=30)
    """
    if not isinstance(model, Model):
        raise InputError(f"save takes a model and then a path, but got {type(model).__name__} first.")
    if np.ndim(model.space.lower) > 1:
        raise InputError("This is a batch of models. Save one, as jax.tree.map(lambda leaf: leaf[0], models).")
    tree, arrays = to_json(_as_tree(model))
    write_archive(path, {"kind": "model", "version": VERSION, "tree": tree}, arrays)


def load(path: str | os.PathLike) -> Model:
    """Read a model that `save` wrote. It predicts the same to the last bit. No code in the file is run."""
    description, arrays = read_archive(path, "model", VERSION)
    try:
        tree = migrated(from_json(description["tree"], arrays), description["version"])
        model = mapped(tree, of_part=_built, of_array=_read_only)
        _require_sound(model)
    except Exception as error:  # with a valid checksum on a wrong tree, anything can fail
        raise InputError(f"{path} does not hold a usable model: {str(error)[:LONGEST_CAUSE]}") from None
    return model


def _as_tree(value: object) -> Node:
    if tag := TAGS.get(type(value)):
        return Part(tag, {key: _as_tree(getattr(value, name)) for key, name in SCHEMA[tag].fields().items()})
    if isinstance(value, np.ndarray | jax.Array | np.floating | np.bool_):
        return np.asarray(value)
    if isinstance(value, dict):
        return {key: _as_tree(child) for key, child in value.items()}
    if isinstance(value, tuple):
        return tuple(map(_as_tree, value))
    if isinstance(value, np.integer):
        return int(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if callable(value) and hasattr(value, "__name__"):
        raise InputError(f"A model file cannot hold {value!r}. An activation must be one of {', '.join(ACTIVATIONS)}.")
    raise InputError(
        f"A model file cannot hold a {type(value).__name__}: loading runs no code, so it knows only jnll's own parts. "
        "Build the model from jnll.maps and jnll.links to save it."
    )


def _built(part: Part) -> object:
    entry = SCHEMA[part.tag]
    names = entry.fields()
    return entry.kind(**{names[key]: value for key, value in part.fields.items()})


def _read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def _require_sound(model: Model) -> None:
    """Check that the parts fit together, by tracing them without computing anything."""
    numbers = [model.predictor, *((one.space, one.diagnostics.replace(held_out=None)) for one in (model, *model.fits))]
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(numbers)):
        raise InputError("it holds NaN or infinity")
    labels = (model.diagnostics.method, *model.targets, *model.diagnostics.warnings, *model.samples.notes)
    if not all(isinstance(text, str) for text in labels):
        raise InputError("its labels are not text")

    point = as_bounds(model.bounds, model.names)[0]
    shapes = [_shapes(_answers, fit.predictor, point) for fit in model.fits]
    expected = [[fit.samples.y.shape[1:]] * 2 + [(fit.active,), point.shape] for fit in model.fits]
    if not model.samples.curves:
        shapes.append(_shapes(_mean, model.predictor, point))
        expected.append([model.samples.y.shape[1:]])
    if shapes != expected or not repr(model):
        raise InputError("its parts do not fit together")


def _shapes(function: Callable, *arguments: object) -> list[tuple[int, ...]]:
    """Of its results. Tracing takes far longer than reading the file, so they are kept."""

    def traced() -> list[tuple[int, ...]]:
        with jax.enable_x64(True):
            return [leaf.shape for leaf in jax.tree.leaves(jax.eval_shape(function, *unshared(arguments)))]

    leaves, structure = jax.tree.flatten(arguments)
    return kept((function, structure, types_of(leaves)), traced)


def _mean(predictor: Predictor, x: Array) -> Array:
    return predictor.mean(x)


def _answers(predictor: Predictor, x: Array) -> tuple[Array, ...]:
    mean = predictor.mean(x)
    upper = predictor.predictive(x).curve(1.0) if predictor.knows_its_error else mean
    return mean, upper, predictor.transform(x), predictor.chart.decode(predictor.chart.encode(x))
