"""A search for a jump or a kink: the quadric across which a step and a hinge explain most of what kriging cannot."""

from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jnll.gp.edges.kriging import Fit, Kriging
from jnll.numerics.arrays import TINY, Array, Scalar, repeat, take, xp
from jnll.numerics.loops import Loops

INTERACTING = 4  # of the most relevant inputs, whose products the quadric has
CURVED = 0.3  # the size of its squares and products, beside its linear terms
QUANTILES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])  # at which the output and single inputs are cut for a start
CUT_INPUTS = 3
STEPS = 120
LEARNING_RATE = 0.08
SHARPNESS = (4.0, 60.0)  # of the step, from first to last, over the quadric's standard deviation
PENALTY = 0.5  # on its squared coefficients, in units of log likelihood
FLIPS = 4  # of runs that the quadric puts on the wrong side
FLIP_COST = 5.0  # in log likelihood
FEWEST = 3  # runs on a side
RIDGE = 1e-9


class Split(NamedTuple):
    sides: Array  # (rows,) 1 for a run on the side that has fewer
    evidence: Array  # the gain in log likelihood
    residuals: Array  # (rows,) of kriging with the step and the hinge, each run left out in turn


def likeliest_split(w: Array, y: Array, kriging: Kriging, suspects: Array, loops: Loops) -> Split:
    """From weighted inputs `(rows, n)`. Runs that have looked like outliers are one guess at the second regime."""
    terms = _terms(w, kriging.is_counted)
    smooth = fit = kriging.likeliest(y)
    coefficients = _starts(terms, w, y, smooth, suspects)

    # Without the edge, kriging makes itself rough. Once that is taken out, a smoother one sees the edge more clearly.
    for _ in range(2):
        coefficients, level = loops.call(_sharpened, coefficients, terms, y, fit)
        sides = 1.0 * (level > 0)
        fit = kriging.likeliest(y - _effect(sides, level, y, fit))
    sides = _mended(sides, level, y, fit)
    rest = y - _effect(sides, level, y, fit)
    fit = kriging.likeliest(rest)

    share = kriging.is_counted @ sides / kriging.is_counted.sum()
    sides = kriging.is_counted * xp.where(share > 1 / 2, 1 - sides, sides)
    evidence = xp.where(sides.sum() >= FEWEST, fit.log_likelihood - smooth.log_likelihood, 0)
    return Split(sides, evidence, fit.left_out_residuals(rest))


def term_count(inputs: Array) -> Array:
    interacting = xp.minimum(inputs, INTERACTING)
    return 1 + 2 * inputs + interacting * (interacting - 1) / 2


def _terms(w: Array, is_counted: Array) -> Array:
    """`(rows, terms)` of the quadric. The first is the constant."""
    sizes = xp.sqrt(is_counted @ w**2 / is_counted.sum())
    standard = w / (sizes + TINY**0.5)
    softened = xp.sqrt(sizes / sizes.max())  # a jump may lie along an input that otherwise does little
    strongest = take((standard * xp.sqrt(softened)).T, xp.argsort(-sizes)[:INTERACTING])
    products = [one * other for one, other in combinations(strongest, 2)]
    curved = xp.column_stack([softened * (standard**2 - 1), *products])
    return xp.column_stack([xp.ones_like(is_counted), softened * standard, CURVED * curved])


def _starts(terms: Array, w: Array, y: Array, fit: Fit, suspects: Array) -> Array:
    """`(starts, terms)`: the quadrics nearest to some guesses at the sides."""
    is_counted = fit.is_counted
    residuals = fit.left_out_residuals(y)
    counted_terms = terms * is_counted[:, None]
    regression = xp.linalg.solve(counted_terms.T @ counted_terms + np.eye(terms.shape[1]), counted_terms.T)
    off_plane = y - terms[:, : 1 + w.shape[1]] @ (regression @ y)[: 1 + w.shape[1]]
    inputs = take(w.T, xp.argsort(-(is_counted @ w**2))[:CUT_INPUTS])

    guesses = [suspects > 0, residuals > 0]
    for values in (y, off_plane, *inputs):
        cuts = xp.nanquantile(xp.where(is_counted > 0, values, np.nan), QUANTILES)
        guesses += list(values > cuts[:, None])
    labels = xp.stack(guesses) * is_counted
    share = xp.clip(labels.sum(axis=1, keepdims=True) / is_counted.sum(), 1 / len(y), 1 - 1 / len(y))
    coefficients = (labels - share) @ regression.T

    # Each is shifted to put as many runs on its far side as the guess has.
    levels = xp.sort(xp.where(is_counted > 0, -coefficients @ terms.T, np.inf), axis=1)
    shifts = xp.take_along_axis(levels, (share * is_counted.sum()).astype(int), axis=1)
    return coefficients + shifts * (np.arange(terms.shape[1]) == 0) + RIDGE * (np.arange(terms.shape[1]) == 1)


