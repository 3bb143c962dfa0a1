"""The pure core of the default fit. No step depends on a value, so it is the same function traced or not."""

import numpy as np

from jnll.fitting.numbers import maps
from jnll.fitting.numbers.context import Context
from jnll.fitting.numbers.many_rows import screened, with_all_rows
from jnll.fitting.numbers.process import Assumptions, FittedProcess, fit_process
from jnll.fitting.numbers.record import diagnostics_of
from jnll.fitting.numbers.score import Ties
from jnll.model.predictor import Predictor
from jnll.nll.method import Learned
from jnll.numerics.arrays import Array, xp


def core(context: Context) -> tuple[FittedProcess, Learned]:
    """The warped process without its outliers; and the model, which blends it with each kind of learned map in turn."""
    task = context.task
    no_ties = Ties.on(context.data.plateaus.only_if(np.array(False)))
    process = fit_process(context, Assumptions.first(context))
    if len(task.y) > len(context.data.y):
        context = screened(context, process, no_ties)
        process = with_all_rows(context, process, no_ties)

    ensembles = []
    if maps.suits_additive_coordinate(task):
        ensembles.append(maps.additive_coordinates(context, process.assumptions))
    if maps.suits_networks(task):
        ensembles.append(maps.networks(context, process.assumptions))

    predictor: Predictor = process.predictor
    held_out, is_seen = process.held_out, process.assumptions.is_seen
    process_share: Array = np.ones(())
    for ensemble in ensembles:
        predictor, held_out = maps.blended(context, predictor, held_out, is_seen, ensemble)
        process_share = process_share * (1 - predictor.weight)

    found = diagnostics_of(context, process, no_ties, held_out.prediction, is_seen, is_process_alone=process_share == 1)
    return process, Learned(predictor, found.replace(map_weight=xp.asarray(1 - process_share)))
