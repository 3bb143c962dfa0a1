"""Where to run the simulation next."""

import numpy as np

from jnll.data.arrays import Numbers
from jnll.data.samples import as_points
from jnll.data.space import Fixed
from jnll.data.uncertain import Uncertain
from jnll.errors import InputError, require_count
from jnll.expressions.limits import GivenFailure, GivenLimits, outputs_in, parse_failure
from jnll.expressions.tree import Vocabulary
from jnll.model.model import Model
from jnll.progress import counts_points
from jnll.studies.choosers import Chooser
from jnll.studies.domain import Aim, space_of
from jnll.studies.scenarios import Over
from jnll.studies.specification import Specification


@counts_points("Choosing runs")
def suggest(
    model: Model,
    count: int,
    seed: int = 0,
    *,
    minimize: Aim = None,
    maximize: Aim = None,
    subject_to: GivenLimits = None,
    failure: GivenFailure | None = None,
    inputs: Uncertain | None = None,
    pending: Numbers = None,
    fixed: Fixed = None,
    over: Over = None,
) -> np.ndarray:
    """`(count, n)` valid inputs for the next runs, the best first. They keep away from `model.samples.failed`.

    Without an aim, each run in turn takes the most off the model's mean variance. A run is proposed again only if
    the runs have stated noise, or repeats that differ.

    Args:
        minimize, maximize: the output or expression whose best design to seek, or True if there is only one. With
            two or more in all, the runs push their front out.
        subject_to: limits, as for `jnll.minimize`. While no run keeps them, the aim is to find one that does.
        failure, inputs: as for `jnll.failure_probability`, to settle that probability. These runs follow the inputs'
            distributions, even beyond the model's bounds.
        pending: `(rows, n)` runs that are under way, and so are not proposed again.
        fixed: maps names or indices of inputs to values to keep.
        over: conditions, as for `jnll.minimize`. Each run then tries a design in one that may be its worst.

    >>> import jnll
    >>> model = jnll.fit(jnll.problems.r0.sample(20), method=jnll.ActiveSubspace())
    >>> suggest(model, 5, subject_to="beta1 + beta2 <= 0.5").shape
    (5, 8)
    """
    require_count("count", count, most=1000)
    require_count("seed", seed, least=0)
    space_of(model)
    if failure is not None:
        also = outputs_in(*parse_failure(failure, Vocabulary.of(model.samples)))
    else:
        also = [] if minimize or maximize else [probe for axis in model.samples.curves for probe in axis.probes]
    model, goals, region = Specification.of(model, minimize, maximize, subject_to, fixed, over, also)
    if not region.space.free.any():
        raise InputError("Every input is fixed, so there is nothing to choose.")
    under_way = np.zeros((0, len(model.names)))
    if pending is not None and len(pending):
        under_way = np.atleast_2d(
            as_points(pending, model.names, model.space.levels, "pending", model.space.conditions)
        )
    if (failure is None) != (inputs is None):
        raise InputError("failure and inputs go together: a failure's probability depends on how the inputs scatter.")

    chooser = Chooser(model, region, under_way, count, seed)
    if failure is None or inputs is None:
        found = chooser.towards(goals)
    elif goals or fixed:
        raise InputError("With failure there can be no other aim. To hold an input, give it a number in inputs.")
    else:
        found = chooser.settling(failure, inputs)
    if len(found) < count:
        raise InputError(f"Only {len(found)} new designs were found within the bounds and constraints. Ask for fewer.")
    return model.space.shown(found)
