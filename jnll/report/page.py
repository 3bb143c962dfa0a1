"""One self-contained HTML page about a model."""

import datetime
import os
import re
from collections.abc import Callable, Mapping
from functools import partial
from importlib.metadata import version

import jinja2
import numpy as np
from markupsafe import Markup, escape

from jnll.data.arrays import listing
from jnll.data.uncertain import Uncertain
from jnll.errors import InputError
from jnll.expressions.limits import GivenFailure, GivenLimits, outputs_in, parse_failure, parse_limits
from jnll.expressions.tree import Vocabulary
from jnll.fitting.places.field_model import FieldModel, fields_of
from jnll.io.files import write_atomically
from jnll.io.text_out import printable
from jnll.model.diagnostics import in_digits
from jnll.model.model import Model
from jnll.numerics.digits import in_figures
from jnll.progress import counts_points
from jnll.report import answers, curve_plots, decision_plots, plots
from jnll.report.cautions import speaks_only_near_runs
from jnll.report.comparison import Comparison
from jnll.report.pictures import Drawing, pictures, small_multiples
from jnll.report.summary import in_words, output_table, summary
from jnll.report.tables import Table, runs_table
from jnll.report.what_if import panel_of
from jnll.studies.domain import Aim, failed_runs, goals_of, space_of
from jnll.studies.importance import importance
from jnll.studies.scenarios import Over


@counts_points("Writing the report")
def write_report(
    model: Model | Comparison,
    path: str | os.PathLike,
    *,
    inputs: Uncertain | None = None,
    failure: GivenFailure | None = None,
    minimize: Aim = None,
    maximize: Aim = None,
    subject_to: GivenLimits = None,
    over: Over = None,
    start: Mapping[str, object] | None = None,
) -> None:
    """Write a page with the model's errors, any answer, its responses and a what-if panel.

    The page lists the runs, since it holds them. It loads nothing, and works offline.
    The result of `compare` gives a page with its table and plot.

    Args:
        inputs, failure: add the outputs' distributions and Sobol indices, and the probability of that failure.
        minimize, maximize, subject_to, over: add the best runs and designs, as for `jnll.suggest`, and the progress.
        start: the run, by its inputs, with which to compare the best. Without it, none is compared.

    >>> import jnll, tempfile
    >>> model = jnll.fit(jnll.problems.r0.sample(30), method=jnll.ActiveSubspace())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_report(model, f"{folder}/r0.html")
    """
    if isinstance(model, Comparison):
        drawn = pictures({"The error against the rows, with its range over the seeds.": model.plot})
        page = _page("comparison.html", title="A comparison of methods", lines=model.text_cells(), pictures=drawn)
    else:
        if failure is not None and inputs is None:
            raise InputError("A failure's probability depends on how the inputs scatter. Give those too.")
        space_of(model)
        vocabulary = Vocabulary.of(model.samples)
        modes = [parse_limits(subject_to, vocabulary), *(parse_failure(failure, vocabulary) if failure else [])]
        named = [*(goal.name for goal in goals_of(model, minimize, maximize)), *outputs_in(*modes)]
        features = [name for name in named if name not in model.targets]
        features = list(dict.fromkeys([*features, *(_shown(one).targets[0] for one in fields_of(model))]))
        drawn_outputs = (model.targets[j] for j in _drawn_outputs(model) if not isinstance(model[j], FieldModel))
        shown = [*features, *drawn_outputs]
        sections = (
            [answers.of_search(model, minimize, maximize, subject_to, over, start)] if minimize or maximize else []
        )
        sections += [] if inputs is None else [answers.of_uncertainty(model, inputs, failure, shown)]
        page = _model_page(model, sections + answers.of_failed_runs(model), features)
    write_atomically(path, page.encode())


def _model_page(
    model: Model,
    sections: list[answers.Section],
    features: list[str],
    most_named: int = 4,  # outputs, in the title
) -> str:
    shares, facts, drawn = np.atleast_2d(importance(model)), summary(model), _drawn_outputs(model)
    panel = panel_of(model, [model[name] for name in features])
    scores = output_table(model)
    responses = {_shown(model[j]).targets[0]: _curves(_shown(model[j]), shares[j]) for j in drawn}
    is_one_number = model.samples.y.ndim == 1
    return _page(
        "page.html",
        title=f"A model of {listing(model.targets, most_named)}",
        verdicts=_verdicts([scores[j] for j in drawn]),
        outputs_count=len(scores),
        is_only_near_runs=speaks_only_near_runs(model),
        origin=_origin(model),
        subject=_subject(model),
        facts=facts,
        lines={
            label: text for label, text in in_words(model).items() if not label.startswith(("Fit", "Error", "Model"))
        },
        outputs=_scores(scores) if any(line["q2"] is not None for line in scores) else None,
        has_intervals=model.predictor.knows_its_error,
        sections=sections,
        panel=panel,
        curves={name: images for name, images in responses.items() if images},
        pictures=pictures(_of_one(model, shares[0]) if is_one_number else _of_several(model)),
        ranges={field.name: field.range for field in panel.fields},
        importance=Table(
            "Input", model.names, {model.targets[j]: [f"{100 * one:.1f}" for one in shares[j]] for j in drawn}
        ),
        runs=runs_table(model),
        has_cheap_runs=any(fit.diagnostics.cheap_weight for fit in model.fits),
        drawn_runs=pictures(_of_all_runs(model)),
    )