@jax.jit
def _sharpened(starts: Array, terms: Array, y: Array, fit: Fit) -> tuple[Array, Array]:
    """All quadrics after a descent in which the step grows sharp, and the best one's values at the runs."""
    count = fit.is_counted.sum()

    def normalised(coefficients: Array) -> Array:
        level = terms @ coefficients
        deviation = jnp.std(level, where=fit.is_counted > 0)
        return coefficients / (deviation + RIDGE)

    def loss(coefficients: Array, sharpness: Array, has_step: Scalar) -> Array:
        coefficients = normalised(coefficients)
        level = terms @ coefficients
        rest = y - _effect(jax.nn.sigmoid(sharpness * level), level, y, fit, has_step)
        return count / 2 * jnp.log(rest @ fit.times(rest) + RIDGE) + PENALTY * jnp.sum(coefficients[1:] ** 2)

    def descend(start: Array, has_step: Array) -> tuple[Array, Array]:
        optimiser = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, STEPS))

        def step(state: tuple[Array, optax.OptState], sharpness: Array) -> tuple[tuple[Array, optax.OptState], None]:
            coefficients, memory = state
            updates, memory = optimiser.update(jax.grad(loss)(coefficients, sharpness, has_step), memory)
            return (coefficients + jnp.asarray(updates), memory), None

        start = normalised(start)
        end = jax.lax.scan(step, (start, optimiser.init(start)), np.geomspace(*SHARPNESS, STEPS))[0][0]
        return normalised(end), loss(end, jnp.asarray(1 / RIDGE), has_step)

    # A step would let a kink's quadric settle for a near miss, so every other descent goes without one.
    ends, losses = jax.vmap(descend)(starts, 1.0 * (np.arange(len(starts)) % 2 == 0))
    return ends, terms @ ends[jnp.nanargmin(losses)]


def _coefficients(sides: Array, level: Array, y: Array, fit: Fit, has_step: Scalar = 1.0) -> Array:
    """Of the step and the hinge, by generalised least squares."""
    columns = xp.stack([has_step * sides, sides * level])
    weighted = fit.times(columns)
    (a, b), (_, c) = weighted @ columns.T + RIDGE * np.eye(2)
    of_step, of_hinge = weighted @ y
    determinant = a * c * (1 + RIDGE) - b**2
    return xp.stack([c * of_step - b * of_hinge, a * of_hinge - b * of_step]) / determinant


def _effect(sides: Array, level: Array, y: Array, fit: Fit, has_step: Scalar = 1.0) -> Array:
    step, hinge = _coefficients(sides, level, y, fit, has_step)
    return sides * (step + hinge * level)


def _mended(sides: Array, level: Array, y: Array, fit: Fit) -> Array:
    """With the run moved across that is explained best on the other side, a few times over, if that is much better."""

    def flip(_: Array, sides: Array) -> Array:
        step, hinge = _coefficients(sides, level, y, fit)
        rest = y - sides * (step + hinge * level)
        weighted = fit.times(rest)
        change = (1 - 2 * sides) * (step + hinge * level)
        share_gained = (2 * change * weighted - change**2 * fit.diagonal) / (rest @ weighted + TINY)
        gain = -fit.is_counted.sum() / 2 * xp.log(xp.maximum(1 - share_gained, RIDGE))
        gain = fit.is_counted * gain - FLIP_COST * (1 + xp.abs(level))
        return xp.where((gain == gain.max()) & (gain > 0), 1 - sides, sides)

    return repeat(FLIPS * len(fit.precision), flip, sides, reads=(level, y, fit))
