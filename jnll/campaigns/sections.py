"""The keys that each table of a study file may have."""

import difflib
from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

from jnll.campaigns.extractors import WAYS
from jnll.data.arrays import listing
from jnll.errors import InputError

Section: TypeAlias = Mapping[str, Any]  # as TOML gives it, with its keys and their types checked

NUMBER = (int, float)
_TEXTS = (str, list)
# Each key has its type, or a tuple of them.
KEYS: dict[str, dict[str, Any]] = {
    "study": {"budget": NUMBER, "first": int, "seed": int, "earlier_runs": _TEXTS}
    | dict.fromkeys(("inputs", "start", "correlation", "solver", "outputs", "aim", "fidelity", "cluster"), dict),
    "input": {"low": NUMBER, "high": NUMBER, "log": bool, "whole": bool, "choices": list, "when": str},
    "solver": {"command": _TEXTS, "templates": (list, dict), "files": list, "time_limit": NUMBER, "at_once": int}
    | dict.fromkeys(("must_say", "must_not_say"), (str, list, dict)),
    "sign": {"text": str, "file": str},
    "extractor": {**dict.fromkeys((*WAYS, "file"), str), **dict.fromkeys(("column", "axis", "row"), (str, int))},
    "aim": dict.fromkeys(("minimize", "maximize", "subject_to", "failure"), _TEXTS)
    | {"over": dict, "observed": _TEXTS, "noise": (*_TEXTS, *NUMBER)},
    "cluster": {"scheduler": str, "queue": str, "options": dict},
    "options": {"cores": int, "job_extra_directives": list, "job_script_prologue": list}
    | dict.fromkeys(("memory", "walltime", "queue", "account", "python"), str),
}
KEYS["gradient"] = {key: KEYS["extractor"][key] for key in ("column", "json", "pattern", "file")}
KEYS["output"] = KEYS["extractor"] | {"gradient": dict}


def checked(section: object, kind: str, place: str, required: Collection[str] = ()) -> Section:
    """The section, if it has only the keys and types of its `kind`. `place` names it in a message."""
    keys = KEYS[kind]
    if not isinstance(section, dict):
        raise InputError(f"{place} must be a table with the keys {listing(list(keys))}.")
    for key, value in section.items():
        if key not in keys:
            guess = "".join(f" Is it {near!r}?" for near in difflib.get_close_matches(key, keys, n=1))
            raise InputError(f"{key!r} is an unknown key in {place}.{guess} The keys there are {listing(list(keys))}.")
        if not isinstance(value, keys[key]) or (isinstance(value, bool) and keys[key] is not bool):
            raise InputError(f"{key} in {place} cannot be {value!r}.")
    for key in required:
        if section.get(key) in (None, {}, [], ""):
            raise InputError(f"{key} is missing in {place}.")
    return section


def as_many(given: object) -> list:
    """For a key that takes one thing or a list of them."""
    return given if isinstance(given, list) else [given]
