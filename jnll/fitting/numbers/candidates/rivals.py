"""Models of another kind than the warped process: that process, blended with learned maps."""

from jnll.fitting.numbers import maps
from jnll.fitting.numbers.blend import Ensemble
from jnll.fitting.numbers.candidates.base import Fit
from jnll.fitting.numbers.context import Context
from jnll.fitting.numbers.record import held_out_mean_square
from jnll.nll import additive

ALIGNED = 1e-3  # the mean squared sine between gradients and level sets' normals, below which a coordinate is tried
NETWORK_FLOOR = 3e-3  # a held-out error, in standard deviations, that networks seldom get below


def additive_coordinate(context: Context, fits: list[Fit]) -> Fit | None:
    """For a product, or any function of a sum. It is tried if the gradients line up with such a coordinate."""
    if not (context.is_testable and maps.suits_additive_coordinate(context.task)):
        return None
    assumptions = fits[0].process.assumptions
    w, grad, is_whole = maps.whole_gradients(context, assumptions)
    if is_whole.mean() <= 1 / 2:
        return None
    is_aligned = additive.aligned(w, grad, is_whole, additive.degree_for(*w.shape)).misalignment < ALIGNED
    if not is_aligned:
        return None
    return _blended(context, fits[0], maps.additive_coordinates(context, assumptions))


def networks(context: Context, fits: list[Fit]) -> Fit | None:
    """For many values or gradients, unless some candidate is nearly exact already."""
    if not (context.is_testable and maps.suits_networks(context.task)) or _least_error(context, fits) <= NETWORK_FLOOR:
        return None
    return _blended(context, fits[0], maps.networks(context, fits[0].process.assumptions))


def _blended(context: Context, best: Fit, ensemble: Ensemble) -> Fit:
    blend, held_out = maps.blended(context, best.predictor, best.held_out, best.is_seen, ensemble)
    return best._replace(predictor=blend, held_out=held_out) if blend.weight > 0 else best


def _least_error(context: Context, fits: list[Fit]) -> float:
    """The lowest root mean square held-out residual of any of them, at the runs that the best process has seen."""
    return min(float(held_out_mean_square(context, fit.held_out.prediction, fits[0].is_seen)) for fit in fits) ** 0.5
