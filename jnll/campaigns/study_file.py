"""A study file: the inputs, the solver and the aim of a campaign, in TOML. docs/studies.md describes it."""

import tomllib
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import chdir
from dataclasses import dataclass, replace
from itertools import combinations, compress
from pathlib import Path, PurePath
from typing import Any

import regex

from jnll.campaigns.cluster import QueueOptions, cluster_of
from jnll.campaigns.extractors import ROWS, WAYS, Extractor
from jnll.campaigns.inputs import Inputs
from jnll.campaigns.planner import Measurement, Planner
from jnll.campaigns.results import Results, Sign
from jnll.campaigns.rounding import Rounding
from jnll.campaigns.sections import NUMBER, Section, as_many, checked
from jnll.campaigns.solver import Solver
from jnll.campaigns.supervisor import LOGS
from jnll.campaigns.templates import placeholders_in, words_of
from jnll.cli.measurements import noise_in, observed_in, require_readable
from jnll.data.arrays import listing
from jnll.data.categories import as_typed
from jnll.data.uncertain import Uncertain, pairs_of
from jnll.errors import InputError, require_count, require_positive
from jnll.expressions.parsing import parse_number
from jnll.expressions.tree import Node, Vocabulary
from jnll.io.fields.mesh_files import pyvista
from jnll.io.fields.reading import is_mesh_file
from jnll.io.files import read_bytes
from jnll.io.run_table import FAILURE, FOLDER, SECONDS
from jnll.io.tables.curves import gradient_column
from jnll.io.tables.limits import MOST_BYTES
from jnll.model.model import Model
from jnll.studies.levels import Fidelity


@dataclass(frozen=True)
class Study:
    """A study file, read and checked."""

    path: Path
    planner: Planner
    solver: Solver
    results: Results
    at_once: int
    cluster: QueueOptions | str | None

    @classmethod
    def read(cls, path: Path) -> "Study":
        """Every mistake that can be found without a run is found here."""
        try:
            return cls._of(path.resolve(), tomllib.loads(read_bytes(path, MOST_BYTES).decode("utf-8-sig")))
        except ValueError as error:
            raise InputError(f"In {path.name}: {error}") from None

    @classmethod
    def _of(cls, path: Path, given: Section) -> "Study":
        study = checked(given, "study", "the top of the file", required=("budget", "inputs", "solver", "outputs"))
        run = checked(study["solver"], "solver", "[solver]", required=("command",))
        require_count("at_once", at_once := run.get("at_once", 1))
        planner, solver = _planner(study, path.parent), _solver(run, path)
        inputs, outputs = planner.inputs, tuple(study["outputs"])
        extractors = _extractors(study["outputs"], inputs)
        formulas = {
            name: parse_number(extractors[name].what, _vocabulary(inputs, outputs[:k], extractors), "formula")
            for k, name in enumerate(outputs)
            if extractors[name].way == "formula"
        }
        results = Results(extractors, _signs(run), formulas, is_timed=inputs.fidelity is not None)
        _require_fillable(solver, formulas.values(), inputs)
        planner.outputs, planner.declared = outputs, _vocabulary(inputs, outputs, extractors)
        planner.formulas = {name: tree for name, tree in formulas.items() if not tree.has_places}  # others are fitted
        planner.rounding = Rounding.of(placeholders_in(solver.texts), inputs)
        planner.targets(inputs.empty_table())

        tables = [path.parent / str(name) for name in as_many(study.get("earlier_runs", []))]
        earlier = inputs.empty_table().with_runs_from(tables, outputs)
        planner.earlier = results.with_formulas(earlier, inputs).rows
        cluster = cluster_of(study.get("cluster", {}), solver.commands, solver.time_limit)
        if isinstance(cluster, QueueOptions) and cluster.walltime:
            solver = replace(solver, time_limit=min(cluster.walltime, solver.time_limit or cluster.walltime))
        return cls(path, planner, solver, results, at_once, cluster)

    def beside(self, ending: str) -> Path:
        return self.path.with_name(self.path.stem + ending)

    @property
    def table_file(self) -> Path:
        return self.beside(".csv")

    @property
    def runs_folder(self) -> Path:
        return self.beside("-runs")


