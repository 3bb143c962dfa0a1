"""Runs that seek the best design: the logarithm of the expected improvement, times the chance of keeping the limits.

The logarithm keeps faint hopes apart (Ament and others, 2023).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import erfcx, log_ndtr, ndtri

from jnll.answers.failures import chance_of_success
from jnll.answers.neighbourhood import Neighbourhood
from jnll.answers.region import AWAY_FROM_FAILURES, Region
from jnll.answers.search import summits
from jnll.data.space import even_points
from jnll.model.belief import as_coordinate, coordinate_covariance, has_posterior
from jnll.model.diagnostics import BAD_RUN
from jnll.model.model import Model

POOL, ROUNDS, PARENTS = 1024, 3, 32
LEVEL = 0.8  # of the interval that a normal distribution is matched to, on each side
DEVIATIONS = ndtri((1 + LEVEL) / 2)  # from its middle to an end
APART = 1e-3  # in widths of the box: runs that are under way together, and nearer than this, are one run twice
SURE = 2.0  # in deviations: what is left of a gain after this much is not discounted for its distance
MARGINS = (0.7, 2.0)  # in deviations, for optima that are likelier to keep the limits


class _Outlook(NamedTuple):
    """At some designs, on the scale where the model's errors are even, and so that more is better."""

    x: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray
    log_chance: np.ndarray  # of keeping the limits, and of not failing
    log_discount: np.ndarray  # for lying far from the best run

    def scores(self, best: float | None) -> np.ndarray:
        """With no feasible run yet, only the chance of one counts."""
        if best is None:
            return self.log_chance + 1e-3 * np.tanh(self.mean / (np.ptp(self.mean) + 1e-300))
        z = (self.mean - best) / self.deviation
        sure = np.log(z - SURE, where=z > SURE, out=np.full(len(z), -np.inf))
        return np.log(self.deviation) + np.maximum(_log_improvement(z) - self.log_discount, sure) + self.log_chance

    def rows(self, index: np.ndarray) -> "_Outlook":
        return _Outlook(*(part[index] for part in self))


