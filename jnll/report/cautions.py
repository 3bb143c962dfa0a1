"""The warnings that a finished fit gives."""

from collections.abc import Iterator

import numpy as np

from jnll.data.arrays import listing
from jnll.data.blind_spots import INVOLVED
from jnll.data.categories import is_alone_at_a_level, labelled, look_alike_labels
from jnll.data.samples import places
from jnll.data.ties import ties_in_words
from jnll.data.wild import wild_values
from jnll.fitting.requirements import FEWEST_ROWS
from jnll.model.diagnostics import BAD_GRADIENT, BAD_RUN, VERDICTS
from jnll.model.model import Model
from jnll.studies.domain import is_inlier

POOR_FIT = 0.3  # the error over the standard deviation of the output
ADVICE = "The runs may be noisy or rough, or it may take more of them or a smaller box."


def cautions(model: Model) -> Iterator[str]:
    if model.diagnostics.interrupted:
        yield "The fit was interrupted. This is the best model so far."
    elif len(model.samples) < FEWEST_ROWS:
        yield f"With {len(model.samples)} high-fidelity runs, the model leans on the cheap ones, and is hardly tested."
    elif len(model.targets) > 1 or model.samples.curves:
        yield from _wild_runs(model)
        yield from _poor_outputs(model)
    else:
        yield from list(_wild_runs(model)) or _poor_fit(model)
    if model.diagnostics.cheap_weight == 0:
        yield "The cheap runs did not help to predict the high-fidelity ones, so the model does without them."
    yield from _bad_runs(model)
    yield from look_alike_labels(model.samples.levels, model.names)
    yield from _lone_labels(model)
    yield from _thin_design(model)


def speaks_only_near_runs(model: Model) -> bool:
    """Whether the design is so thin that held-out runs test only a part of the box."""
    spots = model.predictor.blind_spots
    is_flat_by_design = len(model.space.ties) or model.space.conditions
    return spots is not None and bool(spots.thin or (model.diagnostics.clustered and not is_flat_by_design))


def _wild_runs(model: Model) -> Iterator[str]:
    """Warnings of wild values, which the paper's methods do not screen out: they take every run as it stands."""
    for fit in model.fits:
        is_unscreened = fit.diagnostics.verdicts is None and fit.samples.y.ndim == 1
        if is_unscreened and len(rows := np.flatnonzero(wild_values(fit.samples.y))):
            yield (
                f"{fit.samples.target} is {fit.samples.y[rows[0]]:g} in {places(fit.samples, rows)}, far beyond the "
                "other runs, and that spoils the fit. Remove any run that failed, or use the default method."
            )


