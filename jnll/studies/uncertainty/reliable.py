"""Designs that hold: limits kept with a stated probability, against the model's error and scatter about the design.

The search allows for the model's error at each point. It allows for the scatter by a margin on each limit, which is
measured at the optimum, after which the search runs again (Du and Chen, 2004).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize
from scipy.stats import norm

from jnll.data.arrays import listing
from jnll.data.distributions import Given
from jnll.data.uncertain import Uncertain, normal_points
from jnll.errors import InputError, require_level, warn
from jnll.model.model import Model
from jnll.model.predictor import Predictor
from jnll.numerics import student
from jnll.numerics.arrays import TINY, Array, xp
from jnll.studies.region import AWAY_FROM_FAILURES, Region
from jnll.studies.search import SCREENED
from jnll.studies.uncertainty.rare_events import Mixture
from jnll.studies.uncertainty.scatter import input_columns

LIKELY_BROKEN = 0.1  # the chance from which a limit is named
RELIABILITY = 0.95
MORE_RUNS = "More runs near the constraint would shrink the model's error; suggest chooses them."

Search = Callable[[Region], np.ndarray]


@dataclass(frozen=True)
class Offsets:
    """The scatter about a design."""

    inputs: Uncertain
    placement: np.ndarray  # (its inputs, n)

    @classmethod
    def of(cls, model: Model, scatter: Uncertain | Mapping[str, Given]) -> "Offsets":
        inputs = scatter if isinstance(scatter, Uncertain) else Uncertain(scatter)
        columns = input_columns(model, inputs.names)
        if categories := [model.names[j] for j in columns if model.space.categorical[j]]:
            raise InputError(f"scatter is added to a design, so it cannot apply to the category {listing(categories)}.")
        return cls(inputs, np.eye(len(model.names))[columns])

    @property
    def dimension(self) -> int:
        return len(self.inputs.varying)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """`(rows, n)`, from independent standard normal numbers."""
        return self.inputs.at(u @ self.inputs.root.T) @ self.placement

    def averaging(
        self,
        predictor: Predictor,
        count: int = 16,  # offsets over which the objective is averaged
    ) -> Predictor:
        u = normal_points(count // 2, self.dimension, seed=0)
        u = u / np.sqrt(np.mean(u**2, axis=0))
        return _Averaged(predictor.chart, predictor, self(np.vstack([u, -u])))


class _Averaged(Predictor):
    """The mean of a predictor about each point. It serves only as an objective."""

    predictor: Predictor
    offsets: Array

    def mean(self, x: Array) -> Array:
        return xp.mean(self.predictor.mean(x[..., None, :] + self.offsets), axis=-1)

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        means, gradients = self.predictor.mean_and_gradient(x[..., None, :] + self.offsets)
        return means.mean(axis=-1), gradients.mean(axis=-2)


def holding(
    model: Model, region: Region, offsets: Offsets | None, reliability: float | None, search: Search
) -> np.ndarray:
    """Designs `(rows, n)` whose real runs keep the limits with that probability. The limits share the risk evenly.

    Args:
        reliability: by default RELIABILITY, or the most that any design has; and 1/2 for a model without intervals.
        search: gives the best designs of a region, or any that come near it.
    """
    if reliability is not None:
        require_level(reliability, "reliability")
    if reliability not in (None, 1 / 2):
        for name in region.predictors:
            model[name].require_error()
    at_risk = _at_risk(region, offsets)
    if reliability == 1 / 2 or not at_risk:
        return search(region)
    if reliability is None and not (region.predictors and _knows_its_error(region)):
        nominal = search(region)
        _warn_of_limits("A real run may well break", region, offsets, nominal, "Set a reliability, such as 0.95.")
        return nominal

    wanted = RELIABILITY if reliability is None else reliability
    risk = (1 - wanted) / len(at_risk)
    x, slacks = _within_risk(region, offsets, risk, search)
    if np.any(is_kept := np.all(slacks >= 0, axis=1)):
        return x[is_kept]
    texts = dict.fromkeys(limit.text for limit, slack in zip(region.limits, slacks[0], strict=True) if slack < 0)
    complaint = f"No design keeps {' and '.join(map(repr, texts))} with a reliability of {wanted:g}."
    if reliability is not None:
        raise InputError(f"{complaint} {MORE_RUNS}")
    x = _likeliest(region, offsets, risk, x, search)
    _warn_of_limits(f"{complaint} This is the likeliest, and a real run breaks", region, offsets, x, MORE_RUNS, least=0)
    return x


def _likeliest(
    region: Region,
    offsets: Offsets | None,
    risk: float,
    known: np.ndarray,
    search: Search,
    tries: int = 8,  # of ever higher risks
) -> np.ndarray:
    """The best designs under the least risk that any of the known ones, or of some even points, can keep to."""
    nominal = search(region)
    x = np.vstack([known, nominal, region.designs(region.even_points(SCREENED, seed=0))])
    for higher in np.geomspace(risk, 1 / 2, tries + 2)[1:-1]:
        if replace(region, caution=_score(higher)).allows(x).any():
            found, slacks = _within_risk(region, offsets, higher, search)
            if np.any(is_kept := np.all(slacks >= 0, axis=1)):
                return found[is_kept]
    return nominal


def _within_risk(
    region: Region,
    offsets: Offsets | None,
    risk: float,
    search: Search,
    rounds: int = 8,
    settled: float = 0.01,  # the share by which the margins may still change
) -> tuple[np.ndarray, np.ndarray]:
    """The best designs that break each limit with at most this chance, and their slacks. With scatter there is one."""
    at_risk = _at_risk(region, offsets)
    region = replace(region, caution=_score(risk))
    x = search(region)
    if offsets is None:
        return x, region.slacks(x)
    nominal = replace(region, margins=0.0)
    for turn in range(rounds):
        quantiles = [_Slack.at(nominal, index, x[0], offsets, risk).quantile(risk) for index in at_risk]
        needed = np.zeros(len(region.limits))
        needed[at_risk] = nominal.slacks(x)[0, at_risk] - quantiles
        is_kept = np.all(np.array(quantiles) >= 0)
        if (is_kept and np.all(np.abs(needed - region.margins) <= 2 * settled * np.abs(needed))) or region.excess(x):
            break
        wanted = needed + settled * np.abs(needed)
        region = replace(region, margins=wanted if turn < rounds // 2 else np.maximum(wanted, region.margins))
        x = search(region)
    return x, region.slacks(x)


def _warn_of_limits(
    opening: str, region: Region, offsets: Offsets | None, x: np.ndarray, advice: str, least: float = LIKELY_BROKEN
) -> None:
    """Of those that a real run of the first design breaks with more than the least chance."""
    chances: dict[str, float] = {}
    for index in _at_risk(region, offsets):
        text = region.limits[index].text
        chances[text] = chances.get(text, 0) + _Slack.at(region, index, x[0], offsets, LIKELY_BROKEN).chance_below(0)
    if named := [f"{text!r} with a chance of {chance:.0%}" for text, chance in chances.items() if chance >= least]:
        warn(f"{opening} {', and '.join(named)}. {advice}")


def _at_risk(region: Region, offsets: Offsets | None) -> list[int]:
    """The indices of the inequalities that the model's error or the scatter can break."""
    return [
        index
        for index, limit in enumerate(region.limits)
        if (limit.outputs or offsets) and not limit.is_equality and limit.text != AWAY_FROM_FAILURES
    ]


