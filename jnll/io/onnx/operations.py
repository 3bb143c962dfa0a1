"""JAX's primitives in ONNX, as far as predictions use them. Each rule takes the graph, the step and its arguments."""

from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from jnll.errors import InputError

# The primitives that ONNX has as they are, with their names there.
ALIKE = {
    **{name.lower(): name for name in ("Add", "Sub", "Mul", "Neg", "Abs", "Sign", "Max", "Min", "Pow", "Sqrt")},
    **{name.lower(): name for name in ("Exp", "Log", "Tanh", "Sin", "Floor", "And", "Or", "Not")},
    "lt": "Less",
    "le": "LessOrEqual",
    "gt": "Greater",
    "ge": "GreaterOrEqual",
    "eq": "Equal",
    "add_any": "Add",
    "stop_gradient": "Identity",
    "copy": "Identity",
}


def _number(step: Any, value: float) -> np.ndarray:
    """A constant of the type of the step's result."""
    return np.asarray(value, step.outvars[0].aval.dtype)


def _shaped(graph: Any, step: Any, x: Any, *_: Any) -> str:
    return graph.reshaped(x, step.outvars[0].aval.shape)


def _expanded(graph: Any, step: Any, x: Any) -> str:
    """Broadcast to the shape of the step's result."""
    return graph.add("Expand", x, graph.lengths(step.outvars[0].aval.shape))


def _broadcast(graph: Any, step: Any, x: Any) -> str:
    own = dict(zip(step.params["broadcast_dimensions"], step.invars[0].aval.shape, strict=True))
    shape = [own.get(axis, 1) for axis in range(step.outvars[0].aval.ndim)]
    return _expanded(graph, step, graph.reshaped(x, shape))


def _iota(graph: Any, step: Any) -> str:
    aval, axis = step.outvars[0].aval, step.params["dimension"]
    steps = np.arange(aval.shape[axis], dtype=aval.dtype).reshape(-1, *[1] * (aval.ndim - axis - 1))
    return _expanded(graph, step, steps)


def _slice(graph: Any, x: Any, axes: Any, starts: Any, ends: Any, strides: Any = None) -> str:
    return graph.add("Slice", x, *map(graph.lengths, (starts, ends, axes, strides or [1] * len(axes))))


def _pieces(graph: Any, step: Any, x: Any) -> list[str]:
    """Of `split` or `unstack`."""
    edges = accumulate(step.params.get("sizes") or [1] * len(step.outvars), initial=0)
    pieces = (_slice(graph, x, [step.params["axis"]], [start], [end]) for start, end in pairwise(edges))
    return [graph.reshaped(piece, one.aval.shape) for piece, one in zip(pieces, step.outvars, strict=True)]


def _stack(graph: Any, step: Any, *parts: Any) -> str:
    axis = step.params["axis"]
    return graph.add("Concat", *(graph.add("Unsqueeze", part, graph.lengths([axis])) for part in parts), axis=axis)


def _pad(graph: Any, step: Any, x: Any, value: Any) -> str:
    before, after, between = zip(*step.params["padding_config"], strict=True)
    if any(between):
        raise InputError("This model cannot be exported: it pads between entries.")
    return graph.add("Pad", x, graph.lengths([*before, *after]), value)


def _product(graph: Any, step: Any, left: Any, right: Any) -> str:
    """`dot_general` as one batched matrix product. The rows may lie on any axis, so each merged length is computed."""
    summed, batched = step.params["dimension_numbers"]
    aval, sides = step.outvars[0].aval, []
    if "0" in (str(length) for variable in step.invars for length in variable.aval.shape):
        return _expanded(graph, step, _number(step, 0))
    for side, (x, variable) in enumerate(zip((left, right), step.invars, strict=True)):
        shape = variable.aval.shape
        free = [axis for axis in range(len(shape)) if axis not in (*summed[side], *batched[side])]
        groups = [[axis] for axis in batched[side]] + [free, list(summed[side])][:: 1 - 2 * side]
        if shape:
            x = graph.add("Transpose", graph.cast(x, aval.dtype), perm=[axis for group in groups for axis in group])
        lengths = [graph.add("ReduceProd", graph.lengths([1, *(shape[axis] for axis in group)])) for group in groups]
        sides.append(graph.add("Reshape", x, graph.add("Concat", *lengths, axis=0), allowzero=1))
    return _shaped(graph, step, graph.add("MatMul", *sides))