def _planner(study: Section, home: Path) -> Planner:
    aim, given = checked(study.get("aim", {}), "aim", "[aim]"), study["inputs"]
    if FOLDER in given:
        raise InputError(f"No input can be named {FOLDER!r}: that column says where each run is.")
    if "failure" in aim:
        for name, one in given.items():
            if _is_range(one):
                raise InputError(
                    f'With a failure, {name} needs a distribution such as "uniform(0, 1)", and not a range.'
                )
        inputs = Inputs(Uncertain(given, pairs_of(study.get("correlation", {}))))
    elif "correlation" in study:
        raise InputError("[correlation] belongs to a failure, which [aim] does not have.")
    else:
        bounds = {name: _range(name, one) for name, one in given.items()}
        when = {name: one["when"] for name, one in given.items() if isinstance(one, dict) and "when" in one}
        inputs = Inputs(bounds, when)
    aim = {**aim, "over": {name: _conditions(name, one) for name, one in aim.get("over", {}).items()}}
    if "fidelity" in study:
        levels = {name: _levels(one) for name, one in study["fidelity"].items()}
        inputs = replace(inputs, fidelity=Fidelity.of(levels, (*inputs.names, FOLDER, FAILURE)))
    if "observed" in aim:
        observed, noise = (list(map(str, as_many(aim.pop(key, [])))) for key in ("observed", "noise"))
        aim["measurement"] = _measurement(observed, noise, home)
    if "noise" in aim:
        raise InputError("noise belongs to observed, which [aim] does not have.")
    return Planner(inputs, study["budget"], study.get("first"), study.get("seed", 0), study.get("start"), **aim)


def _levels(given: object) -> Any:
    """The entry of [fidelity], as `jnll.campaign` takes it. TOML's keys are text, even where they spell numbers."""
    if not isinstance(given, dict):
        return given
    if any(isinstance(cost, dict) for cost in given.values()):
        raise InputError('In [fidelity], put a level that has a point in quotes, as in { "0.5" = 0.1, "0.25" = 1 }.')
    return dict(zip(as_typed(tuple(given)), given.values(), strict=True))


def _measurement(observed: list[str], noise: list[str], home: Path) -> Measurement:
    """From texts like the flags of `jnll calibrate`. Only a model can say what their files hold."""
    with chdir(home):
        require_readable([*observed, *noise])

    def read(model: Model) -> tuple[Any, Any]:
        with chdir(home):
            return observed_in(observed, model), noise_in(noise, model)

    return read


def _conditions(name: str, given: object) -> Collection:
    """An entry of `over`, as `jnll.minimize` takes it. It is written like one of [inputs]."""
    values = _range(name, given)
    return tuple(values)[:2] if _is_range(given) and not isinstance(values, range) else values


def _is_range(given: object) -> bool:
    is_pair = isinstance(given, list) and len(given) == 2 and all(isinstance(end, NUMBER) for end in given)
    return is_pair or (isinstance(given, dict) and "low" in given)


