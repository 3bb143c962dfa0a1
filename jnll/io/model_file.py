"""Saving and loading models.

A model is a tree of known classes. The file's description gives the tree, and its arrays the leaves. The tags
in `PARTS` and the fields of those classes are the format: to change one, raise `VERSION` and migrate in `load`.
"""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jnll.data.arrays import as_bounds
from jnll.data.blind_spots import BlindSpots
from jnll.data.samples import Samples
from jnll.data.space import Space
from jnll.errors import InputError
from jnll.io import format1
from jnll.io.archive import read_archive, write_archive
from jnll.model.belief import parts_of
from jnll.model.combination import Sum, SumSpread
from jnll.model.diagnostics import Diagnostics, History
from jnll.model.heads import Consensus, Leading
from jnll.model.kernel import Kernel, Radial
from jnll.model.links.base import Standardised
from jnll.model.links.local import LocalCurve
from jnll.model.links.network import NetworkCurve
from jnll.model.links.polynomial import PolynomialCurve
from jnll.model.links.spline import SplineCurve
from jnll.model.links.unwarp import Unwarp
from jnll.model.many_outputs import Basis, ManyOutputs
from jnll.model.maps.chain import Chain
from jnll.model.maps.indicators import Indicators
from jnll.model.maps.linear import Linear
from jnll.model.maps.revnet import ACTIVATIONS, TrainedRevNet
from jnll.model.maps.scaling import Scaling
from jnll.model.maps.warp import Warp
from jnll.model.model import Model
from jnll.model.posterior import Draw, Posterior
from jnll.model.process import Process
from jnll.model.spread import PosteriorSpread, ResidualSpread
from jnll.model.surrogate import Surrogate
from jnll.numerics.precision import Precise, unshared

__all__ = ["load", "save"]

VERSION = 2
PARTS: dict[str, type] = {
    "model": Model,
    "model.outputs": ManyOutputs,
    "basis": Basis,
    "head.sum": Sum,
    "spread.sum": SumSpread,
    "posterior.indicators": Indicators,
    "surrogate": Surrogate,
    "samples": Samples,
    "diagnostics": Diagnostics,
    "history": History,
    "space": Space,
    "scaling": Scaling,
    "map.chain": Chain,
    "map.linear": Linear,
    "map.revnet": TrainedRevNet,
    "map.waves": Warp,
    "head.leading": Leading,
    "head.consensus": Consensus,
    "precise": Precise,
    "posterior": Posterior,
    "posterior.draw": Draw,
    "posterior.process": Process,
    "posterior.kernel": Kernel,
    "posterior.radial": Radial,
    "link.standardised": Standardised,
    "link.unwarp": Unwarp,
    "link.local": LocalCurve,
    "link.network": NetworkCurve,
    "link.polynomial": PolynomialCurve,
    "link.spline": SplineCurve,
    "spread.posterior": PosteriorSpread,
    "spread.blind": BlindSpots,
    "spread.residual": ResidualSpread,
    **format1.PARTS,
}
Parts = Mapping[str, Callable]
TAGS = {part: tag for tag, part in PARTS.items()}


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
    arrays: dict[str, np.ndarray] = {}
    write_archive(path, {"kind": "model", "version": VERSION, "tree": _describe(model, arrays)}, arrays)


def load(path: str | os.PathLike) -> Model:
    """Read a model that `save` wrote. It predicts the same to the last bit. No code in the file is run."""
    description, arrays = read_archive(path, "model", VERSION)
    try:
        parts: Parts = {**PARTS, "model": format1.migrated_model} if description["version"] == 1 else PARTS
        model = _build(description["tree"], arrays, parts)
        _require_sound(model)
    except Exception as error:  # with a valid checksum on a wrong tree, anything can fail
        raise InputError(f"{path} does not hold a usable model: {str(error)[:200]}") from None
    return model


def _describe(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    if type(node) in TAGS:
        fields = {field.name: _describe(getattr(node, field.name), arrays) for field in dataclasses.fields(node)}
        return {"part": TAGS[type(node)], "fields": fields}
    if isinstance(node, np.ndarray | jax.Array | np.floating | np.bool_):
        arrays[str(len(arrays))] = np.asarray(node)
        return {"array": str(len(arrays) - 1)}
    if isinstance(node, dict):
        return {"fields": {name: _describe(child, arrays) for name, child in node.items()}}
    if isinstance(node, tuple):
        return [_describe(child, arrays) for child in node]
    if node is None or isinstance(node, str | int | float | np.integer):
        return int(node) if isinstance(node, np.integer) else node
    if callable(node) and hasattr(node, "__name__"):
        raise InputError(f"A model file cannot hold {node!r}. An activation must be one of {', '.join(ACTIVATIONS)}.")
    raise InputError(
        f"A model file cannot hold a {type(node).__name__}: loading runs no code, so it knows only jnll's own parts. "
        "Build the model from jnll.maps and jnll.links to save it."
    )


def _build(node: Any, arrays: dict[str, np.ndarray], parts: Parts) -> Any:
    if isinstance(node, list):
        return tuple(_build(child, arrays, parts) for child in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        array = arrays.pop(node["array"])  # each is used once, so a small file cannot stand for a huge model
        array.flags.writeable = False
        return array
    fields = {name: _build(child, arrays, parts) for name, child in node["fields"].items()}
    return parts[node["part"]](**fields) if "part" in node else fields


def _require_sound(model: Model) -> None:
    """Check that the parts fit together, by tracing them without computing anything."""
    point, notes, parts = as_bounds(model.bounds, model.names)[0], model.diagnostics, parts_of(model)
    numbers = [(part._surrogate, part._spread, part.space, part.diagnostics) for part in (model, *parts)]
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(numbers)):
        raise InputError("it holds NaN or infinity")
    if not all(isinstance(text, str) for text in (notes.method, *model.targets, *notes.warnings, *model.samples.notes)):
        raise InputError("its labels are not text")

    with jax.enable_x64(True):
        for part in parts:
            shapes = [
                result.shape for result in _everything.eval_shape(*unshared((part._surrogate, part._spread, point)))
            ]
            if shapes != [(), (), (part.active,), point.shape]:
                raise InputError("its parts do not fit together")
    if not repr(model) or (model is not parts[0] and model.predict(model.samples.x[0]).shape != (len(model.targets),)):
        raise InputError("its parts do not fit together")


@jax.jit
def _everything(surrogate: Surrogate, spread: Any, x: jax.Array) -> tuple:
    end = spread.interval(surrogate, x, x[0])[0] if spread else x[0]
    return surrogate.predict(x), end, surrogate.transform(x), surrogate.decode(surrogate.encode(x))
