"""`failure_probability`: will it fail?"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.optimize
from scipy.stats import t as student_t

from jnll.data.arrays import Numbers, listing
from jnll.data.samples import places
from jnll.data.space import seeds_from
from jnll.data.uncertain import Uncertain
from jnll.errors import InputError, require_count, require_level, warn
from jnll.expressions.limits import GivenFailure
from jnll.model.model import Model
from jnll.numerics.arrays import TINY
from jnll.progress import counts_points
from jnll.studies.domain import space_of
from jnll.studies.suspects import ADVICE
from jnll.studies.uncertainty.failure import Failure
from jnll.studies.uncertainty.rare_events import Mixture, Severity
from jnll.studies.uncertainty.scatter import DRAWN_POINTS, DRAWS, Scatter, is_far_outside, warn_of_strays
from jnll.studies.uncertainty.unseen import Unseen

REPLICATES = 8  # of the weighted sample, whose scatter gives the sampling error
SAMPLES = (1024, 8192)  # in each: the second only if the first leaves a sampling error that matters
SAMPLING_SHARE = 0.1  # of the distance between the quartiles that the model's error gives
QUARTILES = [1 / 4, 3 / 4]
FEWEST_FAILING = 10  # samples, for their weights to give the probability


@dataclass(frozen=True)
class Risk:
    """The chance of failure.

    Attributes:
        probability: by the model's prediction, but within the middle half of what the model's error allows. If the
            prediction never fails, it is the mean over that error, or if nothing fails, only a bound.
        interval: `(lower, upper)`, for the sampling error, the model's, and any failure beyond the runs.
        design_point: `(n,)` the likeliest failing inputs, in the order of `model.names`; or None if none was found.
        sampling_error: the standard error of `probability` from sampling alone.
        warnings: the text of each warning that was given.
        is_bound: whether no sample failed, so that `probability` is no estimate, and the truth lies somewhere below it.
    """

    probability: float
    interval: tuple[float, float]
    design_point: np.ndarray | None
    sampling_error: float
    warnings: tuple[str, ...] = ()
    is_bound: bool = False

    def __repr__(self) -> str:
        if self.is_bound:
            return f"Risk(probability below {self.interval[1]:.2g})"
        return f"Risk(probability={self.probability:.3g}, interval=({self.interval[0]:.3g}, {self.interval[1]:.3g}))"


@counts_points("Failure probability")
def failure_probability(
    model: Model, failure: GivenFailure, inputs: Uncertain | Numbers, *, level: float = 0.9, seed: int = 0
) -> Risk:
    """The chance of a failure, down to 1e-7 and below: its `probability`, `interval` and `design_point`.

    It is that of the noise-free output. There is a warning if the runs cannot settle it, or do not reach the failures.

    Args:
        failure: a limit such as `"sag > 20"`, in the outputs' units. Join several by `and` and `or`, or give a list
            of which any one is enough.
        inputs: a distribution or a number for each of the model's inputs; or samples `(rows, n)` of them, such as the
            draws of `calibrate`. Those show no chance below one in their number.
        level: of the interval.

    >>> import jnll
    >>> inputs = jnll.Uncertain({"load": "normal(mean=3, std=0.3)", "strength": "normal(mean=5, std=0.4)"})
    >>> x = jnll.design(inputs, count=20)
    >>> model = jnll.fit(x, x[:, 0] - x[:, 1], names=inputs.names)
    >>> f"{failure_probability(model, 'y > 0', inputs).probability:.1e}"
    '3.2e-05'
    """
    require_level(level)
    require_count("seed", seed, least=0)
    if isinstance(inputs, Uncertain | Mapping):
        scatter = Scatter.of(model, inputs)  # type: ignore[arg-type]
        warn_of_strays(model, scatter)
        risk = _risk(Failure.of(model, failure, scatter), level, seed)
    else:
        risk = _among_samples(model, failure, inputs, level, seed)
    for message in risk.warnings:
        warn(message)
    return risk


def _among_samples(model: Model, given: GivenFailure, samples: Numbers, level: float, seed: int) -> Risk:
    """The share of the samples that fail. A fitted distribution would blur the thin ridges that calibrations give."""
    space, rng = space_of(model), np.random.default_rng(seed)
    if not len(x := np.atleast_2d(model.points(samples))):
        raise InputError("There are no input samples.")
    failure = Failure.of(model, given, Scatter.among(x))
    fails = failure.severity(x) >= 0
    plausible = rng.beta(fails.sum() + 1 / 2, np.sum(~fails) + 1 / 2, DRAWS)  # by Jeffreys' prior
    of_draws = np.zeros(DRAWS)
    if failure.parts and failure.knows_its_error:
        some = rng.permutation(len(x))[:DRAWN_POINTS]
        of_draws = np.mean(failure.drawn_severities(x[some], DRAWS, seed) >= 0, axis=1) - fails[some].mean()
    lower, upper = np.quantile(np.clip(plausible + of_draws, 0, 1), [(1 - level) / 2, (1 + level) / 2]).tolist()
    may_fail = bool(fails.any() or of_draws.any())
    probability = float(fails.mean() or of_draws.mean() or upper)
    interval = min(lower, probability) * bool(fails.any()), max(upper, probability)

    unit = space.unit(x)
    offsets = (unit - unit.mean(axis=0)) / (unit.std(axis=0) + TINY)
    design_point = space.shown(x[fails][np.linalg.norm(offsets[fails], axis=1).argmin()]) if fails.any() else None
    is_stray = is_far_outside(model, x[fails])
    cautions = _cautions(failure, interval, np.ones(fails.sum()), is_stray, not fails.any(), may_fail)
    return Risk(probability, interval, design_point, float(plausible.std()), tuple(cautions), is_bound=not may_fail)


def _risk(failure: Failure, level: float, seed: int) -> Risk:
    """By importance sampling about the failing points that subset simulation finds."""
    scatter, severity, frontier = failure.scatter, failure.standard_severity, failure.frontier(seed)
    mixture = Mixture.around(frontier.particles, seed)
    draw_seed, *seeds = seeds_from(seed, 1 + REPLICATES)

    # About a suspect run, the draws may fail where the prediction does not.
    disputed = failure.disputed_runs()
    runs = [failure.parts[name].samples.x[rows] for name, rows in disputed.items()]
    for_draws = mixture.also_around(scatter.inverse(np.vstack(runs))) if runs else mixture
    predicted, drawn = _under_draws(failure, for_draws, draw_seed)

    for count in SAMPLES:
        points, weights = map(np.array, zip(*(mixture.sample(count, own) for own in seeds), strict=True))
        fails = np.array([severity(u) >= 0 for u in points])
        estimates = _probabilities(weights, fails)
        probability = float(estimates.mean())
        sampling_error = float(estimates.std(ddof=1) / REPLICATES**0.5)
        if fails.sum() >= FEWEST_FAILING and sampling_error < SAMPLING_SHARE * np.ptp(np.quantile(drawn, QUARTILES)):
            break
    failing = np.vstack([points[fails], frontier.particles[severity(frontier.particles) >= 0]])
    if fails.sum() < FEWEST_FAILING:  # subset simulation has it only roughly, or has only a bound
        probability, sampling_error = frontier.probability, frontier.probability / 2

    # Their fewer points find only what the draws change.
    sampled = probability * bool(len(failing))
    plausible = drawn * (sampled / predicted) if predicted and sampled else sampled + drawn - predicted
    may_fail = len(failing) > 0 or plausible.mean() > probability
    if len(failing):
        probability = float(np.clip(probability, *np.quantile(plausible, QUARTILES)))
    elif may_fail:
        probability = float(plausible.mean())
    plausible += sampling_error * student_t.ppf(np.linspace(0, 1, 2 * DRAWS + 1)[1::2], REPLICATES - 1)
    if failure.parts and failure.knows_its_error:
        plausible += Unseen.of(failure, scatter).probabilities(DRAWS, seed)
    lower, upper = np.quantile(plausible.clip(0, 1), [(1 - level) / 2, (1 + level) / 2])
    interval = float(min(lower, probability)) * bool(len(failing)), float(max(upper, probability))

    design_point = None
    if len(failing):
        design_point = failure.model.space.shown(scatter(_design_point(severity, failing)[None])[0])
    is_stray = is_far_outside(failure.model, scatter(points[fails]))
    cautions = _cautions(failure, interval, weights[fails], is_stray, design_point is None, may_fail)
    for name, rows in disputed.items():
        where = places(failure.parts[name].samples, rows)
        cautions.append(f"The model does not follow {name} in {where}, which decides the failure there. {ADVICE}")
    return Risk(probability, interval, design_point, sampling_error, tuple(cautions), is_bound=not may_fail)


def _probabilities(weights: np.ndarray, fails: np.ndarray) -> np.ndarray:
    """Along the last axis. Where most points fail, it is the safe ones that are rare, and are counted."""
    failing, safe = np.mean(weights * fails, axis=-1), np.mean(weights * ~fails, axis=-1)
    return np.where(failing > safe, failing / (failing + safe), failing)


def _under_draws(failure: Failure, mixture: Mixture, seed: int) -> tuple[float, np.ndarray]:
    """The probability by a few points: under the prediction, and `(DRAWS,)` under each draw of the model."""
    if not (failure.parts and failure.knows_its_error):
        return 0.0, np.zeros(DRAWS)
    u, weights = mixture.sample(DRAWN_POINTS, seed)
    x = failure.scatter(u)
    predicted = float(_probabilities(weights, failure.severity(x) >= 0))
    return predicted, _probabilities(weights, failure.drawn_severities(x, DRAWS, seed) >= 0)


def _design_point(
    severity: Severity,
    failing: np.ndarray,
    step: float = 1e-4,  # of finite differences, in standard deviations of the inputs
) -> np.ndarray:
    """The failing point nearest to the origin, sought from the nearest that is known."""
    start = failing[np.linalg.norm(failing, axis=1).argmin()]
    if severity(0 * start[None])[0] >= 0:
        return 0 * start

    def gradient(u: np.ndarray) -> np.ndarray:
        ahead, behind = severity(u + step * np.vstack([np.eye(len(u)), -np.eye(len(u))])).reshape(2, -1)
        return (ahead - behind) / (2 * step)

    fails = {"type": "ineq", "fun": lambda u: severity(u[None]) - step**1.5, "jac": gradient}
    found = scipy.optimize.minimize(  # any further, and SLSQP would chase the predictions' rounding
        lambda u: (u @ u / 2, u), start, jac=True, constraints=fails, tol=step**1.5, options={"maxiter": 30}
    ).x
    is_better = np.isfinite(found).all() and severity(found[None])[0] >= 0 and found @ found < start @ start
    return found if is_better else start


def _cautions(
    failure: Failure,
    interval: tuple[float, float],
    weights: np.ndarray,
    is_stray: np.ndarray,
    is_bound: bool,
    may_fail: bool,
    unsettled: float = 10.0,  # the ratio of an interval's ends from which the runs cannot settle the answer
    straying: float = 0.25,  # the share of the failures that may lie far outside the model's bounds
) -> list[str]:
    lower, upper = interval
    found = []
    if not failure.knows_its_error:
        found.append("This model has no intervals, so the interval holds only the sampling error.")
    if is_bound:
        found.append(f"The prediction fails nowhere. The probability is only known to lie below {upper:.2g}.")
    if may_fail and upper > unsettled * lower:
        ends = f"from {lower:.2g} to" if lower else "up to"
        found.append(
            f"The runs cannot settle this: the probability may be anything {ends} {upper:.2g}. "
            "suggest with failure= chooses the runs that would."
        )
    if weights @ is_stray.any(axis=1) > straying * weights.sum():
        shares = weights @ is_stray
        names = listing([failure.model.names[j] for j in np.flatnonzero(shares >= shares.max() / 2)])
        found.append(f"Many failures lie far outside the model's bounds, in {names}. No run has tested it there.")
    return found
