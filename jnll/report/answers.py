"""The sections with which a report begins: what was asked, and what the runs and the model say."""

import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from jnll.data.arrays import listing
from jnll.data.samples import FAILED_NOTE
from jnll.data.uncertain import Uncertain
from jnll.errors import InputError, JnllWarning, warn
from jnll.expressions.limits import GivenFailure, GivenLimits, as_list
from jnll.model.model import Model
from jnll.numerics.digits import in_figures, to_width
from jnll.report import decision_plots, search_plots
from jnll.report.findings import confirmation_in_words, gain_in_words, risk_in_words
from jnll.report.pictures import Drawing, pictures
from jnll.report.tables import Table, best_runs_table, designs_table, input_columns
from jnll.studies.best_run import gains
from jnll.studies.confirmation import confirmed_runs, none_confirmed
from jnll.studies.domain import Aim, failed_runs
from jnll.studies.extremes import maximize as highest
from jnll.studies.extremes import minimize as lowest
from jnll.studies.scenarios import Over
from jnll.studies.specification import Specification
from jnll.studies.trade_offs import pareto
from jnll.studies.uncertainty.propagation import output_distribution
from jnll.studies.uncertainty.risk import failure_probability
from jnll.studies.uncertainty.sobol import sobol


class Section(NamedTuple):
    heading: str
    lines: Mapping[str, str]
    pictures: Mapping[str, str]
    tables: Mapping[str, Table] = {}  # by their captions
    warnings: Sequence[str] = ()


def of_search(
    whole: Model,
    minimize: Aim,
    maximize: Aim,
    subject_to: GivenLimits,
    over: Over,
    start: Mapping[str, object] | None,
    front_designs: int = 25,
) -> Section:
    model, goals, region = asked = Specification.of(whole, minimize, maximize, subject_to, over=over)
    aims = [goal.name for goal in goals]
    lines = {"Aim": ", and ".join(f"the {'highest' if goal.sign > 0 else 'lowest'} {goal.name}" for goal in goals)}
    if texts := [
        one if isinstance(one, str) else getattr(one, "__name__", "a function") for one in as_list(subject_to)
    ]:
        lines["Constraints"] = "; ".join(texts)
    if over:
        lines["In the worst case over"] = "; ".join(map(_span_in_words, over, over.values()))

    tables, drawings = {}, {}
    if len(rows := confirmed_runs(asked)):
        lines["Confirmed"] = confirmation_in_words(bool(over))
        caption = "The best run" if len(goals) == 1 else "The runs that no other beats in every objective"
        caption += ", among those that meet the constraints" * bool(texts)
        tables[caption] = best_runs_table(model, rows, aims)
        lines |= gain_in_words(
            gains(model, goals, region, rows, None if start is None else np.asarray(model.points(start)))
        )
    else:
        lines["Best run"] = none_confirmed(asked)

    first, *others = aims
    with _cautions() as cautions:
        if others:
            x = pareto(
                whole, minimize=minimize, maximize=maximize, subject_to=subject_to, over=over, count=front_designs
            ).x
        else:
            x = (highest if goals[0].sign > 0 else lowest)(whole, target=first, subject_to=subject_to, over=over).x
        caption = "The trade-off by the model" if others else "The best design by the model"
        outputs = list(dict.fromkeys([*aims, *region.predictors]))
        margin = ". It keeps a margin from the constraints, for the model's error" * bool(region.predictors)
        tables[f"{caption}, which no run has confirmed{margin}"] = designs_table(model, x, outputs)
        for other in others:
            caption = f"The front in {first} and {other}. No design is predicted to beat these in every objective."
            drawings[caption] = partial(decision_plots.front, model, x, (first, other))
    for goal in goals:
        drawings[f"The best {goal.name} so far, against the runs."] = partial(
            search_plots.progress, model, goal, region
        )
    return Section("Trade-off" if others else "The best design", lines, pictures(drawings), tables, cautions)


def _span_in_words(name: str, values: Collection) -> str:
    if isinstance(values, tuple) and len(values) == 2:
        return f"{name} from {values[0]} to {values[1]}"
    return f"{name} at {listing(list(values))}"


def of_uncertainty(model: Model, inputs: Uncertain, failure: GivenFailure | None, shown: Sequence[str]) -> Section:
    lines: dict[str, str] = {}
    drawings: dict[str, Drawing] = {}
    risk = None
    if failure is not None:
        risk = failure_probability(model, failure, inputs)
        lines["Failure"] = failure if isinstance(failure, str) else " or ".join(failure)
        lines |= risk_in_words(risk, model.names)
        drawings["Where the failures lie, beside the runs."] = partial(decision_plots.failures, model, failure, inputs)
    indices = None if model.samples.curves else sobol(model, inputs)
    for name in shown:
        if not (own := model[name]).samples.curves:
            found = output_distribution(own, inputs)
            mean, deviation = to_width(found.mean, found.std, least=4), in_figures(found.std, 3)
            lines[f"Scatter of {name}"] = f"a mean of {mean}, and a standard deviation of {deviation}"
            drawings[f"The distribution of {name}."] = partial(decision_plots.distribution, found)
        if indices or np.nanstd(own.samples.y):
            shares = (indices, model.targets.index(name)) if indices else (sobol(own, inputs),)
            drawings[f"Where the variance of {name} comes from."] = partial(decision_plots.sobol, *shares)
    return Section("Uncertain inputs", lines, pictures(drawings), warnings=risk.warnings if risk else ())


def of_failed_runs(model: Model) -> list[Section]:
    samples, failed = model.samples, failed_runs(model)
    if not (count := len(failed)):
        return []
    lines = {"Failed": f"{count} of {count + len(samples)} runs"}
    reasons = [note.removeprefix(FAILED_NOTE) for note in samples.notes if note.startswith(FAILED_NOTE)]
    lines |= {f"Reason {number}": reason for number, reason in enumerate(reasons, 1)}
    drawn = pictures(
        {"The failed runs, in the inputs where they stand out most.": partial(search_plots.crashes, model)}
    )
    table = Table("", [""] * count, input_columns(model, failed))
    return [Section("Where runs failed", lines, drawn, {"The inputs of the failed runs": table})]


@contextmanager
def _cautions() -> Iterator[list[str]]:
    """What a search warns of goes on the page too, as does its finding that no design meets the constraints."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JnllWarning)
        try:
            yield texts
        except InputError as error:
            texts.append(str(error))
    texts += dict.fromkeys(str(one.message) for one in caught if issubclass(one.category, JnllWarning))
    for text in texts:
        warn(text)
