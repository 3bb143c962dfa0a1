"""From a traced JAX program to an ONNX graph. So one piece of code, the model's own, says what a prediction is."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np
from jax.extend.core import Literal
from onnx import helper, numpy_helper

from jnll.errors import InputError
from jnll.io.onnx.operations import OPERATIONS

CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint", "eval_jaxpr"}

Value = Any  # the name of a tensor, or an array that becomes a constant once it is used


@dataclass
class Graph:
    """The nodes of a function of `x (rows, n)`, in order. The bodies of loops have their own, and share the rest.

    The first node gives the tensor `rows`, which is the one length that is not fixed.
    """

    nodes: list = field(default_factory=lambda: [helper.make_node("Shape", ["x"], ["rows"], end=1)])
    constants: dict = field(default_factory=dict)
    numbers: Iterator[int] = field(default_factory=count)

    def add(self, operator: str, *inputs: Value, results: int = 0, **attributes: Any) -> Any:
        """The name of the node's result, or a list of so many `results`."""
        names = [self._name() for _ in range(results or 1)]
        self.nodes.append(helper.make_node(operator, list(map(self._named, inputs)), names, **attributes))
        return names if results else names[0]

    def _named(self, value: Value) -> str:
        """The name of a tensor. An array becomes a constant, which equal arrays share."""
        if isinstance(value, str):
            return value
        array = np.asarray(value)
        key = array.dtype.str, array.shape, array.tobytes()
        if key not in self.constants:
            self.constants[key] = numpy_helper.from_array(array, self._name())
        return self.constants[key].name

    def cast(self, value: Value, dtype: Any) -> str:
        return self.add("Cast", value, to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def lengths(self, shape: Sequence[Any]) -> Value:
        """A tensor of these numbers, of which any may be the number of rows."""
        unknown = {str(one) for one in shape if not isinstance(one, int | np.integer)}
        if not unknown:
            return np.array(shape, np.int64)
        if unknown != {"rows"}:
            raise InputError(f"This model cannot be exported: it makes an array of the shape {tuple(shape)}.")
        return self.add("Concat", *("rows" if str(one) == "rows" else self.lengths([one]) for one in shape), axis=0)

    def reshaped(self, value: Value, shape: Sequence[Any]) -> str:
        return self.add("Reshape", value, self.lengths(shape), allowzero=1)

    def inline(self, program: Any, inputs: Sequence[Value]) -> list[Value]:
        """Add what the program's results depend on, and return them."""
        jaxpr = getattr(program, "jaxpr", program)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(program, "consts", ()), *inputs], strict=True))

        def read(variable: Any) -> Value:
            aval = variable.aval
            return np.asarray(variable.val, aval.dtype) if isinstance(variable, Literal) else values[variable]

        for step in _needed(jaxpr)[0]:
            name, settings, arguments = step.primitive.name, step.params, [read(one) for one in step.invars]
            if name in CALLS:
                results = self.inline(settings.get("jaxpr") or settings["call_jaxpr"], arguments)
            elif name == "scan":
                results = self._scan(step, arguments)
            elif name in OPERATIONS:
                results = OPERATIONS[name](self, step, *arguments)
            else:
                raise InputError(f"This model cannot be exported: ONNX has nothing for its operation {name!r}.")
            values.update(zip(step.outvars, results if isinstance(results, list) else [results], strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def _scan(self, step: Any, arguments: list[Value]) -> list[Value]:
        program, backwards = step.params["jaxpr"], int(step.params["reverse"])
        jaxpr = getattr(program, "jaxpr", program)
        sliced, stacked = _has_extra_axis(step.invars, jaxpr.invars), sum(_has_extra_axis(step.outvars, jaxpr.outvars))
        first_carried, used = sliced.count(False) - (len(step.outvars) - stacked), _needed(jaxpr)[1]
        passed = [i for i in range(first_carried, len(sliced)) if not sliced[i] or jaxpr.invars[i] in used]

        body, inside = replace(self, nodes=[]), {i: self._name() for i in passed}
        results = body.inline(program, [inside.get(i, outside) for i, outside in enumerate(arguments)])
        results = [body.add("Identity", result) for result in results]
        inputs = [_typed(inside[i], jaxpr.invars[i].aval.dtype) for i in passed] + [_typed(self._name(), np.int64)]
        outputs = [_typed(name, one.aval.dtype) for name, one in zip(results, jaxpr.outvars, strict=True)]
        scanned = 1 + sum(sliced[i] for i in passed)  # with a counter, since ONNX needs something to scan
        return self.add(
            "Scan",
            *(arguments[i] for i in passed),
            np.arange(step.params["length"], dtype=np.int64),
            results=len(results),
            body=helper.make_graph(body.nodes, self._name(), inputs, outputs),
            num_scan_inputs=scanned,
            scan_input_directions=[backwards] * scanned,
            **({"scan_output_directions": [backwards] * stacked} if stacked else {}),
        )

    def _name(self) -> str:
        return f"t{next(self.numbers)}"


def _has_extra_axis(outside: list, inside: list) -> list[bool]:
    """For each variable of a scan, whether it has a slice for each step, and so one more axis than in the body."""
    return [outer.aval.ndim > inner.aval.ndim for outer, inner in zip(outside, inside, strict=True)]


def _needed(jaxpr: Any) -> tuple[list, set]:
    """The steps that the results depend on, and the variables that they read."""
    steps, used = [], {one for one in jaxpr.outvars if not isinstance(one, Literal)}
    for step in reversed(jaxpr.eqns):
        if used.intersection(step.outvars):
            steps.append(step)
            used.update(one for one in step.invars if not isinstance(one, Literal))
    return steps[::-1], used


def _typed(name: str, dtype: Any) -> Any:
    return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(np.dtype(dtype)), None)
