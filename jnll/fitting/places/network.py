"""A network over the inputs and the coordinates together, for a curve or a field.

A shock or a resonance that moves with the inputs is a ridge in that joint space. A small first network shifts and
stretches a few copies of the coordinates, which straightens those level sets. It is trained by Muon, in float32.

`w` is n inputs, and `s` the k coordinates of a place. A curve has one coordinate, its axis.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from flax import struct

from jnll.fitting.places.data import PlacesData
from jnll.numerics import muon
from jnll.numerics.arrays import Array, Scalar, take
from jnll.numerics.loops import Loops

WIDTH = 48
WARP_WIDTH = 16
COPIES = 4  # of the axis
AXIS_SIZE = 3.0  # of the first weights on the axis, along which a curve varies faster than with the inputs
INPUT_SIZE = 0.3
WARP_SIZE = 0.3

EFFORTS = {"quick": (4, 1500), "normal": (6, 4000), "thorough": (10, 10_000)}  # networks, and steps for each
USUAL_ROWS = 60  # the steps grow with the root of any more, up to fourfold
GRADIENT_WEIGHT = 0.5  # of the gradients' error against that of the values, each over its own size
SPARSITY = 2e-3  # the penalty on each input's scale, which switches idle inputs off


class CurveNetwork(struct.PyTreeNode):
    log_scales: Array  # (n + k,) of the inputs, and then of the coordinates
    warp: tuple[Array, Array, Array]  # a matrix, its bias and another matrix
    of_axis: Array  # (k, WIDTH) the first weights of the coordinates; or for one, a vector, which Adam trains
    matrices: tuple[Array, Array, Array]
    biases: tuple[Array, Array, Array]
    outer: Array
    offset: Array

    @staticmethod
    def random(key: Array, n: int, k: int) -> "CurveNetwork":
        keys = iter(jax.random.split(key, 9))

        def normal(size: float, *shape: int) -> Array:
            return size * jax.random.normal(next(keys), shape, jnp.float32)

        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, jnp.float32)

        hidden = (normal(WIDTH**-0.5, WIDTH, WIDTH) for _ in range(2))
        return CurveNetwork(
            log_scales=zeros(n + k),
            warp=(normal(0.5 / n**0.5, n, WARP_WIDTH), normal(0.3, WARP_WIDTH), zeros(WARP_WIDTH, 2 * k * COPIES)),
            of_axis=normal(1, k, WIDTH).squeeze(),
            matrices=(normal(INPUT_SIZE / n**0.5, n, WIDTH), next(hidden), next(hidden)),
            biases=(normal(0.5, WIDTH), normal(0.5, WIDTH), normal(0.5, WIDTH)),
            outer=zeros(WIDTH),
            offset=zeros(),
        )

    def __call__(self, w: Array, s: Array) -> Array:
        """At inputs `(..., n)` and coordinates `(..., k)`, which broadcast. Both lie in [-1, 1]."""
        scales, n, k = jnp.exp(self.log_scales), w.shape[-1], s.shape[-1]
        w = w * scales[:n]
        moves = WARP_SIZE * jax.nn.silu(w @ self.warp[0] + self.warp[1]) @ self.warp[2]
        stretch, shift = jnp.unstack(moves.reshape(*w.shape[:-1], 2, k, COPIES), axis=-3)
        copies = (s[..., None] * jnp.exp(stretch) + shift) * scales[n:, None]

        # Each copy feeds its own share of the first layer.
        width = self.of_axis.shape[-1]
        is_fed = np.arange(COPIES)[:, None] == np.arange(width) * COPIES // width
        weights = (self.of_axis.reshape(k, 1, width) * is_fed).reshape(k * COPIES, width)
        along = copies.reshape(*copies.shape[:-2], k * COPIES) @ weights
        hidden = jax.nn.silu(w @ self.matrices[0] + AXIS_SIZE * (along + self.biases[0] / 2))
        for matrix, bias in zip(self.matrices[1:], self.biases[1:], strict=True):
            hidden = jax.nn.silu(hidden @ matrix + bias)
        return hidden @ self.outer + self.offset


class Start(NamedTuple):
    """Networks to carry on from, with the inputs of the runs that they had, and each of those runs' fold."""

    members: CurveNetwork
    x: Array
    folds: Array
    share: float = 0.25  # of the usual steps to take, and the square of their share of the usual learning rate


