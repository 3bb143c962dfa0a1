"""Texts with placeholders, such as `{{width}}` or `{{width / 2 :.6f}}`. What they hold is parsed, and never run."""

import os
import re
import shlex
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jnll.campaigns.inputs import Design
from jnll.errors import InputError
from jnll.expressions.evaluation import evaluated
from jnll.expressions.parsing import parse_number
from jnll.expressions.tree import Node, Vocabulary

_PLACEHOLDER = re.compile(r"\{\{([^{}:\n]+)(?::([^{}\n]*))?\}\}")
_FORMAT = re.compile(r"[<>^]?[-+]?0?\d{0,2}(\.\d{1,2})?[deEfgGs]?")


class Placeholder(NamedTuple):
    expression: str
    form: str

    @classmethod
    def of(cls, match: re.Match) -> "Placeholder":
        return cls(match[1].strip(), (match[2] or "").strip())

    def value(self, design: Design) -> float | str:
        if self.expression in design:
            return design[self.expression]
        numbers = {name: np.float64(value) for name, value in design.items() if not isinstance(value, str)}
        with np.errstate(all="ignore"):
            return float(evaluated(_formula(self.expression, tuple(numbers)), numbers))

    def text(self, design: Design) -> str:
        """Without a format, a number has all its digits."""
        value = self.value(design)
        try:
            if _FORMAT.fullmatch(self.form):
                return format(
                    round(value) if self.form.endswith("d") and isinstance(value, float) else value, self.form
                )
        except (ValueError, OverflowError):
            pass
        raise InputError(f"The placeholder {self} has a format that does not suit {value!r}. One that may is .6g.")

    def names(self, known: Sequence[str]) -> list[str]:
        """Those that it speaks of."""
        if self.expression in known:
            return [self.expression]
        return list(_formula(self.expression, tuple(known)).names)

    def __str__(self) -> str:
        return "{{" + self.expression + f":{self.form}" * bool(self.form) + "}}"


def filled(template: str, design: Design) -> str:
    return _PLACEHOLDER.sub(lambda match: Placeholder.of(match).text(design), template)


def placeholders_in(templates: Sequence[str]) -> list[Placeholder]:
    return list(dict.fromkeys(Placeholder.of(match) for text in templates for match in _PLACEHOLDER.finditer(text)))


def words_of(command: str) -> list[str]:
    """As a shell would split them, but a placeholder stays whole, and nothing is expanded."""
    whole = iter([match[0] for match in _PLACEHOLDER.finditer(command)])
    words = shlex.split(_PLACEHOLDER.sub("\0", command), posix=os.name != "nt")
    return [re.sub("\0", lambda _: next(whole, ""), word) for word in words]


@lru_cache(maxsize=256)
def _formula(text: str, names: tuple[str, ...]) -> Node:
    return parse_number(text, Vocabulary(names), "formula")