def most_promising(
    model: Model,
    objective: Model,
    sign: int,
    region: Region,
    count: int,
    seed: int,
    pending: np.ndarray,
    is_new: Callable,
) -> np.ndarray:
    """After each choice, its prediction is believed, and the doubt about the designs near it shrinks."""
    space, rng, success = region.space, np.random.default_rng(seed), chance_of_success(model, model.space)
    uncertain = np.array([bool(limit.outputs) for limit in region.limits], bool)
    known = region.keeping(~uncertain)

    leader = _best_run(model, objective, sign, region)
    best = None if leader is None else float(sign * as_coordinate(objective, objective.predict(leader[None]))[0])
    near = None if leader is None else Neighbourhood.around(leader, model.samples.x, space)

    def outlook(x: np.ndarray) -> _Outlook:
        mean, deviation = _belief(objective, sign, x)
        log_chance = log_ndtr(np.divide(*_slacks(region, x))[:, uncertain]).sum(axis=1)
        log_chance += 2 * np.log(success(x) + 1e-300) if success else 0  # a crash wastes a run, and teaches little
        return _Outlook(x, mean, deviation, log_chance, near.log_discount(x) if near else np.zeros(len(x)))

    def allowed(x: np.ndarray) -> np.ndarray:
        return x[(known.excess(x) == 0) & is_new(x)]

    def candidates(kept: np.ndarray, unit: np.ndarray) -> _Outlook:
        """Half of the new ones lie in the neighbourhood, which chance alone would miss among many inputs."""
        x = space.inputs(unit[len(kept) :].clip(0, 1))
        x[::2] = near.drawn_in(x[::2]) if near else x[::2]
        return outlook(allowed(np.vstack([kept, x])))

    optima = summits(objective, region, sign, seed, climbs=3)
    for margin in MARGINS if region.models else ():
        careful = replace(region, margins=margin * _slacks(region, optima[:1])[1][0])
        optima = np.vstack([optima, summits(objective, careful, sign, seed, climbs=1)])
    pool = candidates(optima, even_points(max(POOL, 4 * count), len(space.free), seed))
    for _ in range(ROUNDS if len(pool.x) else 0):
        parents = space.unit(np.vstack([optima[:2], pool.x[np.argsort(-pool.scores(best))[:PARENTS]]]))
        unit = parents[rng.integers(len(parents), size=POOL)]
        steps = 10 ** rng.uniform(-2.5, -0.3, (POOL, 1)) * rng.normal(size=unit.shape) * (rng.random(unit.shape) < 0.6)
        pool = _Outlook(*map(np.concatenate, zip(pool, candidates(optima[:0], unit + steps), strict=True)))

    pool = pool.rows(np.unique(pool.x, axis=0, return_index=True)[1])
    order = np.argsort(-pool.scores(best)) if len(pool.x) else np.zeros(0, int)
    size = max(POOL - len(pending), 2 * count)
    pool = pool.rows(np.concatenate([order[: size // 2], rng.permutation(order[size // 2 :])[: size - size // 2]]))
    if len(pool.x) < count:
        return pool.x
    pool = _Outlook(*map(np.concatenate, zip(outlook(pending), pool, strict=True)))
    correlation, left = _correlation(objective, region, pool.x), np.ones(len(pool.x))
    unit = space.unit(pool.x)
    gaps = KDTree(space.unit(model.samples.x)).query(unit)[0] + 1e-12
    chosen: list[int] = []
    for turn in range(len(pending) + count):
        # A noisy model would pay for the same design twice, so doubt also shrinks with the gap to the nearest run.
        doubt = np.clip((cdist(unit, unit[chosen]).min(axis=1, initial=np.inf) / gaps) ** 2, 1e-6, left)
        scores = pool._replace(deviation=pool.deviation * np.sqrt(doubt)).scores(best)
        scores += np.log(doubt) if best is None else 0
        scores[cdist(unit, unit[chosen], "chebyshev").min(axis=1, initial=1) < APART] = -1e300
        scores[chosen] = -np.inf
        chosen.append(run := turn if turn < len(pending) else int(scores.argmax()))
        if pool.log_chance[run] > np.log(0.5) and best is not None:
            best = max(best, pool.mean[run])
        correlation = correlation - np.outer(correlation[run], correlation[run]) / (left[run] + 1e-6)
        left = np.maximum(correlation.diagonal(), 1e-6)
    return pool.x[chosen[len(pending) :]]


def _log_improvement(z: np.ndarray) -> np.ndarray:
    """`log(φ(z) + z Φ(z))`, by the scaled error function where the two terms cancel."""
    low, high = np.clip(z, -1e4, 0), np.maximum(z, 0)
    below = -(np.minimum(z, 0) ** 2) / 2 + np.log((2 * np.pi) ** -0.5 + low * erfcx(-low / 2**0.5) / 2)
    return np.where(z < 0, below, np.log(np.exp(-(high**2) / 2) / (2 * np.pi) ** 0.5 + high * np.exp(log_ndtr(high))))


def _belief(objective: Model, sign: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The outlook's mean and deviation. In the output's own units, a skewed error would promise impossible gains."""
    hopeful = objective.predict_interval(x, LEVEL)[sign > 0]
    mean, hopeful = sign * as_coordinate(objective, np.array([objective.predict(x), hopeful]))
    return mean, np.maximum((hopeful - mean) / DEVIATIONS, 1e-12 * abs(mean) + 1e-300)


def _ends(model: Model, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The prediction, and one deviation below and above it."""
    mean, (lower, upper) = model.predict(x), model.predict_interval(x, LEVEL)
    return mean, mean + (lower - mean) / DEVIATIONS, mean + (upper - mean) / DEVIATIONS


def _slacks(region: Region, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each limit's slack and its deviation, `(rows, limits)`."""
    ends = {name: _ends(model, x) for name, model in region.models.items()}
    means = {name: own[0] for name, own in ends.items()}
    slacks = region.slacks(x, means)
    variances = np.zeros(slacks.shape)
    for name, (_, *sides) in ends.items():
        changes = np.array([region.slacks(x, means | {name: side}) - slacks for side in sides])
        variances += np.max(-np.sign(slacks) * changes, axis=0) ** 2  # on the side of the limit
    return slacks, np.sqrt(variances) + 1e-12


def _best_run(model: Model, objective: Model, sign: int, region: Region) -> np.ndarray | None:
    """Its inputs. Of those that keep the limits, by their own outputs. A limit is given the benefit of rounding."""
    samples, verdicts = model.samples, model.diagnostics.verdicts
    outputs = dict(zip(model.targets, samples.y.reshape(len(samples), -1).T, strict=True))
    limits = region.keeping([limit.text != AWAY_FROM_FAILURES for limit in region.limits])
    good = np.all(limits.slacks(samples.x, outputs) > -1e-9, axis=1) & ~np.isnan(outputs[objective.targets[0]])
    good &= np.all((region.space.lower == samples.x) | region.space.free, axis=1) & (
        True if verdicts is None else verdicts < BAD_RUN
    )
    return samples.x[good][np.argmax(sign * objective.predict(samples.x[good]))] if good.any() else None


def _correlation(objective: Model, region: Region, x: np.ndarray) -> np.ndarray:
    """Between the errors at the designs. Without a posterior, it fades over a tenth of the box."""
    if not has_posterior(objective):
        return np.exp(-cdist(region.space.unit(x), region.space.unit(x), "sqeuclidean") / (0.02 * x.shape[1]))
    filled = np.resize(x, (POOL * -(-len(x) // POOL), x.shape[1]))  # so that one size compiles
    covariance = coordinate_covariance(objective, filled, len(filled))[: len(x), : len(x)]
    return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
