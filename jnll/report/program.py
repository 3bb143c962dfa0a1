"""A traced function as plain data, which `program.js` runs in a browser. So a page predicts by the model's own code."""

import base64
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

Json: TypeAlias = dict[str, object]


def program_of(function: Callable[[jax.Array], jax.Array], n: int) -> Json:
    """Of a function of `(n,)`, in float64."""
    with jax.enable_x64(True):
        return _program(jax.make_jaxpr(function)(np.zeros(n)))


def _program(traced: ClosedJaxpr | Jaxpr) -> Json:
    """Its values are numbered. The first are its arguments, and each other has a step that makes it."""
    inner = getattr(traced, "jaxpr", traced)
    writer = _Writer([None] * len(inner.invars))
    return {"steps": writer.steps, "results": writer.inline(traced, list(range(len(inner.invars))))}


@dataclass
class _Writer:
    steps: list[Json | None]
    constants: dict[tuple, int] = field(default_factory=dict)  # so that each is written once

    def inline(self, traced: ClosedJaxpr | Jaxpr, arguments: list[int]) -> list[int]:
        inner = getattr(traced, "jaxpr", traced)
        known = dict(zip(inner.invars, arguments, strict=True))
        known |= dict(zip(inner.constvars, map(self._constant, getattr(traced, "consts", ())), strict=True))

        def number_of(variable: Var | Literal) -> int:
            return self._constant(variable.val) if isinstance(variable, Literal) else known[variable]

        for equation in inner.eqns:
            results = self._equation(equation, list(map(number_of, equation.invars)))
            known |= dict(zip(equation.outvars, results, strict=True))
        return list(map(number_of, inner.outvars))

    def _equation(self, equation: JaxprEqn, arguments: list[int]) -> list[int]:
        name, settings = equation.primitive.name, equation.params
        if name != "scan" and (called := settings.get("jaxpr", settings.get("call_jaxpr"))) is not None:
            return self.inline(called, arguments)
        results = [variable.aval for variable in equation.outvars]
        step = {
            "op": name,
            "arguments": arguments,
            "shapes": [getattr(result, "shape", ()) for result in results],
            "kind": np.dtype(getattr(results[0], "dtype", float)).kind,
            **{key: plain for key, value in _settings(equation).items() if (plain := _plain(value)) is not None},
        }
        whole = self._add(step)
        if not equation.primitive.multiple_results:
            return [whole]
        return [self._add({"op": "pick", "arguments": [whole], "index": index}) for index in range(len(results))]

    def _constant(
        self,
        value: object,
        most_literal: int = 8,  # numbers that are written out. A longer array is in base64.
    ) -> int:
        array = np.asarray(value, "<f8")
        is_short = array.size <= most_literal and np.isfinite(array).all()
        data = array.ravel().tolist() if is_short else base64.b64encode(array.tobytes()).decode()
        if (key := (array.shape, array.tobytes())) not in self.constants:
            self.constants[key] = self._add({"op": "constant", "arguments": [], "shapes": [array.shape], "data": data})
        return self.constants[key]

    def _add(self, step: Json) -> int:
        self.steps.append(step)
        return len(self.steps) - 1


def _settings(equation: JaxprEqn) -> dict[str, object]:
    """JAX's versions differ in how a scan counts its arguments, but all show it in their shapes."""
    settings = dict(equation.params)
    if equation.primitive.name == "scan":
        body = getattr(settings["jaxpr"], "jaxpr", settings["jaxpr"])
        stacked, stacking = (
            sum(len(outer.aval.shape) > len(inner.aval.shape) for outer, inner in zip(*pair, strict=True))
            for pair in ((equation.invars, body.invars), (equation.outvars, body.outvars))
        )
        carried = len(body.outvars) - stacking
        settings |= {"num_carry": carried, "num_consts": len(body.invars) - stacked - carried}
    return settings


def _plain(value: object) -> object:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        return _program(value)
    if isinstance(value, tuple | list):
        plain = list(map(_plain, value))
        return dict(zip(value._fields, plain, strict=True)) if hasattr(value, "_fields") else plain
    return int(value) if isinstance(value, int | np.integer) else None
