"""Texts with placeholders, such as `{{width}}` or `{{width / 2 :.6f}}`. What they hold is parsed, and never run."""

import re
from collections.abc import Sequence

import numpy as np

from jnll.campaigns.function_runs import Design
from jnll.errors import InputError
from jnll.studies.limits import parse_formula

_PLACEHOLDER = re.compile(r"\{\{([^{}:\n]+)(?::([^{}\n]*))?\}\}")
_FORMAT = re.compile(r"[<>^]?[-+]?0?\d{0,2}(\.\d{1,2})?[deEfgGs]?")


def filled(template: str, design: Design) -> str:
    """Without a format, a number has all its digits."""

    def text_of(match: re.Match) -> str:
        expression, form = match[1].strip(), (match[2] or "").strip()
        value = design[expression] if expression in design else value_of(expression, design)
        try:
            if _FORMAT.fullmatch(form):
                return format(round(value) if form.endswith("d") and isinstance(value, float) else value, form)
        except (ValueError, OverflowError):
            pass
        raise InputError(f"The placeholder {match[0]} has a format that does not suit {value!r}. One that may is .6g.")

    return _PLACEHOLDER.sub(text_of, template)


def names_used(templates: Sequence[str], names: Sequence[str]) -> set[str]:
    expressions = " ".join(match[1] for template in templates for match in _PLACEHOLDER.finditer(template))
    return {name for name in names if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", expressions, re.IGNORECASE)}


def value_of(formula: str, known: Design) -> float:
    numbers = {name: value for name, value in known.items() if not isinstance(value, str)}
    with np.errstate(all="ignore"):
        return float(np.ravel(parse_formula(formula, list(numbers))(np.array([list(numbers.values())], float), {}))[0])
