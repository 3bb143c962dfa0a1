"""From runs to draws of the posterior: sample the chains, condition some of their states, and hold the folds out."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jnll.gp import sampler
from jnll.gp.conditioning import Conditioned, Predicted, condition, needs_iteration
from jnll.gp.hyperparameters import Prior
from jnll.gp.outliers import MOST_OUTLIERS
from jnll.gp.runs import Runs
from jnll.gp.schedule import SCHEDULES, SMALL, Budget, Schedule
from jnll.gp.start import CHAINS, first_state
from jnll.gp.state import ChainEnds
from jnll.gp.validation import FOLDS
from jnll.numerics.arrays import Array, Flag, take, xp
from jnll.numerics.loops import Loops

CHAIN_COUNT = len(CHAINS.starts_narrow)

# By how much a chain's log likelihood per observation falls short of the best one's.
STUCK = 2.0  # one that is nearer may only be slower, and is worth more for being different
DISAGREEING = 1.0  # its predictive deviation is then nearly three times as large


class Inferred(NamedTuple):
    draws: Conditioned  # stacked, the likeliest first
    weights: Array
    held_out: Predicted  # by each run's fold
    is_outlier: Array  # (rows,) the runs that the chains mostly took as such, and the draws have not seen
    chains_agree: Array  # whether most ended nearly as likely as the best
    ends: ChainEnds


class _Chain(NamedTuple):
    end: sampler.State
    share_good: Array  # (rows,) of the later states that took each run as good
    kept: Array  # (draws, ...) some of their positions


@dataclass(frozen=True)
class Inference:
    """One run of the whole procedure."""

    priors: Prior  # stacked, one for each chain
    runs: Runs
    folds: Array  # (rows,)
    leaves_with_fold: Array  # (rows,) the runs that would be too easy to predict if they were left out alone
    probes: Array
    schedule: Schedule
    is_robust: Flag
    loops: Loops

    def run(self, key: Array, earlier: ChainEnds | None = None, was_good: Array | None = None) -> Inferred:
        """From scratch; or from the ends of earlier chains, and the runs `(rows,)` that those took as good."""
        keys = self.loops.call(_keys, key, legs=max(self.schedule.legs, SCHEDULES["normal"].legs))
        self.loops.expect(CHAIN_COUNT * self.schedule.late_legs + FOLDS * self.schedule.fold_legs)
        if earlier is None or was_good is None:
            starts, origins = self._settled(keys[:CHAIN_COUNT])
        else:
            starts, origins = earlier.resumed(key, was_good), earlier.origins
        priors = take(self.priors, origins)
        chains: _Chain = self.loops.map(self._sample, (keys[:CHAIN_COUNT], priors, starts))

        is_outlier = (chains.share_good.mean(axis=0) < 1 / 2) & (self.runs.has_value > 0)
        is_outlier &= is_outlier.sum() < MOST_OUTLIERS * self.runs.has_value.sum()
        good = self.runs.keeping(~is_outlier)
        by_chain = self.loops.map(lambda chain: self._conditioned(*chain, good), (chains.kept, priors))
        draws = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), by_chain)
        weights = _weights(draws)
        if self.loops.stopped:
            held_out = take(draws.left_out, 0)
        else:
            held_out = self._cross_validate(keys[CHAIN_COUNT:], priors, chains.end, weights, good)

        order = xp.argsort(-weights)
        sound = xp.where(weights[order] > 0, order, order[0])  # a draw that overflowed must not reach a prediction
        agree, ends = xp.mean(_lag(chains.end) > DISAGREEING) < 1 / 2, ChainEnds.of(chains.end, origins)
        return Inferred(take(draws, sound), weights[order], held_out, is_outlier, agree, ends)

    def _settled(self, keys: Array) -> tuple[sampler.State, Array]:
        """The chains after the early legs, with a copy of the best for any that is stuck; and which each one is."""
        self.loops.expect(CHAIN_COUNT * self.schedule.early_legs)
        early = self.loops.map(self._explore, (keys, self.priors, CHAINS.starts_narrow))
        origins = xp.where(_lag(early) > STUCK, early.neg_log_likelihood.argmin(), np.arange(CHAIN_COUNT))
        return take(early, origins), origins

    def _explore(self, setting: tuple[Array, Prior, Array]) -> sampler.State:
        keys, prior, starts_narrow = setting
        legs = np.arange(self.schedule.early_legs)
        start = self.loops.call(first_state, keys[0], prior, self.runs, starts_narrow)
        return take(self._walk(start, keys[1 + legs], legs, prior, self.runs, SMALL), -1)

    def _sample(self, setting: tuple[Array, Prior, sampler.State]) -> _Chain:
        keys, prior, start = setting
        legs = np.arange(self.schedule.early_legs, self.schedule.legs)
        path = self._walk(start, keys[1 + legs], legs, prior, self.runs, self.schedule.late_budget)
        kept = np.linspace(len(legs) - 1, -1, self.schedule.draws(self.runs), endpoint=False).astype(int)
        return _Chain(take(path, -1), path.is_good.mean(axis=0), path.langevin.position[kept])

    def _cross_validate(self, keys: Array, priors: Prior, ends: sampler.State, weights: Array, runs: Runs) -> Predicted:
        """Each fold carries on a chain, picked by its weight."""
        folds, leaves_together = self.folds, self.leaves_with_fold | needs_iteration(runs)
        legs = self.schedule.legs + np.arange(self.schedule.fold_legs)
        kept = min(self.schedule.draws(self.runs), max(len(legs) - 1, 1))

        def hold_out(setting: tuple[Array, Array, Array]) -> Predicted:
            fold, keys, chain = setting
            prior, others = take(priors, chain), runs.keeping(folds != fold)
            path = self._walk(take(ends, chain), keys[: len(legs)], legs, prior, others, self.schedule.late_budget)
            given = runs.keeping((folds != fold) | ~leaves_together)
            predicted = self._conditioned(path.langevin.position[-kept:], prior, given).left_out
            return jax.tree.map(lambda leaf: xp.median(leaf, axis=0), predicted)

        chain_weights = weights.reshape(CHAIN_COUNT, -1).sum(axis=1)
        chains = xp.searchsorted(xp.cumsum(chain_weights), (np.arange(FOLDS) + 1 / 2) / FOLDS)
        by_fold = self.loops.map(hold_out, (np.arange(FOLDS), keys, xp.minimum(chains, CHAIN_COUNT - 1)))
        return jax.tree.map(lambda leaf: leaf[folds, np.arange(len(folds))], by_fold)

    def _walk(
        self, start: sampler.State, keys: Array, indices: Array, prior: Prior, runs: Runs, budget: Budget
    ) -> sampler.State:
        """The states after each of these legs."""
        is_robust = xp.asarray(self.is_robust, float)

        def leg(state: sampler.State, leg: sampler.Leg) -> sampler.State:
            return self.loops.call(sampler.advance, state, leg, prior, runs, is_robust, budget=budget)

        total, is_held = np.full(len(indices), self.schedule.legs), indices < self.schedule.held_legs
        return self.loops.scan(leg, start, sampler.Leg(keys, indices, total, is_held), keeps_all=True)

    def _conditioned(self, positions: Array, prior: Prior, runs: Runs) -> Conditioned:
        return self.loops.each(lambda one: self.loops.call(condition, one, prior, runs, self.probes), positions)


def _lag(chains: sampler.State) -> Array:
    return chains.neg_log_likelihood - chains.neg_log_likelihood.min()


def _keys(key: Array, legs: int) -> Array:
    """From one key, the raw data of a key for the start and for each leg of each chain and fold."""
    return jax.random.bits(key, (CHAIN_COUNT + FOLDS, 1 + legs, 2), np.uint32)


def _weights(draws: Conditioned) -> Array:
    """`exp(2 neg_log_likelihood)` is a draw's typical predictive variance, so these are inverse-variance weights."""
    totals = sum(leaf.reshape(len(leaf), -1).sum(axis=1) for leaf in jax.tree.leaves(draws))
    neg_log_likelihood = xp.where(xp.isfinite(totals), draws.neg_log_likelihood, np.inf)
    weights = xp.exp(-2 * (neg_log_likelihood - neg_log_likelihood.min()))
    return weights / weights.sum()
