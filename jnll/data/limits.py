"""Constraints on inputs and outputs, such as `sag <= 20`. They are parsed, and never run as code."""

import ast
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from jnll.data.arrays import listing
from jnll.data.categories import Levels, are_numbers
from jnll.data.features import may_be_feature
from jnll.data.names import fold, without_unit
from jnll.errors import InputError
from jnll.numerics.arrays import Array, xp
from jnll.numerics.rowwise import over_rows

LONGEST = 500  # characters
DEEPEST = 150  # operations, each on the result of the last
ROUNDING = 1e-12  # two sides that differ by less than this share of their size are equal
HUGE = 1e100  # stands for an infinite slack, and its inverse for one that is next to none
MUST_COMPARE = 'must compare with <=, >= or ==, as in "sag <= 20". To hold an input at a value, fix it'

OPERATORS: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: xp.divide,
    ast.Pow: xp.power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
FUNCTIONS: dict[str, Callable] = {"abs": abs, "sqrt": xp.sqrt, "log": xp.log, "exp": xp.exp}

Outputs: TypeAlias = Mapping[str, Array]
Term: TypeAlias = Callable[[Array, Outputs], Array | float]  # of points `(..., n)`, and of the outputs there
GivenLimits: TypeAlias = str | Callable | Sequence[str | Callable] | None


class UnknownName(InputError):
    """A limit speaks of something that is no input and no output."""


class Limit(NamedTuple):
    """`lesser <= greater`; or `<` if it is strict, and `==` if it is an equality."""

    text: str
    outputs: tuple[str, ...]  # those that it speaks of
    lesser: Term
    greater: Term = lambda x, outputs: 0.0
    is_strict: bool = False
    is_equality: bool = False
    inputs: tuple[int, ...] = ()  # those that it speaks of

    def slack(self, x: Array, outputs: Outputs) -> np.ndarray:
        """`(rows,)`, and 0 or more where the limit holds. It does not where a side has no value, as `sqrt(-1)`."""
        with np.errstate(all="ignore"):
            lesser = self.lesser(x, outputs)
            greater = self.greater(x, outputs)
            slack = np.zeros(len(x)) + greater - lesser
            is_tie = np.abs(slack) <= ROUNDING * np.minimum(np.abs(lesser), np.abs(greater))
        slack = np.where(is_tie, -1 / HUGE if self.is_strict else 0, slack)
        return np.nan_to_num(slack, nan=-HUGE, posinf=HUGE, neginf=-HUGE)


def parse_limits(
    subject_to: GivenLimits, names: Sequence[str], targets: Sequence[str] = (), levels: Levels = ()
) -> list[Limit]:
    """From texts, or JAX functions of one point `(n,)` that are at most 0, or True, where it is allowed."""
    numeric_inputs = {name: j for j, name in enumerate(names) if not (levels and levels[j]) or are_numbers(levels[j])}
    limits = []
    for one in as_list(subject_to):
        limits += [_of_function(one)] if callable(one) else _Parser(one, numeric_inputs, targets).limits()
    return limits


@lru_cache(maxsize=256)
def parse_formula(text: str, names: tuple[str, ...], targets: tuple[str, ...] = ()) -> Limit:
    """Arithmetic on these inputs and outputs, as the `lesser` side of a limit."""
    try:
        (limit,) = parse_limits(f"{text} <= 0", names, targets)
    except ValueError as error:
        raise InputError(str(error).replace(f"constraint {text + ' <= 0'!r}", f"formula {text!r}")) from None
    return limit


def as_list(subject_to: GivenLimits) -> list[str | Callable]:
    return [subject_to] if isinstance(subject_to, str) or callable(subject_to) else list(subject_to or [])


def _of_function(function: Callable) -> Limit:
    def excess(_: None, x: Array) -> Array:
        value = function(x)
        return (1 / 2 - value if value.dtype == bool else value).max()

    return Limit(getattr(function, "__name__", "a function"), (), lambda x, _: over_rows(excess, None, x))


