"""A portable copy as one C99 file."""

import re
import textwrap
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate, count

import jinja2
import numpy as np

from jnll.data.categories import codes_of
from jnll.data.samples import Samples
from jnll.data.space import Space
from jnll.io.portable.copy import DEPTH, Copy, Part, middle_and_half

LINE = 110  # characters
LONGEST_NAME = 32


def c_source(copy: Copy, like: Samples, stem: str, about: Sequence[str]) -> str:
    """Its names all begin with the `prefix` of the stem. `like` has the names of the inputs and the outputs."""
    space, name, inputs = copy.space, prefix(stem), _inputs(copy.space, like.names)
    starts = [0, *accumulate(len(part.offsets) for part in copy.parts)]
    groups = [copy.parts, *zip(*(part.reaches for part in copy.parts), strict=True)]
    features = len(copy.parts[0].network.matrices[0]) - (copy.parts[0].network.places is not None)
    conditions = [
        one._asdict() | {"without": [_codes(space, one.on)[label] for label in one.without]} for one in space.conditions
    ]
    return rendered(
        "copy.c",
        name=name,
        NAME=name.upper(),
        about=[line for text in about for line in textwrap.wrap(text, LINE)],
        inputs=inputs,
        labels=_labels(space, like.names),
        outputs=_outputs(like),
        columns=starts[-1],
        lower=space.lower,
        upper=space.upper,
        conditions=conditions,
        ties=list(zip(*space.scaled_ties(), strict=True)),
        features=features,
        widest=max(len(part.network.biases[0]) for group in groups for part in group),
        depth=DEPTH,
        parts=[_part(part, start) for group in groups for part, start in zip(group, starts, strict=False)],
        count=len(copy.parts),
        has_interval=len(groups) > 1,
    )


def prefix(stem: str) -> str:
    name = _plain(stem)
    return name if name[0].isalpha() else f"model_{name}"


def described(space: Space, j: int) -> str:
    """An input's bounds, or the codes of its labels."""
    if space.categorical[j]:
        return ", ".join(f"{label} = {code:.15g}" for label, code in _codes(space, j).items())
    return f"from {space.lower[j]:.15g} to {space.upper[j]:.15g}"


def rendered(template: str, **content: object) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("jnll.io.portable", "."),
        autoescape=jinja2.select_autoescape(),
        keep_trailing_newline=True,
    )
    templates.filters |= {"number": _number, "array": _array, "comment": _comment}
    return templates.get_template(template).render(content)


def _inputs(space: Space, names: Sequence[str]) -> list[dict]:
    found, feature = [], 0
    for j, (name, identifier) in enumerate(zip(names, _identifiers(names), strict=True)):
        codes, (middle, half) = _codes(space, j), middle_and_half(space, j)
        found.append(
            {
                "identifier": identifier,
                "description": f"{name}: {described(space, j)}",
                "codes": list(codes.values()),
                "feature": feature if space.free[j] else None,
                "is_log": space.logged[j],
                "middle": middle,
                "half": half,
            }
        )
        feature += int(space.free[j]) * max(len(codes), 1)
    return found


def _labels(space: Space, names: Sequence[str]) -> list[tuple[str, float, str]]:
    """For each label of each category: its identifier, which begins with the input's, its code, and both in words."""
    stems, descriptions = [], []
    codes: list[float] = []
    for j, (name, identifier) in enumerate(zip(names, _identifiers(names), strict=True)):
        own = _codes(space, j)
        stems += [f"{identifier}_{label}" for label in _identifiers(list(own))]
        codes += own.values()
        descriptions += [f"{name} = {label}" for label in own]
    return list(zip(_identifiers(stems), codes, descriptions, strict=True))


def _outputs(like: Samples) -> list[dict]:
    axes, found, start = {axis.name: axis.places for axis in like.curves}, [], 0
    for name, identifier in zip(like.outputs, _identifiers(like.outputs), strict=True):
        axis = axes.get(name, ())
        description = name + f": the first of {len(axis)} places" * bool(axis)
        found.append({"identifier": identifier, "description": description, "start": start, "axis": axis})
        start += len(axis) or 1
    return found


def _part(part: Part, start: int) -> dict:
    network = part.network
    layers = zip(network.matrices, network.biases, strict=True)
    arrays = {"weights": np.concatenate([np.append(*layer) for layer in layers]), "places": network.places}
    arrays |= {key: getattr(part, key) for key in ("offsets", "scales", "floors", "ceilings")}
    sizes = {"start": start, "columns": len(part.offsets), "width": len(network.biases[0])}
    return sizes | {"is_log": part.is_log, "arrays": arrays}


def _codes(space: Space, j: int) -> dict[str, float]:
    labels = space.levels[j] if space.levels else ()
    return dict(zip(labels, codes_of(labels).tolist(), strict=True))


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
    """Its letters and digits, and the sign of a number."""
    signed = re.sub(r"^[-−](?=\.?\d)", "minus_", name)
    in_ascii = unicodedata.normalize("NFKD", signed).encode("ascii", "ignore").decode()
    return re.sub(r"[\W_]+", "_", in_ascii)[:LONGEST_NAME].strip("_") or "unnamed"


def _comment(text: str) -> str:
    """In ASCII, and with a space wherever marks could end the comment, open one, join lines or make a trigraph."""
    plain = text.encode("unicode_escape").decode()
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", plain) + "." * plain.endswith("\\")


def _number(value: float) -> str:
    return repr(float(value)).replace("inf", "HUGE_VAL")


def _array(values: Sequence[float]) -> str:
    lines = textwrap.wrap(", ".join(map(_number, values)), LINE, break_on_hyphens=False)
    return "{" + "\n    ".join(lines) + "}"