def _reduction(operator: str) -> Callable:
    return lambda graph, step, x: graph.add(
        operator, x, graph.lengths(step.params["axes"]), keepdims=0, noop_with_empty_axes=1
    )


def _any(graph: Any, step: Any, x: Any) -> str:
    return graph.cast(_reduction("ReduceSum")(graph, step, graph.cast(x, np.int64)), bool)


def _gather(graph: Any, step: Any, table: Any, index: Any) -> str:
    """Only the kind that picks along one axis, and keeps the others whole."""
    numbers, shape = step.params["dimension_numbers"], step.invars[0].aval.shape
    axis = numbers.start_index_map[0]
    if tuple(step.params["slice_sizes"]) != (*shape[:axis], 1, *shape[axis + 1 :]) or numbers.operand_batching_dims:
        raise InputError("This model cannot be exported: it indexes an array along several axes.")
    return _shaped(graph, step, graph.add("Gather", table, index, axis=axis))


def _top(graph: Any, step: Any, x: Any) -> list[str]:
    values, index = graph.add("TopK", x, graph.lengths([step.params["k"]]), axis=step.params.get("axis", -1), results=2)
    return [values, graph.cast(index, step.outvars[1].aval.dtype)]


def _power(graph: Any, step: Any, x: Any) -> Any:
    exponent = step.params.get("y", 2)
    product: Any = _number(step, 1) if exponent else _expanded(graph, step, _number(step, 1))
    for _ in range(abs(exponent)):
        product = graph.add("Mul", product, x)
    return graph.add("Reciprocal", product) if exponent < 0 else product


def _quotient(graph: Any, step: Any, a: Any, b: Any) -> str:
    """Inside a loop, onnxruntime loses an input when it simplifies `1 / b * c`. It leaves a reciprocal alone."""
    is_one = not isinstance(a, str) and np.ndim(a) == 0 and a == 1
    return graph.add("Reciprocal", b) if is_one else graph.add("Div", a, b)


def _log1p(graph: Any, step: Any, x: Any) -> str:
    """With the rounding of 1 + x taken back, to first order."""
    one = _number(step, 1)
    total = graph.add("Add", x, one)
    lost = graph.add("Sub", x, graph.add("Sub", total, one))
    return graph.add("Add", graph.add("Log", total), graph.add("Div", lost, total))


def _sinh(graph: Any, step: Any, x: Any) -> str:
    return graph.add(
        "Div", graph.add("Sub", graph.add("Exp", x), graph.add("Exp", graph.add("Neg", x))), _number(step, 2)
    )


def _logistic(graph: Any, step: Any, x: Any) -> str:
    return graph.add("Reciprocal", graph.add("Add", graph.add("Exp", graph.add("Neg", x)), _number(step, 1)))


OPERATIONS: dict[str, Callable] = {
    **{name: lambda graph, step, *xs, own=own: graph.add(own, *xs) for name, own in ALIKE.items()},
    "reshape": _shaped,
    "squeeze": _shaped,
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "pad": _pad,
    "split": _pieces,
    "unstack": _pieces,
    "stack": _stack,
    "gather": _gather,
    "top_k": _top,
    "dot_general": _product,
    "integer_pow": _power,
    "square": _power,
    "log1p": _log1p,
    "sinh": _sinh,
    "logistic": _logistic,
    "reduce_sum": _reduction("ReduceSum"),
    "reduce_max": _reduction("ReduceMax"),
    "reduce_or": _any,
    "div": _quotient,
    "ne": lambda graph, step, a, b: graph.add("Not", graph.add("Equal", a, b)),
    "cos": lambda graph, step, x: graph.add("Sin", graph.add("Add", x, _number(step, np.pi / 2))),
    "expm1": lambda graph, step, x: graph.add("Sub", graph.add("Exp", x), _number(step, 1)),
    "select_n": lambda graph, step, condition, no, yes: graph.add("Where", condition, yes, no),
    "convert_element_type": lambda graph, step, x: graph.cast(x, step.params["new_dtype"]),
    "concatenate": lambda graph, step, *parts: graph.add("Concat", *parts, axis=step.params["dimension"]),
    "transpose": lambda graph, step, x: graph.add("Transpose", x, perm=step.params["permutation"]),
    "slice": lambda graph, step, x: _slice(
        graph, x, range(step.invars[0].aval.ndim), *map(step.params.get, ("start_indices", "limit_indices", "strides"))
    ),
}
