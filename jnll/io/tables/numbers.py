"""Numbers as programs and people write them."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from jnll.errors import InputError

_TIDY = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "﹣": "-", "－": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"}
)
_NUMBER = re.compile(r"([+-]?)(\d[\d.,' ]*?|[.,]\d+)(?:[EeDdQq]([+-]?\d{1,4})|(?<=[\d.,])([+-]\d{3}))?( ?%)?")
_MISSING = re.compile(
    r"|[*#?-]+|[+-]?(nan(\(\w*\)|q)?|1[.,]#(ind|qnan|inf)\d*)|<?n/?a>?|null|none|#[a-z/0]+[!?]|#n/[ad]|#nv",
    re.IGNORECASE,
)
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be a thousand or a little over one


@dataclass(frozen=True)
class Style:
    """`grouped` allows the other mark between thousands, as in 1,234.5."""

    decimal: str = "."
    grouped: bool = False

    def parse(self, cell: str) -> float | None:
        """The number, to the last bit; NaN for a missing one; None for text."""
        cell = cell.translate(_TIDY).strip()
        match = _NUMBER.fullmatch(cell) if len(cell) < 400 else None
        if not match:
            return math.nan if _MISSING.fullmatch(cell) else float(cell) if _INFINITE.fullmatch(cell) else None
        sign, digits, exponent, bare_exponent, percent = match.groups()
        whole, mark, fraction = digits.partition(self.decimal)
        if whole and not whole.isdecimal():
            groups = " '" + (".,".replace(self.decimal, "") if self.grouped or mark else "")
            if not re.fullmatch(rf"[1-9]\d{{0,2}}([{groups}]\d{{3}})+", whole):
                return None
            whole = re.sub(r"\D", "", whole)
        if (fraction and not fraction.isdecimal()) or (bare_exponent and not mark):  # 12-345 is a label
            return None
        return float(f"{sign}{whole}.{fraction}e{int(exponent or bare_exponent or 0) - 2 * bool(percent)}")


def is_number(cell: str) -> bool:
    """Whether the cell is a number in any style."""
    values = (Style(mark, True).parse(cell) for mark in ".,")
    return any(value is not None and not math.isnan(value) for value in values)


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell.translate(_TIDY).strip()))


def is_word(cell: str) -> bool:
    """Whether the cell is neither a number nor a way to write a missing one."""
    return not is_number(cell) and not is_missing(cell)


def find_style(cells: Iterable[tuple[int, str]], decimal: str | None) -> Style:
    """The style that the cells, each with its line, leave no doubt about."""
    if decimal not in (None, ".", ","):
        raise InputError(f'--decimal must be "." or ",", not {decimal!r}.')
    if decimal:
        return Style(decimal, grouped=True)
    votes, grouped, doubtful = {".": 0, ",": 0}, False, None
    for line, cell in cells:
        if _EITHER_WAY.fullmatch(cell.translate(_TIDY).strip().lstrip("+-")):
            doubtful = doubtful or ((line, cell) if "," in cell else None)
        elif "." in cell or "," in cell:
            readable = [mark for mark in ".," if Style(mark, True).parse(cell) is not None]
            if readable:
                mark = next((mark for mark in readable if mark in cell), readable[0])
                votes[mark] += 1
                grouped |= ".,".replace(mark, "") in cell
    if votes[","] > votes["."]:
        return Style(",", grouped)
    if doubtful and not votes["."]:
        raise InputError(
            f"Line {doubtful[0]}: the comma in {doubtful[1]!r} may mark decimals or thousands. "
            "Say which with --decimal , or --decimal ."
        )
    return Style(".", grouped or (votes["."] > 0 and not votes[","]))
