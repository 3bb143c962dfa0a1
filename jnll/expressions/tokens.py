"""A text, cut into names, numbers and signs. A name may hold spaces and signs, so the known ones are sought first."""

import re
from collections.abc import Collection, Iterator, Mapping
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
    value: str  # a word is in lower case, and a sign in its usual spelling
    start: int
    end: int


def tokens_of(text: str, kinds: Mapping[str, str]) -> Iterator[Token]:
    """Longer names go first. One may lack its unit or differ in its case, if it is then like no other."""
    spellings = [name for name in {*kinds, *map(without_unit, kinds)} if fold(name) in fold(text)]
    spellings = [one for one in {*spellings, *map(fold, spellings)} if not re.fullmatch(r"[\d.\s]*", one)]

    def pattern_of(spelling: str) -> str:
        """Before a bracket, a number's name is that of a function."""
        is_number = all(kinds[name] == NUMBER for name in meanings(spelling, kinds))
        return re.escape(spelling) + (r"(?![\w(])" if is_number else r"(?!\w)")

    names = "|".join(map(pattern_of, sorted(spellings, key=len, reverse=True))) or "(?!)"
    pattern = "|".join(f"(?P<{sort}>{own})" for sort, own in ({"name": names} | _PATTERNS).items())
    for match in re.finditer(pattern, text, re.IGNORECASE):
        sort, value = str(match.lastgroup), match[0]
        yield Token(sort, value.lower() if sort == "word" else OTHER_SPELLINGS.get(value, value), *match.span())
    yield Token("end", "", len(text), len(text))


def meanings(spelling: str, names: Collection[str]) -> list[str]:
    """The names that it spells most exactly: to the letter, without their units, in another case, or both."""
    ways = (str, str), (without_unit, str), (str, fold), (without_unit, fold)
    found = ([name for name in names if case(part(name)) == case(spelling)] for part, case in ways)
    return next(filter(None, found), [])