class Networks(NamedTuple):
    """One network for each fold, which has not seen that fold's curves. The prediction is their mean."""

    members: CurveNetwork  # stacked
    folds: np.ndarray  # (rows,)
    held_out: np.ndarray  # (rows, m)
    variance: float  # among the members at new points, which is in each one's error and not in that of their mean

    @classmethod
    def of(cls, key: Array, data: PlacesData, effort: str, loops: Loops, earlier: Start | None) -> Self:
        count, steps = EFFORTS[effort]
        steps *= np.clip(np.sqrt(len(data.y) / USUAL_ROWS), 1, 4)
        folds, recipe = np.asarray(data.folds.labels(count)), muon.Recipe(_loss, batch=256, rate=0.015, decay=0.03)
        if earlier is not None:  # a member has seen every old run outside its fold, so those keep their folds
            count, steps = len(earlier.members.offset), earlier.share * steps
            decay = recipe.decay / 10 if data.sites else recipe.decay  # a field's many values leave less to overfit
            recipe = recipe._replace(rate=earlier.share**0.5 * recipe.rate, decay=decay)
            fold_at = {x.tobytes(): fold for x, fold in zip(earlier.x, earlier.folds, strict=True)}
            folds = np.array(
                [fold_at.get(x.tobytes(), new) for x, new in zip(data.samples.x, folds % count, strict=True)]
            )
            is_old = np.array([x.tobytes() in fold_at for x in data.samples.x])
            folds = np.where(is_old, folds, folds[data.folds.groups])  # a new run joins any close neighbour
        examples, places = _Examples.of(data), (2 * np.c_[data.coordinates] - 1).astype(np.float32)
        elsewhere = np.random.default_rng(0).permuted(examples.w, axis=0)
        tested, offsets = _tested_places(data, examples, places)
        sizes = {"n": data.w.shape[1], "k": places.shape[1]}

        def member(fold: Array) -> tuple[CurveNetwork, Array, Array]:
            own_key, is_seen = jax.random.fold_in(key, fold), ~np.isnan(examples.y) & (folds != fold)[:, None]
            start = take(earlier.members, fold) if earlier else loops.call(CurveNetwork.random, own_key, **sizes)
            seen_first = np.argsort(~is_seen.ravel(), stable=True).astype(np.int32)
            network = muon.trained(own_key, start, (examples, seen_first), is_seen.sum(), steps, recipe, loops)
            at_runs = loops.call(_curves, network, examples.w, tested, is_elementwise=True)
            at_others = loops.call(_curves, network, elsewhere, places[None], is_elementwise=True)
            return network, at_runs, at_others

        members, at_runs, at_others = loops.map(member, np.arange(count))
        held_out = np.asarray(at_runs, float)[folds, np.arange(len(folds))] + offsets
        return cls(members, folds, held_out, float(np.var(at_others, axis=0).mean()))


class _Examples(NamedTuple):
    """In float32, with the inputs and the coordinates in [-1, 1]."""

    w: Array  # (rows, n)
    s: Array  # (rows, m, k), or (1, m, k) if the runs share their places
    y: Array  # (rows, m) with NaN where not known
    precisions: Array  # (rows,)
    grad: Array | None  # (rows, m, n) with NaN where not known
    gradient_weight: Array

    @classmethod
    def of(cls, data: PlacesData) -> Self:
        y, s, grad, weight = data.y, np.c_[data.coordinates][None], None, 0.0
        if data.sites is not None:  # each run at its own nodes, of which it may have far more than the fit has places
            values, s = data.sites.examples()
            y = np.asarray(data.chart.scaling.standard(values))
        elif data.grad is not None:
            grad = data.indicators.extended(data.grad * data.chart.scaling.stretch(data.samples.x)[:, None] / 2, np.nan)
            weight = GRADIENT_WEIGHT * np.nanstd(data.y, axis=0).mean() / np.sqrt(np.nansum(grad**2, axis=2).mean())
        own = cls(2 * data.w - 1, 2 * s - 1, y, data.precisions, grad, np.nan_to_num(weight))
        return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), own)


def _tested_places(data: PlacesData, examples: _Examples, places: np.ndarray) -> tuple[Array, Scalar]:
    """Where to ask a network about held-out runs, and what to add to its answers.

    Runs that were each meshed anew have only interpolated values at the places of the fit. The error at a place is
    then taken to be that at the run's nearest node, where the truth is known.
    """
    if data.sites is None or not data.sites.is_remeshed:
        return places[None], 0.0
    rows = np.arange(len(data.y))[:, None]
    nearest = np.array([scipy.spatial.KDTree(own).query(places)[1] for own in examples.s])
    offsets = data.y - examples.y[rows, nearest]
    return np.where(np.isnan(offsets)[..., None], places, examples.s[rows, nearest]), np.nan_to_num(offsets)


def _loss(network: CurveNetwork, data: tuple[_Examples, Array], picks: Array) -> Array:
    examples, seen_first = data
    rows, places = jnp.divmod(seen_first[picks], examples.y.shape[1])
    s = examples.s[rows % len(examples.s), places]
    predicted, pull_back = jax.vjp(lambda w: network(w, s), examples.w[rows])
    error = muon.root_mean(examples.precisions[rows] * (predicted - examples.y[rows, places]) ** 2)
    if examples.grad is not None:
        true, own = examples.grad[rows, places], pull_back(jnp.ones_like(predicted))[0]
        squares = jnp.where(jnp.isnan(true), 0, own - jnp.nan_to_num(true)) ** 2
        error += examples.gradient_weight * muon.root_mean(squares.sum(axis=1))
    return error + SPARSITY * jnp.exp(network.log_scales[: examples.w.shape[1]]).sum()


def _curves(network: CurveNetwork, w: Array, s: Array) -> Array:
    """`(rows, m)` for inputs `(rows, n)`, at places `(rows, m, k)` or `(1, m, k)`."""
    return jax.lax.map(lambda row: network(w[row], s[row % len(s)]), jnp.arange(len(w)))
