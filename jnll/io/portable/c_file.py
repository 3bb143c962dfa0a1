"""A portable copy as one C99 file."""

import re
import textwrap
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import count

import jinja2
import numpy as np

from jnll.data.curves import Axis
from jnll.data.samples import Samples
from jnll.data.space import Space
from jnll.io.portable.copy import DEPTH, Copy, Part, codes_by_label, middle_and_half

LINE = 110  # characters
LONGEST_NAME = 32


def c_source(copy: Copy, like: Samples, stem: str, about: Sequence[str]) -> str:
    """The copy as C, whose names begin with the stem's `prefix`. `like` has the names of the inputs and outputs."""
    groups = [copy.parts, *zip(*(part.reaches for part in copy.parts), strict=True)]  # of y, and of each reach
    inputs, features = _inputs(copy.space, like.names)
    return rendered(
        "copy.c",
        name=prefix(stem),
        about=[line for text in about for line in textwrap.wrap(text, LINE)],
        space=copy.space,
        inputs=inputs,
        labels=_labels(inputs),
        outputs=_outputs(like),
        columns=len(like.targets),
        features=features,
        depth=DEPTH,
        parts=[one for group in groups for one in _parts(group)],
        count=len(copy.parts),
        has_interval=len(groups) > 1,
    )


def prefix(stem: str) -> str:
    """A C identifier from the name of a file."""
    name = _plain(stem)
    return name if name[0].isalpha() else f"model_{name}"


def described(space: Space, j: int) -> str:
    """An input's bounds, or the codes of its labels."""
    if codes := codes_by_label(space, j):
        return ", ".join(f"{label} = {code:.15g}" for label, code in codes.items())
    return f"from {space.lower[j]:.15g} to {space.upper[j]:.15g}"


def rendered(template: str, name: str, **content: object) -> str:
    """One of the templates beside this file. It gets the prefix as `name`, and in capitals as `NAME`."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("jnll.io.portable", "."),
        autoescape=jinja2.select_autoescape(),
        keep_trailing_newline=True,
    )
    templates.filters |= {"number": _number, "array": _array, "comment": _comment}
    return templates.get_template(template).render(content, name=name, NAME=name.upper())


def _inputs(space: Space, names: Sequence[str]) -> tuple[list[dict], int]:
    """What the template needs of each input, and the number of features that they make."""
    found, feature = [], 0
    for j, (name, identifier) in enumerate(zip(names, _identifiers(names), strict=True)):
        codes, (middle, half) = codes_by_label(space, j), middle_and_half(space, j)
        found.append(
            {
                "name": name,
                "identifier": identifier,
                "description": f"{name}: {described(space, j)}",
                "codes": codes,
                "feature": feature if space.free[j] else None,
                "middle": middle,
                "half": half,
            }
        )
        feature += int(space.free[j]) * max(len(codes), 1)
    return found, feature


def _labels(inputs: list[dict]) -> list[tuple[str, float, str]]:
    """For each label of each category: its identifier, which begins with the input's, its code, and both in words."""
    stems, descriptions = [], []
    codes: list[float] = []
    for one in inputs:
        stems += [f"{one['identifier']}_{label}" for label in _identifiers(list(one["codes"]))]
        codes += one["codes"].values()
        descriptions += [f"{one['name']} = {label}" for label in one["codes"]]
    return list(zip(_identifiers(stems), codes, descriptions, strict=True))


def _outputs(like: Samples) -> list[dict]:
    axes, found, start = {axis.name: axis.places for axis in like.curves if isinstance(axis, Axis)}, [], 0
    for name, identifier in zip(like.outputs, _identifiers(like.outputs), strict=True):
        axis = axes.get(name, ())
        description = name + f": the first of {len(axis)} places" * bool(axis)
        found.append({"identifier": identifier, "description": description, "start": start, "axis": axis})
        start += len(axis) or 1
    return found


def _parts(parts: Sequence[Part]) -> Iterator[dict]:
    """The members of the C struct of each part. Their columns lie one after another."""
    start = 0
    for part in parts:
        network, columns = part.network, len(part.offsets)
        weights = np.concatenate(list(map(np.append, network.matrices, network.biases)))
        arrays = {"weights": weights, "places": network.places}
        arrays |= {key: getattr(part, key) for key in ("offsets", "scales", "floors", "ceilings")}
        width = len(network.biases[0])
        yield {"start": start, "columns": columns, "width": width, "is_log": part.is_log, "arrays": arrays}
        start += columns


def _identifiers(names: Sequence[str]) -> list[str]:
    """A different C identifier for each name. A valid name is its own.

    Where several names could be meant by one identifier, they are all numbered. A program that guesses at it then
    fails to compile, and does not get the wrong one.

    >>> _identifiers(["Δp", "p", "-45", "45", "a+b", "a-b", "t [s]"])
    ['p_1', 'p', 'minus_45', '45', 'a_b_1', 'a_b_2', 't_s']
    """
    stems = [name if re.fullmatch(r"\w+", name, re.ASCII) else _plain(name) for name in names]
    of_names, of_stems = Counter(names), Counter(stems)
    found: dict[str, None] = {}
    for name, stem in zip(names, stems, strict=True):
        is_clear = of_stems[stem] == 1 or (name == stem and of_names[name] == 1)
        numbered = (f"{stem}_{k}" for k in count(1))
        found[stem if is_clear else next(one for one in numbered if one not in of_stems and one not in found)] = None
    return list(found)


def _plain(name: str) -> str:
    """A name's letters and digits in ASCII, and the sign of a number."""
    signed = re.sub(r"^[-−](?=\.?\d)", "minus_", name)
    in_ascii = unicodedata.normalize("NFKD", signed).encode("ascii", "ignore").decode()
    return re.sub(r"[\W_]+", "_", in_ascii)[:LONGEST_NAME].strip("_") or "unnamed"


def _comment(text: str) -> str:
    """The text in ASCII, with a space wherever marks could end a comment, open one, join lines or make a trigraph."""
    plain = text.encode("unicode_escape").decode()
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", plain) + "." * plain.endswith("\\")


def _number(value: float) -> str:
    return repr(float(value)).replace("inf", "HUGE_VAL")


def _array(values: Sequence[float]) -> str:
    lines = textwrap.wrap(", ".join(map(_number, values)), LINE, break_on_hyphens=False)
    return "{" + "\n    ".join(lines) + "}"