def _knows_its_error(region: Region) -> bool:
    return all(predictor.knows_its_error for predictor in region.predictors.values())


def _score(risk: float) -> float:
    """The score that Student's t passes with this chance."""
    return -float(student.quantile(risk))


@dataclass(frozen=True)
class _Slack:
    """The distribution of one limit's slack at one design: weighted samples, each give or take Student's t."""

    values: np.ndarray
    weights: np.ndarray
    scale: float

    @classmethod
    def at(
        cls,
        region: Region,
        index: int,
        x: np.ndarray,
        offsets: Offsets | None,
        risk: float,
        samples: int = 4096,  # of the scatter
    ) -> "_Slack":
        """It is sampled most closely about the quantile of this risk."""
        region = replace(region.keeping(region.limits[index].__eq__), caution=0.0)
        nominal, score = region.slacks(x[None])[0, 0], _score(min(risk, LIKELY_BROKEN))
        shift = nominal - replace(region, caution=score * _knows_its_error(region)).slacks(x[None])[0, 0]
        scale = max(shift / score, TINY**0.25)
        if offsets is None or not offsets.dimension:
            centre = x if offsets is None else x + offsets(np.zeros((1, 0)))[0]
            return cls(region.slacks(centre[None])[:, 0], np.ones(1), scale)

        u = normal_points(samples // 16, offsets.dimension, seed=0)
        slacks = region.slacks(x + offsets(u))[:, 0]
        downhill = -(slacks - slacks.mean()) @ u
        centre = norm.isf(risk) * downhill / (np.linalg.norm(downhill) + TINY)
        u, weights = Mixture(np.array([0 * centre, centre]), np.ones(2), np.ones(2) / 2).sample(samples, seed=1)
        return cls(region.slacks(x + offsets(u))[:, 0], weights / weights.sum(), scale)

    def chance_below(self, value: float) -> float:
        return float(self.weights @ student.cdf((value - self.values) / self.scale))

    def quantile(self, risk: float) -> float:
        reach = (2 * abs(_score(risk)) + 1) * self.scale + 1e-9
        ends = self.values.min() - reach, self.values.max() + reach
        return scipy.optimize.brentq(lambda value: self.chance_below(value) - risk, *ends, disp=False)