def _range(name: str, given: object) -> Collection:
    """An entry of [inputs], as `jnll.design` takes it."""
    if isinstance(given, str):
        raise InputError(f"{name} is a text. A distribution needs a failure in [aim], and labels go in a list.")
    if isinstance(given, int) and not isinstance(given, bool):
        return range(given, given + 1)
    if isinstance(given, float):
        return given, given
    if isinstance(given, list):
        return given
    found = checked(given, "input", f"the input {name}")
    if found.keys() - {"when"} == {"choices"}:
        return set(found["choices"]) if len(found["choices"]) == 2 else found["choices"]
    if "choices" in found or not {"low", "high"} <= found.keys() or (found.get("log") and found.get("whole")):
        raise InputError(f"The input {name} needs choices; or low and high, with at most one of log and whole.")
    if found.get("whole"):
        return range(-int(-found["low"] // 1), int(found["high"] // 1) + 1)
    return (found["low"], found["high"], "log") if found.get("log") else (found["low"], found["high"])


def _extractors(outputs: Section, inputs: Inputs) -> dict[str, Extractor]:
    extractors, derivatives = {}, {}
    for output, given in outputs.items():
        if output in (*inputs.empty_table().settings, FAILURE, FOLDER, SECONDS, ""):
            raise InputError(f"An output cannot be named {output!r}: that is another column.")
        found = checked(given, "output", f"[outputs.{output}]")
        extractors[output] = _extractor(found, output)
        derivatives.update(_derivatives(found, output, inputs))
    for (name, one), (other_name, other) in combinations(derivatives.items(), 2):
        if one.may_repeat(other):
            raise InputError(f"{name} and {other_name} would read the same number. Give each its own, as with row = 2.")
    return extractors | derivatives


def _derivatives(found: Section, output: str, inputs: Inputs) -> dict[str, Extractor]:
    """The extractors of a gradient, by column. It has one for each input, or one with a row for each with a range."""
    gradient, inherited = found.get("gradient", {}), {key: found[key] for key in ("file", "axis") if key in found}
    if any(isinstance(gradient.get(way), str | int) for way in WAYS):
        place = f"the gradient of {output}"
        whole = _extractor({**inherited, **checked(gradient, "gradient", place), "row": 1}, place)
        names = list(compress(inputs.names, ~(inputs.space.categorical | inputs.space.listed)))
        return {
            gradient_column(output, name): replace(whole, row=f"{row} of {len(names)}")
            for row, name in enumerate(names, 1)
        }
    derivatives = {}
    for name, own in gradient.items():
        if name not in inputs.names:
            raise InputError(f"The gradient of {output} names {name!r}, which is none of {listing(inputs.names)}.")
        column = gradient_column(output, name)
        derivatives[column] = _extractor({**inherited, **checked(own, "extractor", column)}, column)
    return derivatives


def _extractor(found: Section, name: str) -> Extractor:
    ways = [way for way in WAYS if way in found]
    if len(ways) != 1:
        raise InputError(f"{name} needs exactly one of {listing(WAYS)}.")
    extractor = Extractor(
        ways[0], str(found[ways[0]]), **{key: str(found[key]) for key in ("file", "row", "axis") if key in found}
    )
    if "axis" in found and (extractor.way != "column" or "row" in found):
        raise InputError(f"{name} has an axis, so it is a whole column: it needs column, and takes no row.")
    if extractor.way == "field" and (found.keys() != {"field", "file"}):
        raise InputError(f"{name} is a field, so it needs a file, and takes no other key.")
    if extractor.way == "field" and is_mesh_file(extractor.file) and not extractor.file.endswith(".npz"):
        pyvista()  # or every run would fail for want of it
    if extractor.row not in ROWS and not regex.fullmatch("[1-9][0-9]*", extractor.row):
        raise InputError(
            f"The row of {name} must be a number from 1, or one of {listing(list(ROWS))}, not {extractor.row!r}."
        )
    try:
        if extractor.way == "pattern" and regex.compile(extractor.what).groups != 1:
            raise InputError(f"The pattern of {name} needs exactly one group in brackets, around the number.")
    except regex.error as error:
        raise InputError(f"The pattern of {name} is no regular expression: {error}.") from None
    return extractor


def _signs(run: Section) -> tuple[Sign, ...]:
    signs = []
    for key in ("must_say", "must_not_say"):
        for given in as_many(run.get(key, [])):
            found = checked({"text": given} if isinstance(given, str) else given, "sign", key, required=["text"])
            signs.append(Sign(found["text"], key == "must_say", (found["file"],) if "file" in found else LOGS))
    return tuple(signs)


def _solver(run: Section, path: Path) -> Solver:
    command, home = run["command"], path.parent
    is_several = isinstance(command, list) and all(isinstance(one, list) for one in command)
    commands = [_words(one) for one in (command if is_several else [command])]
    templates = run.get("templates", {})
    if isinstance(templates, list):
        templates = {_inside(str(name)).removesuffix(".template"): name for name in templates}
    texts = {_inside(name): read_bytes(home / str(source), MOST_BYTES) for name, source in templates.items()}
    files = {PurePath(str(name)).name: home / str(name) for name in run.get("files", [])}
    for source in files.values():
        if not source.exists():
            raise InputError(f"There is no {source} to copy.")
    if "time_limit" in run:
        require_positive("time_limit", run["time_limit"])
    decoded = {name: text.decode(errors="surrogateescape") for name, text in texts.items()}
    return Solver(path, commands, decoded, files, run.get("time_limit"))


def _words(command: str | list) -> list[str]:
    words = words_of(command) if isinstance(command, str) else [str(word) for word in command]
    if not words:
        raise InputError("A command is empty.")
    if isinstance(command, str) and (signs := {"|", ">", "<", ">>", "&&", ";", "2>&1"} & set(words)):
        raise InputError(
            f"The command has {signs.pop()!r}, but no shell runs it. Give a list of commands, or a script."
        )
    return words


def _inside(name: str) -> str:
    if PurePath(name).is_absolute() or ".." in PurePath(name).parts:
        raise InputError(f"The template's file {name!r} would lie outside the run's folder. Give it as name = source.")
    return name


def _vocabulary(inputs: Inputs, outputs: Sequence[str], extractors: Mapping[str, Extractor]) -> Vocabulary:
    numbers = tuple(name for name in outputs if extractors[name].is_number)
    curves = tuple(name for name in outputs if extractors[name].axis is not None)
    fields = tuple(name for name in outputs if extractors[name].way == "field")
    return Vocabulary(inputs.names, numbers, curves, fields, inputs.space.levels)


def _require_fillable(solver: Solver, formulas: Iterable[Node], inputs: Inputs) -> None:
    """Refuse a placeholder that cannot be worked out, and a free input that no placeholder or formula uses."""
    design, used = inputs.at_level(inputs.space.lower), {name for tree in formulas for name in tree.names}
    for placeholder in placeholders_in(solver.texts):
        placeholder.text(design)
        used |= set(placeholder.names(list(design)))
    if unused := [name for name in compress(design, [*inputs.space.free, True]) if name not in used]:
        raise InputError(
            f"{listing(unused)} reaches neither the command nor a template. Write {{{{{unused[0]}}}}} in one."
        )