class _Parser:
    """Python's own parser reads the text, and only arithmetic is taken from its tree."""

    def __init__(self, text: str, inputs: Mapping[str, int], targets: Sequence[str]) -> None:
        if not isinstance(text, str) or len(text) > LONGEST:
            raise InputError(
                f'A constraint is a function, or a text such as "sag <= 20" of at most {LONGEST} characters.'
            )
        self.text = text
        self.inputs = inputs
        self.known = listing([*inputs, *targets], most=30)
        plain = text.replace("≤", "<=").replace("≥", ">=")
        self.formula, self.mentioned = _with_placeholders(plain, [*inputs, *targets])

    def limits(self) -> list[Limit]:
        """One for each comparison in a chain such as `0 < a <= 1`."""
        comparison = self._comparison()
        sides = [self._term(side) for side in (comparison.left, *comparison.comparators)]
        outputs = tuple(name for name in self.mentioned.values() if name not in self.inputs)
        inputs = tuple(self.inputs[name] for name in self.mentioned.values() if name in self.inputs)
        if len(sides) == 3 and _is_pinched(comparison):
            return [Limit(self.text, outputs, sides[0], sides[1], is_equality=True, inputs=inputs)]
        limits = []
        for order, left, right in zip(comparison.ops, sides, sides[1:], strict=False):
            lesser, greater = (left, right) if isinstance(order, ast.Lt | ast.LtE) else (right, left)
            is_strict, is_equality = isinstance(order, ast.Lt | ast.Gt), isinstance(order, ast.Eq)
            limits.append(Limit(self.text, outputs, lesser, greater, is_strict, is_equality, inputs))
        return limits

    def _comparison(self) -> ast.Compare:
        try:
            tree = ast.parse(self.formula.replace("^", "**").strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError):
            raise self._misspelling() from None
        if isinstance(tree, ast.Tuple):
            raise self._refusal(
                "has a comma. Write numbers with a decimal point, as 1.5, and each constraint by itself"
            )
        orders = ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq
        if not isinstance(tree, ast.Compare) or not all(isinstance(order, orders) for order in tree.ops):
            raise self._refusal(MUST_COMPARE)
        return tree

    def _misspelling(self) -> InputError:
        """Why the text cannot be parsed."""
        if not re.search("<|>|==", self.formula):
            return self._refusal(MUST_COMPARE)
        if re.search(r"(?<![\w.])[\d.]+ ?(?![eE][-+]?\d)[^\W\d]", self.formula):
            return self._refusal("has a number right before a name. Write a product as 2 * x, and leave units out")
        if re.search(r"\w +\w|\w *\[", self.formula):
            return UnknownName(f"The constraint {self.text!r} has a name that is none of {self.known}.")
        return self._refusal("is not a whole formula. Check its brackets and signs")

    def _term(self, node: ast.expr, depth: int = 0) -> Term:
        if depth > DEEPEST:
            raise self._refusal(f"nests more than {DEEPEST} operations")
        match node:
            case ast.Constant(int() | float() as number) if not isinstance(number, bool) and abs(number) < HUGE**3:
                return lambda x, outputs: np.float64(number)
            case ast.Name(identifier):
                return self._variable(identifier)
            case ast.BinOp(left, sign, right) if type(sign) in OPERATORS:
                return self._applied(OPERATORS[type(sign)], depth, left, right)
            case ast.UnaryOp(sign, operand) if type(sign) in OPERATORS:
                return self._applied(OPERATORS[type(sign)], depth, operand)
            case ast.Call(ast.Name(name), [argument], []) if name in FUNCTIONS:
                return self._applied(FUNCTIONS[name], depth, argument)
        refusal = self._refusal(
            f"may hold only names, numbers, + - * / ^, {', '.join(FUNCTIONS)} and features of curves or fields"
        )
        raise UnknownName(*refusal.args) if may_be_feature(ast.unparse(node)) else refusal

    def _variable(self, identifier: str) -> Term:
        if identifier not in self.mentioned:
            raise UnknownName(f"The constraint {self.text!r} names {identifier!r}, which is none of {self.known}.")
        name = self.mentioned[identifier]
        if name in self.inputs:
            return lambda x, outputs: x[..., self.inputs[name]]
        return lambda x, outputs: outputs[name]

    def _applied(self, function: Callable, depth: int, *nodes: ast.expr) -> Term:
        arguments = [self._term(node, depth + 1) for node in nodes]
        return lambda x, outputs: function(*(argument(x, outputs) for argument in arguments))

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"The constraint {self.text!r} {cause}.")


def _is_pinched(chain: ast.Compare) -> bool:
    """As `1 <= a + b <= 1`."""
    is_one_way = {type(order) for order in chain.ops} in ({ast.LtE}, {ast.GtE})
    first, last = chain.left, chain.comparators[-1]
    if isinstance(first, ast.Constant) and isinstance(last, ast.Constant):
        return is_one_way and first.value == last.value
    return is_one_way and ast.dump(first) == ast.dump(last)


def _with_placeholders(text: str, names: Sequence[str]) -> tuple[str, dict[str, str]]:
    """Names may hold spaces and signs, so each gives way to an identifier. Longer names, and exact ones, go first."""
    spellings = {spell(name): name for spell in (lambda name: fold(without_unit(name)), fold, str) for name in names}
    found = sorted((one for one in spellings if one and fold(one) in fold(text)), key=len, reverse=True)
    mentioned: dict[str, str] = {}

    def placeholder(match: re.Match) -> str:
        name = spellings.get(match[0], spellings.get(fold(match[0])))
        if name is None or re.fullmatch(r"[\d.]+", match[0]):
            return match[0]
        identifier = f"_{names.index(name)}_"
        mentioned[identifier] = name
        return identifier

    pattern = "|".join(map(re.escape, found)) or "(?!)"
    return re.sub(rf"(?<![\w.])(?:{pattern})(?![\w(])", placeholder, text, flags=re.IGNORECASE), mentioned
