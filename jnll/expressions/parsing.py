"""From a text to its tree, by recursive descent. A mistake is reported with its place in the text."""

import difflib
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import pairwise

from jnll.data.arrays import listing
from jnll.errors import InputError
from jnll.expressions import operations
from jnll.expressions.operations import CALLS, Misuse
from jnll.expressions.tokens import Token, meanings, tokens_of
from jnll.expressions.tree import CONDITION, FIELD, NUMBER, Node, Vocabulary, constant

LONGEST = 500  # characters
DEEPEST = 150  # operations, each on the result of the last

COMPARISONS = ("<", "<=", ">", ">=", "==")
BINDING = {"or": 1, "and": 2, **dict.fromkeys(COMPARISONS, 3), "+": 4, "-": 4, "*": 5, "/": 5, "^": 6}


class UnknownName(InputError):
    """A text speaks of something that is no input, no output and no function."""


def parse_number(text: str, vocabulary: Vocabulary, role: str = "expression") -> Node:
    """The tree of a text that stands for one number. `role` is what messages call the text."""
    parser = _Parser(text, vocabulary, role)
    tree = parser.whole()
    parser.require_number(tree)
    return tree


def parse_condition(text: str, vocabulary: Vocabulary, role: str) -> Node:
    """The tree of comparisons between numbers, joined by `and` and `or`."""
    parser = _Parser(text, vocabulary, role)
    tree = parser.whole()
    if tree.kind != CONDITION:
        raise parser.mistake(parser.next, "must compare with <=, >= or ==", 'Write it like "sag <= 20"')
    parser.require_numbers(tree)
    return tree


def feature_in(text: str, vocabulary: Vocabulary) -> Node | None:
    """The tree of a text, such as a column's name, if that is one feature and nothing else."""
    with suppress(InputError):
        return tree if (tree := parse_number(text, vocabulary)).is_feature else None
    return None


