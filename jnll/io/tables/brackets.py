"""Numbers in brackets: OpenFOAM's vectors `(x y z)`, and arrays as Python prints them, `[0.5]`."""

import re

from jnll.io.tables.numbers import is_word

_OPENS, _CLOSES = re.compile(r"\s*(array)?[(\[]"), re.compile(r"[)\]]\s*$")
_PARTS = re.compile(r"[^\s,()\[\]]+")


def words_and_groups(line: str) -> list[str]:
    """The words of a line, where all that a pair of brackets holds is one word."""
    words: list[str] = []
    depth = 0
    for word in line.split():
        if depth > 0:
            words[-1] += " " + word
        else:
            words.append(word)
        depth += sum(map(word.count, "([")) - sum(map(word.count, ")]"))
    return words if depth == 0 else line.split()


def opened(fields: list[str]) -> tuple[list[str], tuple[int, ...]]:
    """A cell for each number in brackets, and how many cells each field became."""
    groups = [_numbers_in(field) or [field] for field in fields]
    return [cell for group in groups for cell in group], tuple(map(len, groups))


def _numbers_in(field: str) -> list[str]:
    ends = bool(_OPENS.match(field)) + bool(_CLOSES.search(field))
    parts = _PARTS.findall(field.strip().removeprefix("array")) if ends else []
    if ends == 1 and len(parts) > 1:  # with one part, it is an end of a vector that the delimiter has cut up
        return []
    if re.fullmatch(r"\s*\([^\s,()\[\]]*\)\s*", field):  # (1.5) may be an accountant's -1.5
        return []
    return [] if any(map(is_word, parts)) else parts


def component_names(names: list[str], spans: tuple[int, ...]) -> list[str]:
    """A name per cell, from a name per field: `U` of three numbers gives `U_x`, `U_y` and `U_z`."""

    def components(name: str, span: int) -> list[str]:
        listed = _PARTS.findall(name) if _OPENS.match(name) else []
        if span == 1 or len(listed) == span:
            return [name] if span == 1 else listed
        return [f"{name}_{suffix}" for suffix in ("xyz" if span == 3 else range(1, span + 1))]

    return [part for name, span in zip(names, spans, strict=True) for part in components(name, span)]