def _poor_fit(
    model: Model,
    most_checked: int = 1000,  # runs, where the error has to be taken from the training runs
) -> Iterator[str]:
    found, target = model.diagnostics, model.samples.target
    if found.q2 is None:
        good = model.samples[is_inlier(model)]
        some = good[:: 1 + len(good) // most_checked]
        size = abs(some.y).max()  # dividing by it keeps the squares in range
        share = np.sqrt(np.mean(((model.predictor.mean(some.x) - some.y) / size) ** 2)) / np.std(some.y / size)
    else:
        share = np.sqrt(1 - found.q2)
    if share >= POOR_FIT:
        subject = "One coordinate does" if model.active == 1 else f"{model.active} coordinates do"
        is_useless = bool(1 - share**2 < min(VERDICTS))
        nothing = "The fit has learned nothing: it is little or no better than the mean. " * is_useless
        yield (
            f"{nothing}{subject} not describe {target} well: the error is {share:.0%} of its standard deviation. "
            + _likely_cause(model)
        )


def _likely_cause(model: Model) -> str:
    found = model.diagnostics.findings
    if found is not None and (found.has_jump or found.limits.apply.all()):
        return "Most of that is at the edge between its two regimes, which more runs there would place better."
    if found is not None and (found.noise_varies or found.repeat_deviation or model.samples.noise is not None):
        return "Much of that is noise in the runs, and the model of their mean is better than it seems."
    return "The output may be noisy or rough, or need more runs or a smaller box."


def _poor_outputs(model: Model) -> Iterator[str]:
    q2 = model.diagnostics.q2
    if q2 is None:
        for j in range(len(model.targets)):
            yield from _poor_fit(model[j]) if np.ptp(model[j].samples.y) else ()
        return
    if (whole := model.diagnostics.whole_q2) is not None:
        if 1 - whole >= POOR_FIT**2:
            yield f"The model does not describe the field well: its Q² is {whole:.2f}. {ADVICE}"
        return
    q2 = np.atleast_1d(q2)
    if poor := [f"{model.targets[j]} (Q² {q2[j]:.2f})" for j in np.argsort(q2).tolist() if 1 - q2[j] >= POOR_FIT**2]:
        which = f"{len(poor)} of {len(q2)} outputs" if len(q2) > 1 else f"the {model.samples.curves[0].kind}"
        yield f"The model does not describe {which} well: {listing(poor, 6)}. {ADVICE}"


def _bad_runs(model: Model) -> Iterator[str]:
    verdicts = model.diagnostics.verdicts
    if verdicts is None:
        return
    advice = "If all are right, use JointNLL(robust=False) or --no-robust."
    if len(rows := np.flatnonzero(verdicts == BAD_RUN)):
        fits = [one for one in model.fits if not is_inlier(one).all()]
        target = "the field" if model.is_field else listing([one.targets[0] for one in fits], 6)
        doubt = ", and unless they are failure codes, the intervals near them allow that they are true"
        yield (
            f"Discounted as outliers, since {target} there is far from what the others predict: "
            f"{places(model.samples, rows)}. They may have diverged or failed. The prediction does without them"
            f"{doubt * all(one.samples.y.ndim == 1 for one in fits)}. {advice}"
        )
    if len(rows := np.flatnonzero(verdicts == BAD_GRADIENT)):
        where = places(model.samples, rows)
        yield f"Discounted the gradient, which is far from what the others predict, in {where}. {advice}"


def _lone_labels(model: Model) -> Iterator[str]:
    samples = model.samples
    if model.diagnostics.verdicts is None or not is_alone_at_a_level(samples.x, samples.levels).any():
        return
    labels = labelled(samples.x, samples.levels)
    lone = [
        f"{model.names[j]} = {labels[row, j]}"
        for j in np.flatnonzero(model.space.categorical)
        for _, row, count in zip(*np.unique(samples.x[:, j], return_index=True, return_counts=True), strict=True)
        if count == 1
    ]
    yield (
        f"Only one run has {listing(lone)}. No other can test the model there, so Q² leaves that run out. "
        "Add a run with the same label."
    )


def _thin_design(model: Model) -> Iterator[str]:
    names = np.array(model.names)
    n = len(names)
    spots = model.predictor.blind_spots
    if len(model.space.ties):
        ties = "; ".join(ties_in_words(model.space.ties, model.space.totals, model.names))
        yield f"The inputs are tied: {ties}. The runs show nothing off that, and every design from this model keeps it."
    if spots is None:
        return
    wide, single = "The intervals are wide there, and suggest adds the missing runs.", spots.forms[0].diagonal() > 0
    if single[:n].any():
        yield f"Constant in every run: {listing(names[single[:n]])}. The model cannot show what a change would do."
    if single[n:].any():
        yield (
            f"Only two levels of {listing(names[single[n:]])} were run, which cannot show curvature between them. "
            f"{wide}"
        )
    if (mixed := (np.abs(spots.forms[2, n:]) > INVOLVED).any(axis=1)).any():
        yield f"The runs cannot tell apart the curvature in {listing(names[mixed].tolist())}. {wide}"
    always_applies = model.space.applies(model.samples.x).all(axis=0)
    if (apart := spots.apart * np.outer(always_applies, always_applies)).any():
        pairs = listing([f"{names[i]} with {names[j]}" for i, j in np.argwhere(apart)], 6)
        yield f"These inputs were never varied together, so their interactions are unknown: {pairs}. {wide}"
    if speaks_only_near_runs(model) and not spots.thin:
        yield (
            "The runs cluster, as an optimiser's history does. Neighbours were held out together, but the error holds "
            "only near the runs. Elsewhere, go by the intervals."
        )
