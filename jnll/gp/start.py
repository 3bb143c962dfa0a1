"""Where the chains start, and which logarithms each expects."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jnll.gp.hyperparameters import Hyperparameters, Prior
from jnll.gp.priors import size_of, to_standard
from jnll.gp.quadric import Quadric
from jnll.gp.runs import MID_RANGE, Runs
from jnll.gp.sampler import State
from jnll.gp.warped_runs import WarpedRuns
from jnll.numerics import langevin
from jnll.numerics.arrays import Array, xp
from jnll.numerics.precision import rounded

SKEWED = 1.0  # a rate from which the runs alone call for a logarithm
CHANCE_SKEW = 4.0  # over the root of the rows: about 2.5 standard errors of that rate
PLAUSIBLE = 1.5  # how far the exact logarithm's rate may lie from what the runs' skew suggests
SATURATED = 4.0  # past this rate, the skew tells no more
MOST_LOPSIDED = 0.99  # how near to an end of [-1, 1] the middle of the runs may count as lying
CENTRAL_QUANTILES = np.linspace(0.3, 0.7, 5)  # whose mean is a steadier middle than the median
CLEAR_OF_ZERO = 1e-9  # in widths of its range, for a variable to have a logarithm


class Chains(NamedTuple):
    """How the chains differ."""

    expects_input_logs: np.ndarray
    expects_output_log: np.ndarray
    starts_narrow: np.ndarray  # with the quadric as nearly all there is


CHAINS = Chains(
    expects_input_logs=np.array([False, True, False, True]),
    expects_output_log=np.array([False, True, True, True]),
    starts_narrow=np.array([True, False, False, True]),
)


def expected_rates(runs: Runs, zeros: Array) -> Array:
    """The rates `(chains, n + 1)` that the warps' priors centre on. `zeros` is where each variable's 0 lies."""
    of_skew = _rates_by_skew(runs)
    has_one_sign = xp.abs(zeros - MID_RANGE) > MID_RANGE + CLEAR_OF_ZERO
    of_logarithm = xp.arctanh(has_one_sign / xp.where(has_one_sign, 1 - 2 * zeros, 1))

    of_inputs = np.tile(CHAINS.expects_input_logs[:, None], runs.x.shape[1])
    is_expected = np.column_stack([of_inputs, CHAINS.expects_output_log])
    tolerance = xp.where(is_expected, PLAUSIBLE, SKEWED * (of_skew != 0))
    is_plausible = abs(of_logarithm - of_skew) < tolerance
    spans_decades = (
        (of_skew * of_logarithm > 0) & (xp.abs(of_logarithm) > xp.abs(of_skew)) & (xp.abs(of_skew) > SATURATED)
    )
    return rounded(xp.where(is_plausible | spans_decades, of_logarithm, of_skew))


def _rates_by_skew(runs: Runs) -> Array:
    """Those that take the middle of each variable to the middle of its range; or 0, if it is there but for chance."""
    variables = xp.where(runs.has_value[:, None] > 0, xp.column_stack([runs.x, runs.y]), np.nan)
    lowest = xp.nanmin(variables, axis=0)
    width = xp.nanmax(variables, axis=0) - lowest
    middle = (xp.nanquantile(variables, CENTRAL_QUANTILES, axis=0).mean(axis=0) - lowest) / xp.where(
        width > 0, width, 1
    )
    rates = -2 * xp.arctanh(xp.clip(2 * middle - 1, -MOST_LOPSIDED, MOST_LOPSIDED))
    is_clear = abs(rates) > xp.maximum(SKEWED, CHANCE_SKEW / xp.sqrt(runs.has_value.sum()))
    return rates * is_clear * (width > 0)


def first_state(key: Array, prior: Prior, runs: Runs, is_narrow: Array) -> State:
    """The centre of the prior, but for the kernel's directions: random ones, or those that the gradients show."""
    distributions = prior.distributions(runs)
    origin = jnp.zeros(size_of(distributions))
    centre = prior.at(origin, runs)
    position = to_standard(distributions, centre.replace(kernel=centre.kernel.scattered(key)))
    stiffness = jnp.ones(())

    warped = WarpedRuns.at(origin, prior, runs)
    if warped.gradients is not None:
        quadric = Quadric.fitted(warped.w, warped.gradients.values, warped.gradients.is_known)
        aligned = centre.replace(kernel=centre.kernel.aligned(quadric, runs.varies))
        narrowed = _narrowed(aligned, quadric.misalignment)
        informed = jnp.where(is_narrow, to_standard(distributions, narrowed), to_standard(distributions, aligned))
        has_gradients = warped.gradients.is_known.any()
        position = jnp.where(has_gradients, informed, position)
        stiffness = jnp.where(has_gradients & is_narrow, 1 / quadric.misalignment, stiffness)
    return State(langevin.init(position, stiffness), jnp.ones_like(runs.has_value), jnp.zeros(()))


def _narrowed(start: Hyperparameters, misalignment: Array) -> Hyperparameters:
    """With all but the quadric as small as what it leaves of the gradients."""
    return start.replace(
        kernel=start.kernel.narrowed(misalignment),
        noise=start.noise.narrowed(misalignment),
        warps=start.warps.narrowed(misalignment),
        gradient_error=start.gradient_error and start.gradient_error.narrowed(misalignment),
    )
