"""`calibrate`: draws of the inputs, given a measurement."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.stats import chi2

from jnll.data.arrays import Numbers, listing
from jnll.data.space import Fixed
from jnll.data.uncertain import Uncertain
from jnll.errors import require_count, warn
from jnll.model.model import Model
from jnll.numerics.arrays import on_host
from jnll.numerics.tempering import LogLikelihood, moved, tempered
from jnll.progress import counts_points
from jnll.studies.calibration.evidence import Evidence, evidence_of
from jnll.studies.calibration.experiments import Observed, experiments_of, measured_names, noise_by_name
from jnll.studies.calibration.likelihood import Likelihood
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
            Where it is not given, it is inferred.
        prior: the distributions of some inputs. The others are spread evenly over the model's bounds.
        fixed: maps names or indices of inputs to the values that they are known to have.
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
    given = noise_by_name(model, measured_names(experiments), noise)
    inputs = Prior.of(model, experiments, fixed, prior)
    if not model.predictor.knows_its_error:
        warn("This model has no intervals, so its own error is left out and the draws may lie too close together.")

    references = _scouted(inputs, evidence_of(model, experiments, given, inputs.unit_settings, None), rng)
    evidence = evidence_of(model, experiments, given, inputs.unit_settings, references[0])
    evidence = [one if discrepancy else replace(one, kernels=one.kernels[:0]) for one in evidence]
    likelihood = Likelihood.of(model, evidence, references, seed)

    cube, values = _converged(model, inputs, likelihood, rng)
    x, sizes = inputs.split(cube)
    noises, gaps, _ = np.median(likelihood.unpacked(sizes), axis=2).T.tolist()
    _warn_of_misfit(evidence, gaps, float(np.nanmin(likelihood.terms(x, sizes)[0])), inputs.dimension)

    batches = [cube]
    while len(batches) * len(cube) < count:
        cube, values = moved(rng, _on_cube(likelihood, inputs), cube, values, power=1.0)
        batches.append(cube)
    draws = space.shown(inputs.split(rng.permutation(np.vstack(batches))[:count])[0][:, 0]).view(Calibration)
    draws.names, draws.experiments = model.names, experiments
    draws.noise = {one.name: own for one, own in zip(evidence, noises, strict=True)}
    draws.discrepancy = {one.name: own for one, own in zip(evidence, gaps, strict=True) if own}
    return draws


def _on_cube(likelihood: Likelihood, inputs: Prior) -> LogLikelihood:
    """The log likelihood as a function of the unit cube, in which the sampler works."""
    return lambda cube: likelihood(*inputs.split(cube))


def _scouted(
    inputs: Prior,
    evidence: Sequence[Evidence],
    rng: np.random.Generator,
    particles: int = 256,
    moves: int = 3,  # at most, at each stage of tempering
    references: int = 4,  # points that fit, at which the model's error is found
) -> np.ndarray:
    """A few points that fit, the best first. An unknown noise stands in for the model's error there."""
    count = sum(len(one.measured) for one in evidence)
    rough = Likelihood([replace(one, noise=None) for one in evidence], np.zeros((count, count)), {})
    cube, values, _ = tempered(rng, _on_cube(rough, inputs), inputs.particles(particles, rough.sizes, rng), moves)
    return inputs.split(cube[[values.argmax(), *rng.choice(len(cube), references - 1)]])[0]


def _converged(
    model: Model,
    inputs: Prior,
    likelihood: Likelihood,
    rng: np.random.Generator,
    agreement: float = 0.4,  # between the two runs' means, and their deviations, in standard deviations
    no_spread: float = 1e-12,  # of an input that is fixed
) -> tuple[np.ndarray, np.ndarray]:
    """The particles of two independent runs, and their log likelihoods. It warns if no effort makes them agree."""
    size = PARTICLES[len(likelihood.model_error) <= inputs.dimension]
    for moves in MOVES:
        starts = (inputs.particles(size, likelihood.sizes, rng) for _ in range(2))
        runs = [tempered(rng, _on_cube(likelihood, inputs), start, moves) for start in starts]
        pair, values, have_ended = zip(*runs, strict=True)
        one, other = (model.space.unit(inputs.split(cube)[0][:, 0]) for cube in pair)
        gaps = np.maximum(abs(one.mean(axis=0) - other.mean(axis=0)), abs(one.std(axis=0) - other.std(axis=0)))
        gaps /= np.sqrt((one.var(axis=0) + other.var(axis=0)) / 2) + no_spread
        if all(have_ended) and gaps.max() < agreement:
            break
    else:
        message = f"The sampler has not converged: two runs disagree most on {model.names[gaps.argmax()]}."
        warn(f"{message} Fix some inputs, or allow more noise.")
    return np.vstack(pair), np.concatenate(values)


def _warn_of_misfit(
    evidence: Sequence[Evidence],
    gaps: list[float],
    least_misfit: float,
    unknowns: int,
    unlikely: float = 1e-3,  # the chance of a misfit from which the measurement counts as unexplained
    large: float = 0.5,  # of an output's spread: such a discrepancy leaves it unexplained too
) -> None:
    count, opening = sum(len(one.measured) for one in evidence), "No input within the bounds explains the measurement"
    if not least_misfit <= chi2.isf(unlikely, count):
        distance = (least_misfit / count) ** 0.5
        warn(f"{opening}: the best is off by {distance:.3g} standard deviations. The draws only come nearest to it.")
    elif names := [one.name for one, gap in zip(evidence, gaps, strict=True) if gap > large * one.spread]:
        warn(f"{opening}: {listing(names)} differs from it about as much as the runs differ from each other.")
    if count <= unknowns and (names := [one.name for one in evidence if one.noise is None]):
        warn(f"So few numbers cannot show the noise of {listing(names)}, so the draws allow for any. Give it as noise.")
