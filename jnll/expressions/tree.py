"""A parsed text, and the names that a text may use."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import numpy as np

from jnll.data.categories import Levels, are_numbers
from jnll.data.curves import MOST_PLACES
from jnll.data.samples import Samples
from jnll.numerics.arrays import xp

# What a part of a text stands for.
NUMBER, CURVE, FIELD, CONDITION = "number", "curve", "field", "condition"

OPERATORS: dict[str, Callable] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": xp.divide,
    "^": xp.power,
    "negative": operator.neg,
    "greatest": lambda *values: reduce(xp.maximum, values),
    "least": lambda *values: reduce(xp.minimum, values),
}
FUNCTIONS: dict[str, Callable] = {
    "abs": abs,
    "sqrt": xp.sqrt,
    "exp": xp.exp,
    "log": xp.log,
    "log10": lambda values: xp.log(values) / np.log(10),
    "sin": xp.sin,
    "cos": xp.cos,
}
ARITHMETIC = OPERATORS | FUNCTIONS  # each applies place by place


class Vocabulary(NamedTuple):
    """The names of the inputs, of the outputs that are numbers, and of the curves and the fields."""

    inputs: tuple[str, ...]
    numbers: tuple[str, ...] = ()
    curves: tuple[str, ...] = ()
    fields: tuple[str, ...] = ()
    levels: Levels = ()

    @classmethod
    def of(cls, samples: Samples) -> Self:
        curves, fields = (tuple(one.name for one in samples.curves if one.kind == kind) for kind in (CURVE, FIELD))
        return cls(samples.names, tuple(samples.plain_outputs), curves, fields, samples.levels)

    @property
    def kinds(self) -> dict[str, str]:
        """What each name stands for. An input whose labels are words stands for nothing."""
        of_words = [name for name, own in zip(self.inputs, self.levels, strict=False) if own and not are_numbers(own)]
        numbers = dict.fromkeys([name for name in self.inputs if name not in of_words] + list(self.numbers), NUMBER)
        return numbers | dict.fromkeys(self.curves, CURVE) | dict.fromkeys(self.fields, FIELD)


@dataclass(frozen=True)
class Node:
    """An operation on some arguments. Two that differ only in their spelling are equal.

    The leaves are the operations "constant", "name" and "file". Their `value` is the number, the name, or the places
    and the values of the file's curve. The other operations are those of `ARITHMETIC`, the comparisons "<", "<=" and
    "==", "and" and "or", and the methods of `Curve` and `Field`. A method may have a setting as its `value`, such as
    the letter of a coordinate.
    """

    operation: str
    arguments: tuple["Node", ...] = ()
    value: Any = None
    kind: str = NUMBER
    text: str = field(default="", compare=False)  # as it was written
    start: int = field(default=0, compare=False)  # of that, in the whole text

    def parts(self) -> Iterator["Node"]:
        """Itself, and all below it."""
        yield self
        for argument in self.arguments:
            yield from argument.parts()

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of the inputs and the outputs that it speaks of."""
        return tuple(dict.fromkeys(part.value for part in self.parts() if part.operation == "name"))

    @cached_property
    def depth(self) -> int:
        return 1 + max((argument.depth for argument in self.arguments), default=0)

    @cached_property
    def has_places(self) -> bool:
        """Whether it speaks of a curve or a field, which have a value at each place of an axis or a mesh."""
        return self.kind in (CURVE, FIELD) or any(argument.has_places for argument in self.arguments)

    @cached_property
    def is_feature(self) -> bool:
        """Whether it is a number that gets a fit of its own: one in a curve or a field, or one made of several such.

        A ripple `max(v) - min(v)` is one feature, since it may be far smaller than the errors of its two terms.
        """
        with_places = [argument for argument in self.arguments if argument.has_places]
        return self.kind == NUMBER and (len(with_places) > 1 or any(one.kind != NUMBER for one in with_places))

    @property
    def label(self) -> str:
        """The name under which a model predicts it."""
        return self.value if self.operation == "name" else self.text

    def outputs(self, inputs: tuple[str, ...]) -> tuple[str, ...]:
        """The labels of the outputs and the features that a model must predict for it."""
        if self.is_feature or (self.operation == "name" and self.value not in inputs):
            return (self.label,)
        return tuple(dict.fromkeys(label for argument in self.arguments for label in argument.outputs(inputs)))

    @property
    def needs_only_its_curve(self) -> bool:
        """Whether it can be worked out from one predicted curve. That takes fixed windows, and small files."""
        ends = [end for part in self.parts() if part.operation == "window" for end in part.arguments[1:]]
        places = sum(len(part.value[0]) for part in self.parts() if part.operation == "file")
        return len(self.names) == 1 and all(end.operation == "constant" for end in ends) and places <= MOST_PLACES


def constant(value: float) -> Node:
    return Node("constant", value=float(value))
