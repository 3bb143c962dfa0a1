"""Designs that hold: limits kept with a stated probability, against the model's error and scatter about the design.

The search allows for the model's error at each point. It allows for the scatter by a margin on each limit, which is
measured at the optimum, after which the search runs again (Du and Chen, 2004). A *score* is a number of
scales of an output's Student's t.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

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
    is_relative: np.ndarray  # (n,) whether an input's scatter is in per cent of its value

    @classmethod
    def of(cls, model: Model, scatter: Uncertain | Mapping[str, Given]) -> "Offsets":
        given = scatter if isinstance(scatter, Mapping) else {}
        relative = {name: _without_percent(name, one) for name, one in given.items() if "%" in str(one)}
        inputs = scatter if isinstance(scatter, Uncertain) else Uncertain({**scatter, **relative} if given else scatter)
        columns = input_columns(model, inputs.names)
        if categories := [model.names[j] for j in columns if model.space.categorical[j]]:
            raise InputError(f"scatter is added to a design, so it cannot apply to the category {listing(categories)}.")
        placement = np.eye(len(model.names))[columns]
        return cls(inputs, placement, np.isin(inputs.names, list(relative)) @ placement > 0)

    @property
    def dimension(self) -> int:
        return len(self.inputs.varying)

    def __call__(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """`(rows, n)` copies of a design `(n,)` as they are made, from independent standard normal numbers."""
        factors, shifts = self._changes(u)
        return factors * x + shifts

    def _changes(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offsets = self.inputs.at(u @ self.inputs.root.T) @ self.placement
        return 1 + self.is_relative * offsets / 100, ~self.is_relative * offsets

    def averaging(
        self,
        predictor: Predictor,
        count: int = 16,  # offsets over which the objective is averaged
    ) -> Predictor:
        u = normal_points(count // 2, self.dimension, seed=0)
        u = u / np.sqrt(np.mean(u**2, axis=0))
        return _Averaged(predictor.chart, predictor, *self._changes(np.vstack([u, -u])))


def _without_percent(name: str, text: Given) -> str:
    if any(float(number) for number in re.findall(r"(?<![\w.])(?>[\d.]+(?:e[-+]?\d+)?)(?!\s*%)", str(text))):
        raise InputError(f'The scatter of {name} must have all its numbers in per cent or none, as "uniform(-5%, 5%)".')
    return str(text).replace("%", "")


class _Averaged(Predictor):
    """The mean of a predictor about each point. It serves only as an objective."""

    predictor: Predictor
    factors: Array
    shifts: Array

    def mean(self, x: Array) -> Array:
        return xp.mean(self.predictor.mean(self.factors * x[..., None, :] + self.shifts), axis=-1)

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        means, gradients = self.predictor.mean_and_gradient(self.factors * x[..., None, :] + self.shifts)
        return means.mean(axis=-1), xp.mean(self.factors * gradients, axis=-2)


def holding(
    model: Model, region: Region, offsets: Offsets | None, reliability: float | None, search: Search
) -> np.ndarray:
    """Designs `(rows, n)` whose real runs keep the limits with that probability.

    Args:
        reliability: by default RELIABILITY, or the most that any design has. There is no margin if it is 0. Nor is
            there one if it is 1/2 or None, and no limit speaks of an output whose error is known.
        search: gives the best designs of a region, or any that come near it.
    """
    if reliability not in (None, 0):
        require_level(reliability, "reliability")
    if reliability not in (None, 0, 1 / 2):
        for name in region.predictors:
            model[name].require_error()
    risks = _Risks(region, offsets, search, _optimism(model, region))
    if reliability == 0 or not risks.at_risk:
        return search(region)
    if reliability in (None, 1 / 2) and not (region.predictors and region.knows_its_error):
        nominal = search(region)
        if reliability is None:
            risks.warn("A real run may well break", nominal, "Set a reliability, such as 0.95.")
        return nominal

    wanted = RELIABILITY if reliability is None else reliability
    risk = risks.of_each_limit(wanted)
    x, slacks = risks.within(risk)
    if np.any(is_kept := np.all(slacks >= 0, axis=1)):
        return x[is_kept]
    texts = dict.fromkeys(limit.text for limit, slack in zip(region.limits, slacks[0], strict=True) if slack < 0)
    complaint = f"No design keeps {' and '.join(map(repr, texts))} with a reliability of {wanted:g}."
    if reliability not in (None, 1 / 2):
        raise InputError(f"{complaint} {MORE_RUNS}")
    x = risks.likeliest(risk)
    risks.warn(f"{complaint} This is the likeliest, and a real run breaks", x, MORE_RUNS, least=0)
    return x


@dataclass(frozen=True)
class _Risks:
    """The chances that a real run breaks the limits of a region, at the designs that a search finds in it."""

    region: Region
    offsets: Offsets | None
    search: Search
    optimism: float  # the score by which an output's low quantiles are worse there than predicted

    @cached_property
    def at_risk(self) -> list[int]:
        """The indices of the inequalities that the model's error or the scatter can break."""
        return [
            index
            for index, limit in enumerate(self.region.limits)
            if (limit.outputs or self.offsets) and not limit.is_equality and limit.text != AWAY_FROM_FAILURES
        ]

    def of_each_limit(self, reliability: float) -> float:
        """They share the risk evenly. Up to a reliability of a half, each has all of it.

        With scenarios, a limit is often tight in two of them, so it counts twice.
        """
        if reliability <= 1 / 2:
            return 1 - reliability
        return (1 - reliability) / (len(self.at_risk) * min(len(self.region.scenarios.values), 2))

    def within(
        self,
        risk: float,
        rounds: int = 8,
        settled: float = 0.01,  # the share by which the margins may still change
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best designs that break each limit with at most this chance, and their slacks. With scatter, only one."""
        region = nominal = self._cautious(risk)
        x = self.search(region)
        for turn in range(rounds if self.offsets else 0):
            quantiles = [self._slack(index, x[0], risk).quantile(risk) for index in self.at_risk]
            needed = np.zeros(len(region.limits))
            needed[self.at_risk] = nominal.slacks(x)[0, self.at_risk] - quantiles
            is_settled = np.all(np.abs(needed - region.margins) <= 2 * settled * np.abs(needed))
            if (is_settled and min(quantiles) >= 0) or region.excess(x):
                break
            wanted = needed + settled * np.abs(needed)
            if turn >= rounds // 2:  # from here on they only grow, so that they cannot swing between two optima
                wanted = np.maximum(wanted, region.margins)
            region = replace(region, margins=wanted)
            x = self.search(region)
        return x, region.slacks(x)

    def likeliest(self, risk: float, halvings: int = 4) -> np.ndarray:
        """The best designs under the least risk above this one that any can keep to, by bisection of its score."""
        best, kept, broken = self.search(self.region), -self._allowance(1 / 2), _score(risk)
        for _ in range(halvings):
            score = (kept + broken) / 2
            found, slacks = self.within(float(student.cdf(np.asarray(-score))))
            if np.any(is_kept := np.all(slacks >= 0, axis=1)):
                best, kept = found[is_kept], score
            else:
                broken = score
        return best

    def warn(self, opening: str, x: np.ndarray, advice: str, least: float = LIKELY_BROKEN) -> None:
        """Of the limits that a real run of the first design breaks with more than the least chance."""
        chances: dict[str, float] = {}
        for index in self.at_risk:
            text = self.region.limits[index].text
            chances[text] = chances.get(text, 0) + self._slack(index, x[0], LIKELY_BROKEN).chance_below(0)
        if named := [f"{text!r} with a chance of {chance:.0%}" for text, chance in chances.items() if chance >= least]:
            warn(f"{opening} {', and '.join(named)}. {advice}")

    def _cautious(self, risk: float) -> Region:
        return replace(self.region, caution=_score(risk) + self._allowance(risk))

    def _allowance(self, risk: float) -> float:
        """The optimism at that quantile. The errors at optima also vary more, so their median has only half of it."""
        return self.optimism * float(np.interp(_score(risk), [0, _score(1 - RELIABILITY)], [1 / 2, 1]))

    def _slack(self, index: int, x: np.ndarray, risk: float) -> "_Slack":
        slack = _Slack.at(self.region, index, x, self.offsets, risk)
        return replace(slack, values=slack.values - self._allowance(risk) * slack.scale)


def _optimism(
    model: Model,
    region: Region,
    most: float = 1.3,  # in scores, as measured on the amplifier and the bracket of benchmarks/solvers.py
    errors: tuple[float, float] = (0.05, 0.1),  # the relative held-out errors at which it starts, and is full
) -> float:
    """The score by which the outputs at an optimum are worse than predicted, at their 5 % quantile.

    A search trades inputs along a limit until the model errs in its favour, as it does where another part has become
    the weakest. With one input there is nothing to trade. A very good fit has found a law, which hides no such
    part, and a run's noise cannot be sought out.
    """
    if not (region.predictors and region.knows_its_error):
        return 0.0
    x = region.space.inputs(region.even_points(64, seed=0))

    def share(name: str) -> float:
        own, q2 = region.predictors[name], model[name].diagnostics.q2
        roughness = np.interp(np.log(1 - float(q2 or 0) + TINY) / 2, np.log(errors), [0, 1])
        return roughness * np.median(own.predictive(x, noise=False).scale / (own.predictive(x).scale + TINY))

    return float(most * max(map(share, region.predictors)) * (1 - 1 / max(region.space.free.sum(), 1)))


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
        shift = nominal - replace(region, caution=score * region.knows_its_error).slacks(x[None])[0, 0]
        scale = max(shift / score, TINY**0.25)
        if offsets is None or not offsets.dimension:
            centre = x if offsets is None else offsets(x, np.zeros((1, 0)))[0]
            return cls(region.slacks(centre[None])[:, 0], np.ones(1), scale)

        # Importance sampling, about the point at which a linear slack would have that quantile.
        u = normal_points(samples // 16, offsets.dimension, seed=0)
        slacks = region.slacks(offsets(x, u))[:, 0]
        downhill = -(slacks - slacks.mean()) @ u
        centre = norm.isf(risk) * downhill / (np.linalg.norm(downhill) + TINY)
        u, weights = Mixture(np.array([0 * centre, centre]), np.ones(2), np.ones(2) / 2).sample(samples, seed=1)
        return cls(region.slacks(offsets(x, u))[:, 0], weights / weights.sum(), scale)

    def chance_below(self, value: float) -> float:
        return float(self.weights @ student.cdf((value - self.values) / self.scale))

    def quantile(self, risk: float) -> float:
        reach = (2 * abs(_score(risk)) + 1) * self.scale + 1e-9
        ends = self.values.min() - reach, self.values.max() + reach
        return scipy.optimize.brentq(lambda value: self.chance_below(value) - risk, *ends, disp=False)
