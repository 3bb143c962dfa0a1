"""Where to run the simulation next."""

from numbers import Real
from typing import NamedTuple, Self, cast

import numpy as np

from jnll.data.arrays import Numbers
from jnll.data.categories import encoded, labels_in
from jnll.data.samples import as_points
from jnll.data.space import Fixed
from jnll.data.uncertain import Uncertain
from jnll.errors import InputError, require_count
from jnll.expressions.limits import GivenFailure, GivenLimits, outputs_in, parse_failure, parse_limits
from jnll.expressions.tree import Vocabulary
from jnll.model.finest import multilevel
from jnll.model.model import Model
from jnll.numerics.arrays import on_host
from jnll.progress import counts_points
from jnll.studies.calibration.calibrate import calibrate
from jnll.studies.calibration.experiments import Observed
from jnll.studies.calibration.result import Calibration, measured_predictors, posterior_points
from jnll.studies.choosers import Chooser
from jnll.studies.domain import Aim, space_of
from jnll.studies.levels import Fidelity, GivenFidelity, LevelChooser, level_codes
from jnll.studies.region import Region
from jnll.studies.scenarios import Over
from jnll.studies.specification import Specification
from jnll.studies.spreading import spread_within

DRAWS = 512  # of a calibration that only chooses runs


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
    observed: Observed = None,
    noise: Numbers = None,
    fidelity: GivenFidelity = None,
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
        observed, noise: a measurement, as for `jnll.calibrate`, for the runs that sharpen its calibration most. It
            may also be the draws of that calibration.
        fidelity: `{name: {level: cost}}` for a model with cheap runs, from the cheapest level to the finest. The result
            and `pending` then have one more column, with the level that gains most for its cost.

    >>> import jnll
    >>> model = jnll.fit(jnll.problems.r0.sample(20), method=jnll.ActiveSubspace())
    >>> suggest(model, 5, subject_to="beta1 + beta2 <= 0.5").shape
    (5, 8)
    """
    require_count("count", count, most=1000)
    require_count("seed", seed, least=0)
    space_of(model)
    if (failure is None) != (inputs is None):
        raise InputError("failure and inputs go together: a failure's probability depends on how the inputs scatter.")
    if failure is not None and (minimize or maximize or fixed or observed is not None):
        raise InputError("With failure there can be no other aim. To hold an input, give it a number in inputs.")
    if (observed is not None and (minimize or maximize or over)) or (observed is None and noise is not None):
        raise InputError("observed is an aim of its own, which excludes the others, and noise belongs to it.")
    if observed is not None and not isinstance(observed, Calibration):
        observed = calibrate(model, observed, noise, fixed=fixed, subject_to=subject_to, count=DRAWS, seed=seed)
    task = NextRuns.of(model, minimize, maximize, subject_to, fixed, over, failure, inputs, observed)
    if not task.asked.region.space.free.any():
        raise InputError("Every input is fixed, so there is nothing to choose.")

    own = None if fidelity is None else Fidelity.of(fidelity, model.names)
    under_way = _under_way(model, pending, own)
    found = task.designs(under_way[:, : len(model.names)], count, seed)
    if len(found) < count:
        raise InputError(f"Only {len(found)} new designs were found within the bounds and constraints. Ask for fewer.")
    if own is None:
        return model.space.shown(found)
    codes, taken = level_codes(model), np.vstack([multilevel(model).samples.x, under_way])
    chooser = task.level_chooser(seed)
    levels = [own.levels[chooser.level(x, codes, cast(np.ndarray, own.costs), taken)] for x in found]
    return np.column_stack(
        [model.space.shown(found), np.array(levels, float if all(isinstance(one, Real) for one in levels) else object)]
    )


class NextRuns(NamedTuple):
    """What the next runs are for: goals, a failure, a calibration, or else the model's accuracy."""

    asked: Specification
    failure: GivenFailure | None
    inputs: Uncertain | None
    draws: Calibration | None

    @classmethod
    def of(
        cls,
        model: Model,
        minimize: Aim,
        maximize: Aim,
        subject_to: GivenLimits,
        fixed: Fixed,
        over: Over,
        failure: GivenFailure | None,
        inputs: Uncertain | None,
        draws: Calibration | None,
    ) -> Self:
        """From the arguments of `suggest`."""
        vocabulary = Vocabulary.of(model.samples)
        if draws is not None:  # which needs whole curves
            region = Region.of(model, fixed, parse_limits(subject_to, vocabulary))
            return cls(Specification(on_host(model), [], region), None, None, draws)
        if failure is not None:
            also = outputs_in(*parse_failure(failure, vocabulary))
        else:
            also = [] if minimize or maximize else [probe for axis in model.samples.curves for probe in axis.probes]
        return cls(Specification.of(model, minimize, maximize, subject_to, fixed, over, also), failure, inputs, None)

    def designs(self, pending: np.ndarray, count: int, seed: int, is_ending: bool = False) -> np.ndarray:
        """Up to so many, as `Chooser` gives them."""
        chooser = Chooser(self.asked.model, self.asked.region, pending, count, seed, is_ending)
        if self.failure is not None and self.inputs is not None:
            return chooser.settling(self.failure, self.inputs)
        return chooser.towards(self.asked.goals) if self.draws is None else chooser.calibrating(self.draws)

    def level_chooser(self, seed: int, references: int = 256) -> LevelChooser:
        model, goals, region = asked = self.asked
        if goals:
            return LevelChooser(asked, [], None)
        if self.draws is not None:
            predictors = [predictor for predictor, _ in measured_predictors(model, self.draws)]
            return LevelChooser(asked, predictors, posterior_points(model, self.draws))
        if self.failure is not None:
            names = outputs_in(*parse_failure(self.failure, Vocabulary.of(model.samples)))
            return LevelChooser(asked, [model[name].predictor for name in names], None)
        fits = [model[0]] if model.is_field else model.fits
        return LevelChooser(asked, [fit.predictor for fit in fits], spread_within(region, references, seed))


def _under_way(model: Model, pending: Numbers, fidelity: Fidelity | None) -> np.ndarray:
    """`(rows, n)`, or with a fidelity `(rows, n + 1)` whose last column has the model's code of each level."""
    names, levels = model.names, model.space.levels
    if fidelity is not None:
        if fidelity.costs is None or len(fidelity.levels) != len(codes := level_codes(model)):
            raise InputError(f"fidelity needs a cost for each of the model's {len(level_codes(model))} levels.")
        names, levels = (*names, fidelity.name), (*(levels or [()] * len(names)), labels_in(fidelity.levels))
    if pending is None or not len(pending):
        return np.zeros((0, len(names)))
    x = np.array(as_points(pending, names, levels, "pending", model.space.conditions), ndmin=2)
    if fidelity is not None:
        own = encoded(fidelity.levels, levels[-1], fidelity.name)
        x[:, -1] = (x[:, -1:] == own) @ codes
    return x
