"""From runs to a posterior: sample the chains, condition some of their states, and hold the folds out."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jnll.methods.joint import chain
from jnll.methods.joint.bad_runs import MOST_BAD
from jnll.methods.joint.conditioning import Conditioned, Predicted, condition, needs_iteration
from jnll.methods.joint.held_out import FOLDS, folds_of
from jnll.methods.joint.runs import Runs
from jnll.methods.joint.start import HUNCHES, expected_rates, first_state
from jnll.numerics.loops import Loops, take
from jnll.numerics.rowwise import namespace

CHAINS = len(HUNCHES.quadric)
BURN_IN = 0.35  # of a chain
MOST_DRAWS, DRAWN_OBSERVATIONS = 6, 2500  # per chain: many observations make a draw dear, and the draws alike


class Inferred(NamedTuple):
    draws: Conditioned  # stacked, the likeliest first
    weights: Any
    held_out: Predicted  # by each run's fold
    doubted: Any  # (rows,) the runs that the chains mostly took as bad


def infer(keys: Any, runs: Runs, zeros: Any, probes: Any, robust: Any, clustered: Any, loops: Loops) -> Inferred:
    """`keys` come from `random_keys`. `zeros` says where the 0 of each input and of the output lies."""
    xp, rates = namespace(keys, runs, zeros), expected_rates(runs, zeros)
    observations = runs.y.size + (0 if runs.grad is None else runs.grad.size)
    kept = int(np.clip(DRAWN_OBSERVATIONS // observations, 1, MOST_DRAWS))
    length, fold_length, _ = chain.schedule_of(runs)
    loops.expect(CHAINS * length + FOLDS * fold_length)

    def walk(state: chain.State, keys: Any, legs: Any, rates: Any, runs: Runs, robust: Any) -> chain.State:
        def leg(state: chain.State, now: tuple) -> chain.State:
            return loops.call(chain.advance, state, *now, rates, runs, xp.asarray(robust, float))

        return loops.path(leg, state, (keys, legs))

    def conditioned(positions: Any, rates: Any, runs: Runs) -> Conditioned:
        return loops.each(lambda position: loops.call(condition, position, rates, runs, probes), positions)

    def sample(setting: tuple) -> tuple:
        keys, rates, quadric = setting
        state = loops.call(first_state, keys[0], rates, runs, quadric)
        path = walk(state, keys[1 : 1 + length], np.arange(length), rates, runs, robust)
        legs = np.linspace(length - 1, BURN_IN * length, kept, endpoint=False).astype(int)
        return (
            take(path, -1),
            path.good[length // 2 :].mean(axis=0),
            conditioned(path.walker.position[legs], rates, runs),
        )

    ends, good, draws = loops.map(sample, (keys[:CHAINS], rates, HUNCHES.quadric))
    draws = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), draws)
    weights = _weights(draws)
    doubted = (good.mean(axis=0) < 0.5) & (runs.has_value > 0)
    doubted &= doubted.sum() < MOST_BAD * runs.has_value.sum()
    folds, apart = folds_of(runs, clustered), clustered | needs_iteration(runs)

    def hold_out(setting: tuple) -> Predicted:
        fold, keys, source = setting
        others, legs = runs.keeping(1.0 * (folds != fold)), length + np.arange(fold_length)
        path = walk(take(ends, source), keys[:fold_length], legs, take(rates, source), others, robust)
        given = runs.keeping(1.0 * ((folds != fold) | ~apart))
        last = path.walker.position[-min(kept, max(fold_length - 1, 1)) :]
        found = conditioned(last, take(rates, source), given).left_out
        return jax.tree.map(lambda leaf: xp.median(leaf, axis=0), found)

    held_out = take(draws.left_out, 0)
    if not loops.stopped:
        sources = xp.searchsorted(xp.cumsum(weights.reshape(CHAINS, -1).sum(axis=1)), (np.arange(FOLDS) + 0.5) / FOLDS)
        by_fold = loops.map(hold_out, (np.arange(FOLDS), keys[CHAINS:], xp.minimum(sources, CHAINS - 1)))
        held_out = jax.tree.map(lambda leaf: leaf[folds, np.arange(len(folds))], by_fold)
    order = xp.argsort(-weights)
    return Inferred(take(draws, xp.where(weights[order] > 0, order, order[0])), weights[order], held_out, doubted)


@jax.jit
def random_keys(key: Any) -> Any:
    """The raw data of a key for each leg of each chain and fold."""
    return jax.random.bits(key, (CHAINS + FOLDS, 1 + chain.LIGHT.legs, 2), np.uint32)


def _weights(draws: Conditioned) -> Any:
    """`exp(2 misfit)` is a draw's typical predictive variance, so these are inverse-variance weights."""
    xp = namespace(draws)
    finite = xp.isfinite(sum(leaf.reshape(len(leaf), -1).sum(axis=1) for leaf in jax.tree.leaves(draws)))
    misfit = xp.where(finite, draws.misfit, np.inf)
    weights = xp.exp(-2 * (misfit - misfit.min()))
    return weights / weights.sum()
