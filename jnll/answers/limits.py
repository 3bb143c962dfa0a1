"""Limits on inputs and outputs, such as `sag <= 20` or `wall + span <= 50`. They are parsed, and never run as code."""

import ast
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jnll.data.arrays import listing
from jnll.data.categories import Levels
from jnll.data.names import fold, without_unit
from jnll.errors import InputError
from jnll.numerics.rowwise import over_rows

LONGEST = 500  # characters
OPERATORS: dict[type, Callable] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: np.divide, ast.Pow: np.power},
    **{ast.USub: operator.neg, ast.UAdd: operator.pos},
}
ORDERS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
FUNCTIONS: dict[str, Callable] = {"abs": abs, "sqrt": np.sqrt, "log": np.log, "exp": np.exp}

Outputs = Mapping[str, np.ndarray]
Term = Callable[[np.ndarray, Outputs], Any]


class UnknownName(InputError):
    """A limit speaks of something that is no input and no output."""


class Limit(NamedTuple):
    text: str
    outputs: tuple[str, ...]  # those that it speaks of
    room: Term  # from points `(rows, n)` and those outputs there; 0 or more where the limit holds

    def slack(self, x: np.ndarray, outputs: Outputs) -> np.ndarray:
        """Where the formula has no value, as for the root of a negative number, the limit does not hold."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.zeros(len(x)) + self.room(x, outputs), nan=-1e100, posinf=1e100, neginf=-1e100)


def parse_limits(
    subject_to: Any, names: Sequence[str], targets: Sequence[str] = (), levels: Levels = ()
) -> list[Limit]:
    """From texts, or JAX functions of one point `(n,)` that are at most 0, or True, where it is allowed."""
    given = [subject_to] if isinstance(subject_to, str) or callable(subject_to) else subject_to or []
    numbers = {name: j for j, name in enumerate(names) if not (levels and levels[j])}
    return [
        limit for one in given for limit in (_of_function(one) if callable(one) else _of_text(one, numbers, targets))
    ]


def _of_function(function: Callable) -> list[Limit]:
    def excess(_: None, x: Any) -> Any:
        value = function(x)
        return (0.5 - value if value.dtype == bool else value).max()

    return [Limit(getattr(function, "__name__", "a function"), (), lambda x, _: -over_rows(excess, None, x))]


def _of_text(text: Any, inputs: Mapping[str, int], targets: Sequence[str]) -> list[Limit]:
    if not isinstance(text, str) or len(text) > LONGEST:
        raise InputError(f'A limit is a function, or a text such as "sag <= 20" of at most {LONGEST} characters.')
    formula, mentioned = _with_placeholders(text.replace("≤", "<=").replace("≥", ">="), [*inputs, *targets])

    def refusal(cause: str) -> InputError:
        return InputError(f"The limit {text!r} {cause}.")

    def term(node: ast.expr) -> Term:
        if isinstance(node, ast.Constant) and type(node.value) in (int, float) and abs(node.value) < 1e300:  # type: ignore[arg-type,operator]
            return lambda x, outputs: np.float64(node.value)  # type: ignore[arg-type]
        if isinstance(node, ast.Name):
            if (name := mentioned.get(node.id)) is None:
                known = listing([*inputs, *targets], 30)
                raise UnknownName(f"The limit {text!r} names {node.id!r}, which is none of {known}.")
            return (lambda x, outputs: x[:, inputs[name]]) if name in inputs else lambda x, outputs: outputs[name]
        if isinstance(node, ast.BinOp | ast.UnaryOp) and type(node.op) in OPERATORS:
            function = OPERATORS[type(node.op)]
            nodes = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
        elif (
            isinstance(node, ast.Call)
            and getattr(node.func, "id", "") in FUNCTIONS
            and len(node.args) == 1
            and not node.keywords
        ):
            function, nodes = FUNCTIONS[node.func.id], node.args  # type: ignore[attr-defined]
        else:
            raise refusal(f"may hold only names, numbers, + - * / ^ and {', '.join(FUNCTIONS)}")
        parts = [term(part) for part in nodes]
        return lambda x, outputs: function(*(part(x, outputs) for part in parts))

    try:
        tree = ast.parse(formula.replace("^", "**").strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        if re.search("<|>", formula) and re.search(r"\w +\w|\w *\[", formula):
            raise UnknownName(
                f"The limit {text!r} has a name that is none of {listing([*inputs, *targets], 30)}."
            ) from None
        tree = None
    if not isinstance(tree, ast.Compare) or not all(isinstance(op, ORDERS) for op in tree.ops):
        raise refusal('must compare with <= or >=, as in "sag <= 20". To hold an input at a value, fix it')
    sides = [term(side) for side in (tree.left, *tree.comparators)]
    outputs = tuple(n for n in mentioned.values() if n not in inputs)
    pairs = (sides[i : i + 2][:: 1 if isinstance(op, ast.Lt | ast.LtE) else -1] for i, op in enumerate(tree.ops))
    return [Limit(text, outputs, lambda x, y, pair=pair: pair[1](x, y) - pair[0](x, y)) for pair in pairs]  # type: ignore[misc]


def _with_placeholders(text: str, names: Sequence[str]) -> tuple[str, dict[str, str]]:
    """Names may hold spaces and signs, so each gives way to an identifier. Longer names, and exact ones, go first."""
    spellings = {spell(name): name for spell in (lambda name: fold(without_unit(name)), fold, str) for name in names}
    found = sorted((one for one in spellings if one and fold(one) in fold(text)), key=len, reverse=True)
    mentioned: dict[str, str] = {}

    def placeholder(match: re.Match) -> str:
        name = spellings.get(match[0], spellings.get(fold(match[0])))
        if name is None or re.fullmatch(r"[\d.]+", match[0]):
            return match[0]
        mentioned[identifier := f"_{names.index(name)}_"] = name
        return identifier

    pattern = "|".join(map(re.escape, found)) or "(?!)"
    return re.sub(rf"(?<![\w.])(?:{pattern})(?![\w(])", placeholder, text, flags=re.IGNORECASE), mentioned
