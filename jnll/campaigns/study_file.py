"""A study file: the inputs, the solver and the aim of a campaign, in TOML. docs/studies.md describes it."""

import difflib
import os
import re
import shlex
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any, TypeAlias

from jnll.campaigns.function_runs import Design
from jnll.campaigns.planner import Planner
from jnll.campaigns.readings import ROWS, WAYS, Reading
from jnll.campaigns.solver_runs import FOLDER, Solver
from jnll.campaigns.templates import filled, names_used, value_of
from jnll.data.arrays import listing
from jnll.data.uncertain import Uncertain, pairs_of
from jnll.errors import InputError, require_count, require_positive
from jnll.io.files import read_bytes
from jnll.io.run_table import FAILURE, gradient_column
from jnll.io.tables.limits import MOST_BYTES

Section: TypeAlias = Mapping[str, Any]  # as TOML gives it, with its keys and their types checked

_TEXTS = (str, list)
_NUMBER = (int, float)
KEYS: dict[str, dict[str, type | tuple[type, ...]]] = {
    "study": {"budget": int, "first": int, "seed": int}
    | dict.fromkeys(("inputs", "correlation", "solver", "outputs", "aim", "cluster"), dict),
    "input": {"low": _NUMBER, "high": _NUMBER, "log": bool, "whole": bool, "choices": list},
    "solver": {"command": _TEXTS, "templates": (list, dict), "files": list, "time_limit": _NUMBER, "at_once": int},
    "reading": {**dict.fromkeys((*WAYS, "file", "row"), str), "column": (str, int)},
    "aim": dict.fromkeys(("minimize", "maximize", "subject_to", "failure"), _TEXTS),
    "cluster": {"scheduler": str, "queue": str, "options": dict},
}
KEYS["output"] = KEYS["reading"] | {"gradient": dict}


@dataclass(frozen=True)
class Study:
    path: Path
    planner: Planner
    solver: Solver
    at_once: int
    cluster: Section

    @classmethod
    def read(cls, path: Path) -> "Study":
        """Every mistake that can be found without a run is found here."""
        try:
            return cls._of(path.resolve(), tomllib.loads(read_bytes(path, MOST_BYTES).decode("utf-8-sig")))
        except ValueError as error:
            raise InputError(f"In {path.name}: {error}") from None

    @classmethod
    def _of(cls, path: Path, given: Section) -> "Study":
        study = _checked(given, "study", "the top of the file", required=("budget", "inputs", "solver", "outputs"))
        planner = _planner(study)
        run = _checked(study["solver"], "solver", "[solver]", required=("command",))
        readings = _readings(study["outputs"], planner.names)
        planner.targets(list(study["outputs"]))
        solver = _solver(run, path.parent, readings)
        _require_fillable(solver, planner)
        require_count("at_once", run.get("at_once", 1))
        return cls(
            path, planner, solver, run.get("at_once", 1), _checked(study.get("cluster", {}), "cluster", "[cluster]")
        )

    def beside(self, ending: str) -> Path:
        return self.path.with_name(self.path.stem + ending)


def _checked(section: object, kind: str, place: str, required: Collection[str] = ()) -> Section:
    keys = KEYS[kind]
    if not isinstance(section, dict):
        raise InputError(f"{place} must be a table with the keys {listing(list(keys))}.")
    for key, value in section.items():
        if key not in keys:
            hint = "".join(f" Is it {near!r}?" for near in difflib.get_close_matches(key, keys, n=1))
            raise InputError(f"{key!r} is an unknown key in {place}.{hint} The keys there are {listing(list(keys))}.")
        if not isinstance(value, keys[key]) or (isinstance(value, bool) and keys[key] is not bool):
            raise InputError(f"{key} in {place} cannot be {value!r}.")
    for key in (key for key in required if section.get(key) in (None, {}, [], "")):
        raise InputError(f"{key} is missing in {place}.")
    return section


def _planner(study: Section) -> Planner:
    aim, inputs = _checked(study.get("aim", {}), "aim", "[aim]"), study["inputs"]
    if FOLDER in inputs:
        raise InputError(f"No input can be named {FOLDER!r}: that column says where each run is.")
    bounds: Uncertain | dict[str, Collection]
    if "failure" in aim:
        for name in (name for name, given in inputs.items() if _is_range(given)):
            raise InputError(f'With a failure, {name} needs a distribution such as "uniform(0, 1)", and not a range.')
        bounds = Uncertain(inputs, pairs_of(study.get("correlation", {})))
    elif "correlation" in study:
        raise InputError("[correlation] belongs to a failure, which [aim] does not have.")
    else:
        bounds = {name: _range(name, given) for name, given in inputs.items()}
    aims = (aim.get(key) for key in ("minimize", "maximize", "subject_to", "failure"))
    minimize, maximize, subject_to, failure = aims
    first, seed = study.get("first"), study.get("seed", 0)
    return Planner.of(bounds, study["budget"], minimize, maximize, subject_to, failure, None, first, seed)


def _is_range(given: object) -> bool:
    is_pair = isinstance(given, list) and len(given) == 2 and all(isinstance(end, _NUMBER) for end in given)
    return is_pair or (isinstance(given, dict) and "low" in given)


