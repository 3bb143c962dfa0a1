"""A text, cut into names, numbers and signs. A name may hold spaces and signs, so the known ones are sought first."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from jnll.data.names import fold, without_unit
from jnll.expressions.tree import NUMBER

OTHER_SPELLINGS = {"**": "^", "≤": "<=", "≥": ">=", "−": "-", "×": "*"}

_PATTERNS = {
    "constant": r"(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:e[-+]?\d+)?",
    "quoted": r"\"[^\"]*\"|'[^']*'",
    "word": r"\w+",
    "sign": r"\*\*|[<>=!]=|\S",
}


class Token(NamedTuple):
    sort: str  # "name", "end", or a key of _PATTERNS
    value: str  # a name as the vocabulary has it, a word in lower case, or a sign in its usual spelling
    start: int
    end: int


def tokens_of(text: str, kinds: Mapping[str, str]) -> Iterator[Token]:
    """A name may differ in its case, and lack its unit. Longer names go first, and then exact ones."""
    spellings = {spell(name): name for spell in (lambda name: fold(without_unit(name)), fold, str) for name in kinds}
    folded = fold(text)
    present = [one for one in spellings if fold(one) in folded and not re.fullmatch(r"[\d.\s]*", one)]

    def pattern_of(spelling: str) -> str:
        """Before a bracket, a number's name is that of a function."""
        return re.escape(spelling) + (r"(?![\w(])" if kinds[spellings[spelling]] == NUMBER else r"(?!\w)")

    names = "|".join(map(pattern_of, sorted(present, key=len, reverse=True))) or "(?!)"
    pattern = "|".join(f"(?P<{sort}>{own})" for sort, own in ({"name": names} | _PATTERNS).items())
    for match in re.finditer(pattern, text, re.IGNORECASE):
        sort, value = str(match.lastgroup), match[0]
        if sort == "name":
            value = spellings.get(value) or spellings.get(fold(value), value)
        yield Token(sort, value.lower() if sort == "word" else OTHER_SPELLINGS.get(value, value), *match.span())
    yield Token("end", "", len(text), len(text))
