"""The operations that a text may use: what each takes, and what it gives."""

import numpy as np

from jnll.errors import InputError
from jnll.expressions.tree import ARITHMETIC, CONDITION, CURVE, FIELD, FUNCTIONS, NUMBER, Node, constant

SUMMARIES = ("max", "min", "mean", "rms", "integral", "argmax", "argmin")  # of a curve or a field
CROSSINGS = ("first", "last")
CALLS = (*FUNCTIONS, *SUMMARIES, *CROSSINGS, "axis", "curve")


class Misuse(Exception):
    """Its arguments are what is wrong, as the predicate of a sentence about the text, and any advice."""


def require_number(node: Node) -> None:
    if node.kind == CONDITION:
        raise Misuse("has a comparison where a number belongs")
    if node.kind != NUMBER:
        name = node.text
        raise Misuse(
            f"has a whole {node.kind} where a number belongs",
            f"{name} is a curve or a field, so name a number in it, such as max({name}), mean({name}), or its value "
            f"at a place, as in {node.names[0] if node.names else 'v'}({'0.5' if node.kind == CURVE else '40, 5'})",
        )


def arithmetic(operation: str, *arguments: Node) -> Node:
    """Arithmetic on constants is done at once."""
    kinds = {argument.kind for argument in arguments} - {NUMBER}
    if CONDITION in kinds:
        raise Misuse("does arithmetic on a comparison")
    if len(kinds) > 1:
        raise Misuse("mixes a curve with a field")
    if all(argument.operation == "constant" for argument in arguments):
        with np.errstate(all="ignore"):
            return constant(ARITHMETIC[operation](*(np.float64(argument.value) for argument in arguments)))
    return Node(operation, arguments, kind=kinds.pop() if kinds else NUMBER)


def comparison(sign: str, left: Node, right: Node) -> Node:
    """With the lesser side first."""
    if CONDITION in (left.kind, right.kind):
        raise Misuse("compares a comparison")
    return Node(sign.replace(">", "<"), (right, left) if ">" in sign else (left, right), kind=CONDITION)


def joined(word: str, *conditions: Node) -> Node:
    if any(one.kind != CONDITION for one in conditions):
        raise Misuse(f'has "{word}" beside something that is no comparison')
    return Node(word, conditions, kind=CONDITION)


def call(name: str, *arguments: Node) -> Node:
    """Of one of `CALLS`, but for "curve"."""
    subject, *others = arguments
    if name in ("max", "min") and others:
        return arithmetic("greatest" if name == "max" else "least", *arguments)
    if name in CROSSINGS:
        return _crossing(name, *arguments)
    if others:
        raise Misuse(f"gives {name} more than its one argument", "Write numbers with a decimal point, as 1.5")
    if name in FUNCTIONS:
        return arithmetic(name, subject)
    if name == "axis":
        return Node(name, (_of_kind(subject, name, CURVE),), kind=CURVE)
    if name.startswith("arg") and subject.kind == FIELD:
        advice = f"It is found one coordinate at a time, as in {name}({subject.text}, x)"
        raise Misuse("asks for the whole place of a field's extreme", advice)
    return Node(name, (_of_kind(subject, name, CURVE, FIELD),))


def value_at(subject: Node, *place: Node) -> Node:
    _of_kind(subject, "a value at a place", CURVE, FIELD)
    if subject.kind == CURVE and len(place) > 1:
        raise Misuse("gives several coordinates to a curve, which has one", "Write numbers with a decimal point")
    for coordinate in place:
        require_number(coordinate)
    return Node("at", (subject, *place))


def window(subject: Node, start: Node, end: Node) -> Node:
    require_number(start)
    require_number(end)
    if start.operation == end.operation == "constant" and not start.value < end.value:
        raise Misuse("has a window that ends before it starts")
    return Node("window", (_of_kind(subject, "a window", CURVE), start, end), kind=CURVE)


def component(subject: Node, index: Node) -> Node:
    if subject.kind == CURVE:
        name = subject.text
        raise Misuse("asks for a component of a curve", f"Its value at a place is {name}(2), and a window {name}[2:5]")
    if index.operation != "constant" or index.value % 1 or index.value < 0:
        raise Misuse("has a component that is no whole number from 0")
    return Node("component", (_of_kind(subject, "a component", FIELD), index), kind=FIELD)


def _crossing(name: str, subject: Node, *level: Node) -> Node:
    """Of a curve and a level, or of a comparison. Either becomes the gap between its two sides."""
    if subject.operation in ("<", "<=") and not level:
        lesser, greater = subject.arguments
        gap = _of_kind(arithmetic("-", greater, lesser), name, CURVE)
        return Node(f"{name}_positive", (gap,), value=subject.operation)
    if len(level) != 1:
        raise Misuse(f"gives {name} the wrong arguments", f"Write {name}(v, 0.5) or {name}(v > 0.5)")
    return Node(f"{name}_zero", (arithmetic("-", _of_kind(subject, name, CURVE), *level),))


def _of_kind(subject: Node, operation: str, *kinds: str) -> Node:
    if subject.kind not in kinds:
        raise Misuse(f"takes {operation} of a {subject.kind}", f"That is for a {' or a '.join(kinds)}")
    return subject


def from_file(path: str, column: str | None = None) -> Node:
    from jnll.io.curve_cells import read_curve  # the one place where a text reaches outside itself

    try:
        curve = read_curve(path, column)
    except InputError as error:
        raise Misuse("names a curve that cannot be read", str(error).rstrip(".")) from None
    return Node("file", value=(tuple(curve.axis.tolist()), tuple(curve.values.tolist()), curve.log), kind=CURVE)