class _Parser:
    def __init__(self, text: str, vocabulary: Vocabulary, role: str) -> None:
        if not isinstance(text, str) or len(text) > LONGEST:
            raise InputError(f"The {role} must be a text of at most {LONGEST} characters.")
        self.text, self.role, self.vocabulary, self.kinds = text, role, vocabulary, vocabulary.kinds
        self.tokens = list(tokens_of(text, self.kinds))
        self.position = 0  # of the next token
        self.nesting = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def whole(self) -> Node:
        tree = self.expression()
        self.expect("")
        return tree

    def expression(self, binding: int = 0) -> Node:
        """An operand, and all operators after it that bind more tightly than this."""
        self.nesting += 1
        if self.nesting > DEEPEST:
            raise self.mistake(self.next, f"nests more than {DEEPEST} operations")
        first, left = self.next, self.operand()
        while self.next.sort != "name" and (own := BINDING.get(sign := self.next.value, 0)) > binding:
            if sign in COMPARISONS:
                left = self.chain(first, left)
                continue
            self.take()
            right = self.expression(own - (sign == "^"))  # a power groups from the right
            left = self.built(first, operations.joined if sign.isalpha() else operations.arithmetic, sign, left, right)
        self.nesting -= 1
        return left

    def chain(self, first: Token, left: Node) -> Node:
        """Comparisons such as `0 < a <= 1`, all of which must hold. One like `1 <= a <= 1` is an equality."""
        signs, sides = [], [left]
        while self.next.value in COMPARISONS:
            signs.append(self.take().value)
            sides.append(self.expression(BINDING["<"]))
        if signs in (["<=", "<="], [">=", ">="]) and sides[0] == sides[2]:
            signs = ["=="]
        pairs = zip(signs, pairwise(sides), strict=False)
        links = [self.built(first, operations.comparison, sign, *pair) for sign, pair in pairs]
        return self.built(first, operations.joined, "and", *links) if len(links) > 1 else links[0]

    def operand(self) -> Node:
        """A signed operand; or an atom, with any place, window or component after it."""
        first = self.next
        if self.takes("-") or self.takes("+"):
            signed = self.expression(BINDING["*"])
            return self.built(first, operations.arithmetic, "negative", signed) if first.value == "-" else signed
        node = self.atom()
        while True:
            if node.kind != NUMBER and self.takes("("):
                node = self.built(first, operations.value_at, node, *self.arguments(self.expression()))
            elif node.kind != NUMBER and self.takes("["):
                node = self.indexed(first, node)
            else:
                return node

    def atom(self) -> Node:
        token = self.take()
        if token.sort == "name":
            return self.name(token)
        if token.sort == "constant" or token.value == "pi":
            return self.built(token, constant, math.pi if token.value == "pi" else float(token.value))
        if token.value in CALLS and self.takes("("):
            return self.file(token) if token.value == "curve" else self.call(token)
        if token.sort == "word" and token.value not in BINDING:
            raise self.unknown(token)
        if token.value != "(":
            raise self.mistake(token, "lacks a name or a number")
        inner = self.expression()
        self.expect(")")
        return inner

    def name(self, token: Token) -> Node:
        names = meanings(token.value, self.kinds)
        if not names:
            raise self.unknown(token)
        if len(names) > 1:
            raise self.mistake(token, f"has a name that could be any of {listing(names)}", "Write it in full")
        return self.built(token, Node, "name", (), names[0], self.kinds[names[0]])

    def call(self, name: Token) -> Node:
        subject = self.expression()
        if name.value.startswith("arg") and subject.kind == FIELD and self.takes(","):
            letter = self.take().value.lower()  # of a coordinate, even if an input has that name
            self.expect(")")
            return self.built(name, Node, name.value, (subject,), letter)
        return self.built(name, operations.call, name.value, *self.arguments(subject))

    def arguments(self, first: Node) -> list[Node]:
        """That one, and all others up to the closing bracket."""
        found = [first]
        while self.takes(","):
            found.append(self.expression())
        self.expect(")")
        return found

    def indexed(self, first: Token, subject: Node) -> Node:
        """After an opening square bracket: a window, of which either end may be left out, or a component."""
        start = constant(-math.inf) if self.next.value == ":" else self.expression()
        if self.takes("]"):
            return self.built(first, operations.component, subject, start)
        self.expect(":")
        end = constant(math.inf) if self.next.value == "]" else self.expression()
        self.expect("]")
        return self.built(first, operations.window, subject, start, end)

    def file(self, first: Token) -> Node:
        quoted = [self.take(), *([self.take()] if self.takes(",") else [])]
        for token in quoted:
            if token.sort != "quoted":
                raise self.mistake(token, "lacks quotes", "Write curve('target.csv') or curve('target.csv', 'volt')")
        self.expect(")")
        if not self.vocabulary.curves:
            raise self.mistake(first, "has a curve from a file, but no output is a curve", kind=UnknownName)
        return self.built(first, operations.from_file, *(token.value[1:-1] for token in quoted))

    def built(self, first: Token, build: Callable[..., Node], *arguments: object) -> Node:
        """A node for the text from that token up to here."""
        start, end = first.start, self.tokens[self.position - 1].end
        with self.blaming(start, end):
            node = replace(build(*arguments), text=self.text[start:end], start=start)
            if node.depth > DEEPEST:
                raise Misuse(f"nests more than {DEEPEST} operations")
            if node.operation == "constant" and not math.isfinite(node.value):
                raise Misuse("has a number that is not finite")
        return node

    def require_number(self, node: Node) -> None:
        with self.blaming(node.start, node.start + len(node.text)):
            operations.require_number(node)

    def require_numbers(self, condition: Node) -> None:
        """On both sides of each comparison."""
        for part in condition.arguments:
            (self.require_numbers if part.kind == CONDITION else self.require_number)(part)

    def take(self) -> Token:
        token = self.next
        self.position += token.sort != "end"
        return token

    def takes(self, sign: str) -> bool:
        """Whether that sign is next, in which case it is passed."""
        return self.next.sort in ("sign", "end") and self.next.value == sign and bool(self.take())

    def expect(self, sign: str) -> None:
        """Pass that sign, or the end of the text if it is empty."""
        if self.takes(sign):
            return
        token, before = self.next, self.tokens[self.position - 1]
        if token.value == ",":
            advice = f"Write numbers with a decimal point, as 1.5, and each {self.role} by itself"
            raise self.mistake(token, "has a comma", advice)
        if token.value in ("=", "!="):
            raise self.mistake(token, "must compare with <=, >= or ==", "To hold an input at a value, fix it")
        if token.sort in ("name", "word") and before.sort == "constant":
            advice = "Write a product as 2 * x, and leave units out"
            raise self.mistake(token, "has a number right before a name", advice)
        if token.sort == "word" or token.value == "[":  # such as an output whose name begins with an input's
            raise self.unknown(token)
        raise self.mistake(token, f"lacks {f'a {sign!r}' if sign else 'an operator, or has a sign too many'}")

    def unknown(self, token: Token) -> InputError:
        word = self.text[token.start : token.end]
        is_call = self.tokens[self.tokens.index(token) + 1].value == "("
        known = [*self.vocabulary.curves, *self.vocabulary.fields, *CALLS] if is_call else list(self.kinds)
        guess = "".join(f"Is it {near!r}" for near in difflib.get_close_matches(word, known, n=1))
        return self.mistake(token, f"names {word!r}, which is none of {listing(known, most=30)}", guess, UnknownName)

    def mistake(self, token: Token, cause: str, advice: str = "", kind: type[InputError] = InputError) -> InputError:
        piece = self.text[token.start : token.end]
        place = f"at character {token.start + 1}, {piece!r}" if piece else "at its end"
        advice = advice and f" {advice}{'?' if advice.startswith('Is it') else '.'}"
        return kind(f"The {self.role} {self.text!r} {cause} ({place}).{advice}")

    @contextmanager
    def blaming(self, start: int, end: int) -> Iterator[None]:
        """Any misuse within is put down to this stretch of the text."""
        try:
            yield
        except Misuse as misuse:
            raise self.mistake(Token("", "", start, end), *misuse.args) from None