def _shown(model: Model) -> Model:
    """The model of one output. Where a field would need a picture for each value, its highest value stands for it."""
    return model[f"max({model.targets[0]})"] if isinstance(model, FieldModel) else model


def _subject(model: Model) -> str:
    kind = f"the {model.samples.curves[0].kind} " if len(model.targets) == len(model.samples.curves) == 1 else ""
    return f"It predicts {kind}{listing(model.targets)} from {listing(model.names)}."


def _origin(model: Model) -> str:
    samples = model.samples
    files = [found[1] for note in samples.notes if (found := re.match(r"Read \d+ rows from (.+)\.", note))]
    failed = len(failed_runs(model))
    others = f" Another {failed:,} failed." if failed else ""
    return f"The model was fitted to {len(samples):,} runs{f' in {listing(files)}' if files else ''}.{others}"


def _verdicts(lines: list[dict]) -> Table:
    """For the top of the page."""
    scores = _scores(lines)
    return scores._replace(columns={name: own for name, own in scores.columns.items() if name in ("Fit", "RMS error")})


def _scores(lines: list[dict]) -> Table:
    def column(key: str, words: Callable[[float], str] = in_figures) -> list[str]:
        return ["" if line[key] is None else words(line[key]) for line in lines]

    columns = {
        "Fit": [line["verdict"] or "not measured" for line in lines],
        "Q²": column("q2", in_digits),
        "RMS error": column("held_out_miss"),
        "% of the spread": column("miss_percent"),
        "Worst error": column("worst_miss"),
        "Expected at new points": column("expected_rms_error"),
    }
    return Table("Output", [line["target"] for line in lines], {name: own for name, own in columns.items() if any(own)})


def _of_all_runs(model: Model) -> dict[str, Drawing]:
    """Pictures of the runs of each curve or field, which are too long for a table."""
    parts = [fit for fit in model.fits if fit.samples.y.ndim > 1 and not isinstance(fit, FieldModel)]
    return {
        f"{'The field' if part.is_field else part.targets[0]} in all runs.": partial(curve_plots.runs, part)
        for part in parts
    }


def _drawn_outputs(
    model: Model,
    most_outputs: int = 12,  # of any more, some from the worst fitted to the best
    most_places: int = 5,  # of a field
) -> list[int]:
    count, q2 = len(model.targets), model.diagnostics.q2
    ranked = np.arange(count) if q2 is None else np.argsort(np.ravel(q2))
    most = most_places if model.is_field else most_outputs
    return sorted(set(ranked[np.linspace(0, count - 1, most).round().astype(int)].tolist()))


def _curves(
    model: Model,
    shares: np.ndarray,
    most_inputs: int = 24,  # those that matter most
) -> dict[str, str]:
    foremost = sorted(j for j in np.argsort(-shares)[:most_inputs].tolist() if model.space.free[j])
    return small_multiples({model.names[j]: partial(decision_plots.response, model, j) for j in foremost})


def _of_one(model: Model, shares: np.ndarray) -> dict[str, Drawing]:
    foremost = [int(j) for j in np.argsort(-shares) if not model.space.categorical[j]][:2]
    held_out = "" if model.diagnostics.held_out_rows is None else ", for held-out runs"
    drawings: dict[str, Drawing] = {"The curve, with its band.": plots.curve} if len(model.names) == 1 else {}
    drawings |= {
        f"The output against the learned coordinate{held_out}. Ideally, all runs lie on the curve.": plots.link,
        f"Predicted against true{held_out}. Points on the line are exact.": plots.predicted,
        "How much of the output's variance involves each input, within the bounds.": plots.importance,
        "Level sets in the two most important inputs, with the others in mid-range.": partial(
            plots.level_sets, inputs=foremost
        ),
        f"Each coordinate's share of the change{held_out}. Ideally the first has it all.": plots.sensitivity,
        "The loss during training. A dashed line is for validation rows.": plots.losses,
    }
    return {caption: partial(draw, model) for caption, draw in drawings.items()}


def _of_several(model: Model) -> dict[str, Drawing]:
    """The pictures of a model of several outputs, of a curve or of a field, by their captions."""
    drawings: dict[str, Drawing] = {}
    if model.is_field:
        drawings["The field in the middle of the box, with its band."] = partial(plots.field, model)
    q2 = model.diagnostics.q2
    for j in _drawn_outputs(model):
        own, name = model[j], model.targets[j]
        is_worst = q2 is not None and len(model.targets) > 1 and j == np.argmin(q2)
        rank = ", the output that is fitted worst" if is_worst else ""
        caption = f"Predicted against true for {name}{rank}."
        if isinstance(own, FieldModel):
            drawings[f"{name} in the middle of the box, and how sure the model is of it."] = partial(plots.field, own)
            caption = f"The held-out run of {name} that is predicted worst."
        elif own.samples.curves:
            drawings[f"{name} in the middle of the box, with its band."] = partial(curve_plots.curves, own)
            caption = f"Held-out runs of {name}{rank}. Thin lines are predicted."
        drawings[caption] = partial(plots.predicted, own)
    return drawings


def _breakable(name: object) -> Markup:
    """A name as HTML that may wrap after each underscore."""
    return escape(printable(str(name))).replace("_", Markup("_<wbr>"))


def _page(template: str, **content: object) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("jnll.report", "."),
        autoescape=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    templates.filters["breakable"] = _breakable
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return templates.get_template(template).render(content, date=datetime.date.today(), version=version("jnll"))
