"""A traced function as an ONNX file."""

import json
from collections.abc import Callable, Mapping
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jnll.data.samples import Samples
from jnll.data.space import Space
from jnll.io.portable.copy import codes_by_label
from jnll.model.model import Model
from jnll.nll.links.local import RANK_TOLERANCE, LocalCurve
from jnll.numerics.arrays import Array
from jnll.numerics.precision import unshared

SWEEPS = 8  # of Jacobi's method, which converges quadratically
TINY = 1e-30  # onnxruntime takes a constant below the range of float32 for 0


def onnx_bytes(
    function: Callable[[Array], list[Array]], like: Samples, space: Space, facts: Mapping[str, object]
) -> bytes:
    """The file of a function from `x (rows, n)` to `y (rows, m)`, and perhaps to `lower` and `upper`.

    `like` has the names of the inputs and the outputs, and the facts become metadata.
    """
    from onnx import TensorProto, helper

    from jnll.io.onnx.graph import Graph

    n, m, graph = len(like.names), len(like.targets), Graph()
    with jax.enable_x64(True):
        x = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("rows"), n), jnp.float64)
        results = dict(zip(("y", "lower", "upper"), graph.inline(jax.make_jaxpr(function)(x), ["x"]), strict=False))
    levels = {}
    for j, name in enumerate(like.names):
        if codes := codes_by_label(space, j):
            levels[name] = codes
            if not any(one.input == j for one in space.conditions):  # where it does not apply, any code will do
                results["y"] = graph.add("Add", results["y"], _zero_if_known(graph, j, list(codes.values()), name))
    graph.nodes += [helper.make_node("Identity", [result], [name]) for name, result in results.items()]

    inputs = [helper.make_tensor_value_info("x", TensorProto.DOUBLE, ["rows", n])]
    outputs = [helper.make_tensor_value_info(name, TensorProto.DOUBLE, ["rows", m]) for name in results]
    file = helper.make_model(
        helper.make_graph(graph.nodes, "jnll", inputs, outputs, initializer=list(graph.constants.values())),
        producer_name="jnll",
        opset_imports=[helper.make_opsetid("", version=18)],  # onnxruntime has run both versions since 1.14
        ir_version=8,
    )
    bounds = {"lower": np.asarray(space.lower).tolist(), "upper": np.asarray(space.upper).tolist()}
    facts = {"inputs": like.names, "outputs": like.targets, **bounds, "levels": levels, **facts}
    helper.set_model_props(file, {key: json.dumps(value) for key, value in facts.items()})
    return file.SerializeToString()


def _zero_if_known(graph: Any, column: int, codes: list[float], name: str) -> str:
    """ONNX has no assertion. So an unknown code looks past the end of a table, at a node whose name says why."""
    x = graph.add("Gather", "x", np.array([column]), axis=1)
    known = graph.cast(graph.add("Equal", x, np.array(codes)), np.int64)
    index = graph.add("Sub", np.int64(1), graph.add("ReduceSum", known, np.array([1])))
    return graph.add("Gather", np.zeros(1), index, name=f"unknown code of {name}")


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
    """The same model, whose local regressions need no singular value decomposition."""

    def swapped(part: object) -> object:
        return _JacobiCurve(part.t, part.y, part.neighbours, part.degree) if isinstance(part, LocalCurve) else part

    return jax.tree.map(swapped, unshared(model), is_leaf=lambda part: isinstance(part, LocalCurve))
