"""Constraints and failures, as lists of limits such as `sag <= 20`."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from math import prod
from typing import NamedTuple, TypeAlias

import numpy as np

from jnll.errors import InputError
from jnll.expressions.evaluation import evaluated
from jnll.expressions.parsing import parse_condition
from jnll.expressions.tree import Node, Vocabulary
from jnll.numerics.arrays import Array
from jnll.numerics.rowwise import over_rows

ROUNDING = 1e-12  # two sides that differ by less than this share of their size are equal
HUGE = 1e100  # stands for an infinite slack, and its inverse for one that is next to none
MOST_MODES = 64  # of one text

Outputs: TypeAlias = Mapping[str, Array]
Term: TypeAlias = Callable[[Array, Outputs], Array | float]  # of points `(..., n)`, and of the outputs there
GivenLimits: TypeAlias = str | Callable | Sequence[str | Callable] | None
GivenFailure: TypeAlias = str | Sequence[str]


class Limit(NamedTuple):
    """`lesser <= greater`; or `<` if it is strict, and `==` if it is an equality."""

    text: str
    outputs: tuple[str, ...]  # and features, that it speaks of
    lesser: Term
    greater: Term = lambda x, outputs: 0.0
    is_strict: bool = False
    is_equality: bool = False
    inputs: tuple[int, ...] = ()  # those that it speaks of
    figures: tuple[str, ...] = ()  # its sides that speak of curves or fields, which results show as they were written

    def slack(self, x: Array, outputs: Outputs) -> np.ndarray:
        """`(rows,)`, and 0 or more where the limit holds. It does not where a side has no value, as `sqrt(-1)`."""
        with np.errstate(all="ignore"):
            lesser = self.lesser(x, outputs)
            greater = self.greater(x, outputs)
            slack = np.zeros(len(x)) + greater - lesser
            is_tie = np.abs(slack) <= ROUNDING * np.minimum(np.abs(lesser), np.abs(greater))
        slack = np.where(is_tie, -1 / HUGE if self.is_strict else 0, slack)
        return np.nan_to_num(slack, nan=-HUGE, posinf=HUGE, neginf=-HUGE)


def parse_limits(subject_to: GivenLimits, vocabulary: Vocabulary) -> list[Limit]:
    """From texts, or JAX functions of one point `(n,)` that are at most 0, or True, where it is allowed."""
    limits = []
    for one in as_list(subject_to):
        if callable(one):
            limits.append(_of_function(one))
            continue
        mode, *others = _modes(parse_condition(one, vocabulary, "constraint"), vocabulary.inputs)
        if others:
            advice = "Write that as min(a - 1, b - 2) <= 0, for a <= 1 or b <= 2"
            raise InputError(f'The constraint {one!r} has an "or", which only a failure may have. {advice}.')
        limits += mode
    return limits


def parse_failure(failure: GivenFailure, vocabulary: Vocabulary) -> list[list[Limit]]:
    """Its modes. A design fails if all limits of any one mode hold."""
    texts = [failure] if isinstance(failure, str) else failure
    if not isinstance(texts, Sequence) or not texts or not all(isinstance(text, str) for text in texts):
        raise InputError('A failure is a text such as "sag > 20", or a list of them of which any one is enough.')
    return [mode for text in texts for mode in _modes(parse_condition(text, vocabulary, "failure"), vocabulary.inputs)]


def outputs_in(*modes: Sequence[Limit]) -> list[str]:
    """The outputs and the features that some lists of limits speak of, each once."""
    return list(dict.fromkeys(name for limits in modes for limit in limits for name in limit.outputs))


def as_list(subject_to: GivenLimits) -> list[str | Callable]:
    return [subject_to] if isinstance(subject_to, str) or callable(subject_to) else list(subject_to or [])


def term_of(node: Node, inputs: tuple[str, ...]) -> Term:
    """A number's tree as a function of points, and of the outputs and the features there."""
    columns = {name: inputs.index(name) for name in node.names if name in inputs}
    return lambda x, outputs: evaluated(node, {name: x[..., j] for name, j in columns.items()} | dict(outputs))


def _modes(condition: Node, inputs: tuple[str, ...]) -> list[list[Limit]]:
    """Its disjunctive normal form."""
    if condition.operation not in ("and", "or"):
        lesser, greater = (term_of(side, inputs) for side in condition.arguments)
        named = tuple(inputs.index(name) for name in condition.names if name in inputs)
        figures = tuple(side.text for side in condition.arguments if side.has_places)
        is_strict, is_equality = condition.operation == "<", condition.operation == "=="
        outputs = condition.outputs(inputs)
        return [[Limit(condition.text, outputs, lesser, greater, is_strict, is_equality, named, figures)]]
    parts = [_modes(part, inputs) for part in condition.arguments]
    if condition.operation == "or":
        return [mode for part in parts for mode in part]
    if prod(map(len, parts)) > MOST_MODES:
        raise InputError(f"{condition.text!r} can hold in too many ways, past the limit of {MOST_MODES}.")
    return [[limit for mode in modes for limit in mode] for modes in product(*parts)]


def _of_function(function: Callable) -> Limit:
    def excess(_: None, x: Array) -> Array:
        value = function(x)
        return (1 / 2 - value if value.dtype == bool else value).max()

    return Limit(getattr(function, "__name__", "a function"), (), lambda x, _: over_rows(excess, None, x))
