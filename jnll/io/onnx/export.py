"""`export`: the prediction as a file that runs without jnll or JAX."""

import importlib.util
import json
import os
from importlib.metadata import version
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jnll.data.categories import codes_of
from jnll.errors import InputError
from jnll.io.files import write_atomically
from jnll.model.model import Model
from jnll.nll.links.local import RANK_TOLERANCE, LocalCurve
from jnll.numerics.arrays import Array
from jnll.numerics.precision import unshared

__all__ = ["export"]

OPSET, IR_VERSION = 18, 8  # onnxruntime has run these since 1.14
SWEEPS = 8  # of Jacobi's method, which converges quadratically
TINY = 1e-30  # onnxruntime takes a constant below the range of float32 for 0


def export(model: Model, path: str | os.PathLike) -> None:
    """Write `model.predict` as an ONNX file. It needs the extra `jnll[onnx]`.

    Its input `x` is `(rows, n)` and its output `y` is `(rows, m)`, both float64 in the user's units. A category goes in
    as its code. The metadata has `inputs`, `outputs`, `lower`, `upper` and `levels`, and the fit's `verdict`, `q2`
    and `warnings`, each as JSON.

    >>> import jnll, tempfile
    >>> model = jnll.fit(jnll.problems.r0.sample(30), method=jnll.ActiveSubspace())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     export(model, f"{folder}/r0.onnx")
    """
    if not isinstance(model, Model) or np.ndim(model.space.lower) > 1:
        raise InputError(f"export takes one model and then a path, but got {type(model).__name__} first.")
    if importlib.util.find_spec("onnx") is None:
        raise InputError('Exporting needs the package onnx. Install jnll with its extra: pip install ".[onnx]".')
    from onnx import TensorProto, helper

    from jnll.io.onnx.graph import Graph

    plain = without_svd(model)
    n, m, graph = len(model.names), len(model.samples.targets), Graph.main("x")
    with jax.enable_x64(True):
        x = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("rows"), n), jnp.float64)
        (y,) = graph.inline(jax.make_jaxpr(lambda x: plain.in_columns(plain.predict(x)))(x), ["x"])
    levels = {}
    for j in np.flatnonzero(model.space.categorical).tolist():
        labels, name = model.space.levels[j], model.names[j]
        levels[name] = dict(zip(labels, codes_of(labels).tolist(), strict=True))
        y = graph.add("Add", y, _zero_if_known(graph, j, codes_of(labels), name))
    graph.nodes.append(helper.make_node("Identity", [y], ["y"]))

    inputs, outputs = (
        [helper.make_tensor_value_info(end, TensorProto.DOUBLE, ["rows", width])] for end, width in (("x", n), ("y", m))
    )
    file = helper.make_model(
        helper.make_graph(graph.nodes, "jnll", inputs, outputs, initializer=list(graph.constants.values())),
        producer_name="jnll",
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
    )
    lower, upper = (np.asarray(side).tolist() for side in model.bounds)
    facts = {"inputs": model.names, "outputs": model.samples.targets, "lower": lower, "upper": upper, "levels": levels}
    found = model.diagnostics
    q2 = None if found.q2 is None else np.ravel(found.q2).tolist()
    facts |= {"verdict": found.verdict, "q2": q2, "warnings": found.warnings, "version": version("jnll")}
    helper.set_model_props(file, {key: json.dumps(value) for key, value in facts.items()})
    write_atomically(path, file.SerializeToString())


def _zero_if_known(graph: Any, column: int, codes: np.ndarray, name: str) -> str:
    """ONNX has no assertion. So an unknown code looks past the end of a table, at a node whose name says why."""
    x = graph.add("Gather", "x", graph.constant(np.array([column])), axis=1)
    known = graph.cast(graph.add("Equal", x, graph.constant(codes)), np.int64)
    index = graph.add("Sub", graph.constant(np.int64(1)), graph.add("ReduceSum", known, graph.constant(np.array([1]))))
    return graph.add("Gather", graph.constant(np.zeros(1)), index, name=f"unknown code of {name}")


class _JacobiCurve(LocalCurve):
    """ONNX has no singular value decomposition, so one-sided Jacobi rotations make the columns orthogonal."""

    @staticmethod
    def least_squares(design: Array, y: Array) -> Array:
        rows, terms = design.shape

        def rotate(both: jax.Array, pair: jax.Array) -> tuple[jax.Array, None]:
            one, other = pair @ both
            a, b, c = one[:rows] @ one[:rows], other[:rows] @ other[:rows], 2 * one[:rows] @ other[:rows]
            tangent = jnp.where(b >= a, c, -c) / (abs(b - a) + jnp.sqrt((b - a) ** 2 + c**2) + TINY)
            turned = jnp.stack([one - tangent * other, other + tangent * one]) / jnp.sqrt(1 + tangent**2)
            return both + pair.T @ (turned - jnp.stack([one, other])), None

        pairs = np.eye(terms)[np.array(SWEEPS * list(combinations(range(terms), 2)))]
        both = jax.lax.scan(rotate, jnp.hstack([design.T, np.eye(terms)]), pairs)[0]
        squares = jnp.sum(both[:, :rows] ** 2, axis=1)
        kept = squares > RANK_TOLERANCE**2 * squares.max()
        return jnp.where(kept, both[:, :rows] @ y / jnp.where(kept, squares, 1), 0) @ both[:, rows:]


def without_svd(model: Model) -> Model:
    def swapped(part: object) -> object:
        return _JacobiCurve(part.t, part.y, part.neighbours, part.degree) if isinstance(part, LocalCurve) else part

    return jax.tree.map(swapped, unshared(model), is_leaf=lambda part: isinstance(part, LocalCurve))