def _range(name: str, given: object) -> Collection:
    """As `jnll.design` takes it."""
    if isinstance(given, str):
        raise InputError(f"{name} is a text. A distribution needs a failure in [aim], and labels go in a list.")
    if isinstance(given, int) and not isinstance(given, bool):
        return range(given, given + 1)
    if isinstance(given, float):
        return given, given
    if isinstance(given, list):
        return given
    found = _checked(given, "input", f"the input {name}")
    if found.keys() == {"choices"}:
        return set(found["choices"]) if len(found["choices"]) == 2 else found["choices"]
    if "choices" in found or not {"low", "high"} <= found.keys() or (found.get("log") and found.get("whole")):
        raise InputError(f"The input {name} needs choices; or low and high, with at most one of log and whole.")
    if found.get("whole"):
        return range(-int(-found["low"] // 1), int(found["high"] // 1) + 1)
    return (found["low"], found["high"], "log") if found.get("log") else (found["low"], found["high"])


def _readings(outputs: Section, names: tuple[str, ...]) -> dict[str, Reading]:
    readings, derivatives = {}, {}
    for output, given in outputs.items():
        if output in (*names, FAILURE, FOLDER):
            raise InputError(f"An output cannot be named {output!r}: that is another column.")
        found = _checked(given, "output", f"[outputs.{output}]")
        readings[output] = _reading(found, output)
        for name, own in found.get("gradient", {}).items():
            if name not in names:
                raise InputError(f"The gradient of {output} names {name!r}, which is none of {listing(names)}.")
            column = gradient_column(output, name)
            inherited = {"file": readings[output].file}
            derivatives[column] = _reading({**inherited, **_checked(own, "reading", column)}, column)
    return readings | derivatives


def _reading(found: Section, name: str) -> Reading:
    ways = [way for way in WAYS if way in found]
    if len(ways) != 1:
        raise InputError(f"{name} needs exactly one of {listing(WAYS)}.")
    reading = Reading(ways[0], str(found[ways[0]]), **{key: found[key] for key in ("file", "row") if key in found})
    if reading.row not in ROWS:
        raise InputError(f"The row of {name} must be one of {listing(list(ROWS))}, not {reading.row!r}.")
    try:
        if reading.way == "pattern" and re.compile(reading.what).groups != 1:
            raise InputError(f"The pattern of {name} needs exactly one group in brackets, around the number.")
    except re.error as error:
        raise InputError(f"The pattern of {name} is no regular expression: {error}.") from None
    return reading


def _solver(run: Section, home: Path, readings: dict[str, Reading]) -> Solver:
    command = run["command"]
    is_several = isinstance(command, list) and all(isinstance(one, list) for one in command)
    commands = [_words(one, home) for one in (command if is_several else [command])]
    templates = run.get("templates", {})
    if isinstance(templates, list):
        templates = {_inside(str(name)).removesuffix(".template"): name for name in templates}
    texts = {_inside(name): read_bytes(home / str(source), MOST_BYTES) for name, source in templates.items()}
    files = {PurePath(str(name)).name: home / str(name) for name in run.get("files", [])}
    for source in (source for source in files.values() if not source.exists()):
        raise InputError(f"There is no {source} to copy.")
    if "time_limit" in run:
        require_positive("time_limit", run["time_limit"])
    decoded = {name: text.decode(errors="surrogateescape") for name, text in texts.items()}
    return Solver(commands, decoded, files, run.get("time_limit"), readings)


def _words(command: str | list, home: Path) -> list[str]:
    """A text is split into words as a shell would, but nothing is expanded. A program may lie beside the study."""
    words = shlex.split(command, posix=os.name != "nt") if isinstance(command, str) else [str(word) for word in command]
    if not words:
        raise InputError("A command is empty.")
    if isinstance(command, str) and (signs := {"|", ">", "<", ">>", "&&", ";", "2>&1"} & set(words)):
        raise InputError(
            f"The command has {signs.pop()!r}, but no shell runs it. Give a list of commands, or a script."
        )
    is_beside = words[0] != PurePath(words[0]).name and (home / words[0]).is_file()
    return [str(home / words[0]) if is_beside else words[0], *words[1:]]


def _inside(name: str) -> str:
    if PurePath(name).is_absolute() or ".." in PurePath(name).parts:
        raise InputError(f"The template's file {name!r} would lie outside the run's folder. Give it as name = source.")
    return name


def _require_fillable(solver: Solver, planner: Planner) -> None:
    texts = [*solver.templates.values(), *(word for command in solver.commands for word in command)]
    known: Design = planner.design(planner.space.lower)
    for text in texts:
        filled(text, known)
    for name, reading in solver.readings.items():
        if reading.way == "formula":
            value_of(reading.what, known)
            texts.append("{{" + reading.what + "}}")
        known[name] = 1.0
    used = names_used(texts, planner.names)
    if unused := [
        name for name, is_free in zip(planner.names, planner.space.free, strict=True) if is_free and name not in used
    ]:
        raise InputError(
            f"{listing(unused)} reaches neither the command nor a template. Write {{{{{unused[0]}}}}} in one."
        )
