"""From an attempt to its predictor. It has every part that any attempt could need, until it is pruned."""

import numpy as np

from jnll.gp.ensemble import ActiveCoordinate, ProcessEnsemble, Unwarp
from jnll.gp.posterior import Posterior
from jnll.gp.regimes import MOST_REGIMES
from jnll.gp.warps import Warp
from jnll.methods.default.attempt import Attempt
from jnll.methods.default.context import Context
from jnll.model.chart import Chart
from jnll.model.maps import Chain, Linear
from jnll.model.mixture import Batch, Mixture
from jnll.model.predictor import Predictor
from jnll.model.wrapped import Wrapped
from jnll.numerics.arrays import Array, take, xp
from jnll.numerics.precision import Precise


def predictor_of(context: Context, found: Attempt) -> Predictor:
    ensemble = ensemble_of(context, found)

    def of_regime(side: Array) -> ProcessEnsemble:
        posterior = ensemble.head.posterior
        return ensemble.replace(
            head=ensemble.head.replace(posterior=posterior.replace(high=posterior.high.predicting(side)))
        )

    regimes = Batch(context.task.loops.each(of_regime, np.arange(MOST_REGIMES, dtype=np.float32)))
    return Wrapped(ensemble.chart, Mixture(ensemble.chart, (regimes,), found.switch), found.assumptions.circle)


def ensemble_of(context: Context, found: Attempt) -> ProcessEnsemble:
    """Of the first regime."""
    task, posterior = context.task, found.posterior
    return ProcessEnsemble(
        chart=Chart(task.scaling, Chain(likeliest_map(posterior, task.x.shape[1]))),
        head=ActiveCoordinate(context.table.indicators, Precise.of(posterior)),
        unwarp=Unwarp(posterior.warp, *found.output_range),
        calibration=found.scales.of_intervals,
        unseen=task.blind_spots,
        stated=found.stated,
    )


def likeliest_map(posterior: Posterior, n: int) -> tuple[Warp, Linear]:
    """That draw's warp of the inputs, and a rotation whose first axes span its learned directions."""
    draw = take(posterior.draws, 0)
    directions = draw.process.kernel.directions(n)
    longest_first = take(directions.T, xp.argsort(-xp.linalg.norm(directions, axis=0))).T
    rotation = xp.linalg.qr(xp.column_stack([longest_first, np.eye(n)]))[0].T
    return draw.input_warp.of_variables(slice(n)), Linear(rotation)
