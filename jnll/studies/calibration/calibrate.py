"""`calibrate`: draws of the inputs, given a measurement."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.stats import chi2

from jnll.data.arrays import Numbers, listing
from jnll.data.space import Fixed
from jnll.data.uncertain import Uncertain
from jnll.errors import InputError, require_count, warn
from jnll.expressions.limits import GivenLimits
from jnll.model.model import Model
from jnll.numerics.arrays import on_host
from jnll.numerics.tempering import LogLikelihood, moved, tempered
from jnll.progress import counts_points
from jnll.studies.calibration.checks import beyond_the_runs, misfits
from jnll.studies.calibration.evidence import Evidence, evidence_of
from jnll.studies.calibration.experiments import Observed, experiments_of
from jnll.studies.calibration.likelihood import Likelihood
from jnll.studies.calibration.noise import StatedNoise
from jnll.studies.calibration.prior import Prior
from jnll.studies.calibration.result import Calibration
from jnll.studies.domain import space_of

PARTICLES = (256, 1024)  # in each of two runs of the sampler: the more, if a curve does not make them costly
MOVES = (12, 48)  # at most, at each stage of tempering: the more, if the two runs disagree


@counts_points("Calibrating")
def calibrate(
    model: Model,
    observed: Observed,
    noise: Numbers = None,
    *,
    prior: Uncertain | None = None,
    fixed: Fixed = None,
    subject_to: GivenLimits = None,
    discrepancy: bool = True,
    count: int = 4000,
    seed: int = 0,
) -> Calibration:
    """`(count, n)` draws of the inputs, given measured outputs. Print them for a summary.

    The likelihood is normal, with the noise and the model's own error. There is a warning if two independent runs of
    the sampler disagree, or if no input explains the measurement.

    Args:
        observed: one experiment, as a number, as `(m,)` with NaN where not measured, or as `{name: value}`. A curve is
            `Curves` on any places, or two columns. For several experiments, give a list of dictionaries, or a table
            with a row for each. Any inputs among the names are their known settings.
        noise: the standard deviation of a measured value, in the outputs' units: one for all, `(m,)`, or by name.
            By name it may be one for each point or experiment, or their covariance matrix. A matrix `(m, m)` is that
            among the outputs. Where it is not given, it is inferred.
        prior: the distributions of some inputs. The others are spread evenly over the model's bounds.
        fixed: maps names or indices of inputs to the values that they are known to have.
        subject_to: constraints that the inputs are known to meet, as for `jnll.minimize`.
        discrepancy: allow that simulation and reality differ by a smooth function of the axis and the settings.

    >>> import jnll
    >>> ramp = jnll.problems.Problem(lambda x: x[0] + x[1], [0, 0], [1, 1]).sample(20)
    >>> model = jnll.fit(ramp, method=jnll.ActiveSubspace(), validation=ramp, bounds=(0, 1))
    >>> calibrate(model, 1.2, noise=0.01, fixed={"x1": 0.5}).mean(axis=0).round(2)
    array([0.5, 0.7])
    """
    space, model = space_of(model), on_host(model)
    require_count("count", count, most=200_000)
    require_count("seed", seed, least=0)
    experiments, rng = experiments_of(model, observed), np.random.default_rng(seed)
    stated, experiments = StatedNoise.of(model, experiments, noise), [one for one in experiments if one.measured]
    inputs = Prior.of(model, experiments, fixed, prior, subject_to)
    if not model.predictor.knows_its_error:
        warn("This model has no intervals, so its own error is left out and the draws may lie too close together.")

    references = _scouted(inputs, evidence_of(model, experiments, stated, inputs.unit_settings, None))
    evidence = evidence_of(model, experiments, stated, inputs.unit_settings, references[0])
    evidence = [one if discrepancy else replace(one, kernels=one.kernels[:0]) for one in evidence]
    likelihood = Likelihood.of(model, evidence, stated, references)

    cube, values, disagreement = _converged(model, inputs, likelihood, rng)
    x, sizes = inputs.split(cube)
    if inputs.excess(x).any():
        texts = " together with ".join(dict.fromkeys(repr(limit.text) for limit in inputs.region.limits))
        raise InputError(f"No inputs that the prior allows were found to meet {texts}.")
    names = [one.name for one in evidence]
    noises, gaps, _ = np.median(likelihood.unpacked(sizes), axis=2).T.tolist()
    least_misfit = float(np.nanmin(likelihood.terms(x, sizes)[0]))

    batches = [cube]
    while len(batches) * len(cube) < count:
        cube, values = moved(rng, _on_cube(likelihood, inputs), cube, values, power=1.0)
        batches.append(cube)
    draws = space.shown(inputs.split(rng.permutation(np.vstack(batches))[:count])[0][:, 0]).view(Calibration)
    draws.names, draws.experiments, draws.noise = model.names, experiments, dict(zip(names, noises, strict=True))
    draws.discrepancy = {name: own for name, own in zip(names, gaps, strict=True) if own}
    draws.misfits = misfits(model, experiments, x[:: len(x) // 64], stated, draws.noise)
    cautions = *_cautions(evidence, gaps, least_misfit, inputs.dimension), beyond_the_runs(model, x[:, 0])
    draws.warnings = tuple(filter(None, (disagreement, *cautions)))
    for message in draws.warnings:
        warn(message)
    return draws


def _on_cube(likelihood: Likelihood, inputs: Prior, penalty: float = 1e18) -> LogLikelihood:
    """The log likelihood as a function of the unit cube, in which the sampler works.

    A point that breaks a constraint loses in proportion, so that tempering finds even a small feasible set.
    """

    def log_likelihood(cube: np.ndarray) -> np.ndarray:
        x, sizes = inputs.split(cube)
        return likelihood(x, sizes) - penalty * inputs.excess(x)

    return log_likelihood


def _scouted(
    inputs: Prior,
    evidence: Sequence[Evidence],
    particles: int = 256,
    moves: int = 3,  # at most, at each stage of tempering
    references: int = 16,  # points that fit, over which the model's error is averaged
) -> np.ndarray:
    """Some points that fit, the best first. An unknown noise stands in for the model's error there.

    They go into the likelihood, so they do not depend on the seed: every seed must sample the same posterior.
    """
    count, rng = sum(len(one.measured) for one in evidence), np.random.default_rng(0)
    nothing = np.zeros((count, count))
    rough = Likelihood([replace(one, noise=None) for one in evidence], nothing, {}, nothing)
    cube, values, _ = tempered(rng, _on_cube(rough, inputs), inputs.particles(particles, rough.sizes, rng), moves)
    return inputs.split(cube[[values.argmax(), *rng.choice(len(cube), references - 1)]])[0]


def _converged(
    model: Model,
    inputs: Prior,
    likelihood: Likelihood,
    rng: np.random.Generator,
    agreement: float = 0.4,  # between the two runs' means, and their deviations, in standard deviations
    no_spread: float = 1e-12,  # of an input that is fixed
) -> tuple[np.ndarray, np.ndarray, str | None]:
    """The particles of two independent runs, their log likelihoods, and a warning if no effort makes them agree."""
    size = PARTICLES[len(likelihood.model_error) <= inputs.dimension]
    for moves in MOVES:
        starts = (inputs.particles(size, likelihood.sizes, rng) for _ in range(2))
        runs = [tempered(rng, _on_cube(likelihood, inputs), start, moves) for start in starts]
        pair, values, have_ended = zip(*runs, strict=True)
        one, other = (model.space.unit(inputs.split(cube)[0][:, 0]) for cube in pair)
        gaps = np.maximum(abs(one.mean(axis=0) - other.mean(axis=0)), abs(one.std(axis=0) - other.std(axis=0)))
        gaps /= np.sqrt((one.var(axis=0) + other.var(axis=0)) / 2) + no_spread
        if all(have_ended) and gaps.max() < agreement:
            return np.vstack(pair), np.concatenate(values), None
    message = f"The sampler has not converged: two runs disagree most on {model.names[gaps.argmax()]}."
    return np.vstack(pair), np.concatenate(values), f"{message} Fix some inputs, or allow more noise."


def _cautions(
    evidence: Sequence[Evidence],
    gaps: list[float],
    least_misfit: float,
    unknowns: int,
    unlikely: float = 1e-3,  # the chance of a misfit from which the measurement counts as unexplained
    large: float = 0.5,  # of an output's spread: such a discrepancy leaves it unexplained too
) -> Iterator[str]:
    count, opening = sum(len(one.measured) for one in evidence), "No input within the bounds explains the measurement"
    if not least_misfit <= chi2.isf(unlikely, count):
        distance = (least_misfit / count) ** 0.5
        yield f"{opening}: the best is off by {distance:.3g} standard deviations. The draws only come nearest to it."
    elif names := [one.name for one, gap in zip(evidence, gaps, strict=True) if gap > large * one.spread]:
        yield f"{opening}: {listing(names)} differs from it about as much as the runs differ from each other."
    if count <= unknowns and (names := [one.name for one in evidence if one.noise is None]):
        yield f"So few numbers cannot show the noise of {listing(names)}, so the draws allow for any. Give it as noise."
