"""A field's predictor at other places than those of its fit: at all nodes, or at any points.

Its networks take any coordinates. Its principal components are weighted sums of the runs, and so extend to wherever
the runs have values. Its band is that of the nearest place, in proportion to the runs' spread.
"""

from collections.abc import Callable
from functools import lru_cache
from math import ceil, log2

import numpy as np
from flax import struct

from jnll.data.fields.places import Places, Sites
from jnll.fitting.places.bases import Basis
from jnll.fitting.places.data import are_fixed
from jnll.fitting.places.gaps import GapFiller
from jnll.fitting.places.predictor import PlacesPredictor
from jnll.model.bounded import ClippedCurve, Limits
from jnll.model.predictive import Predictive, StraightCurve
from jnll.model.predictor import Predictor
from jnll.numerics.arrays import TINY, Array, xp

BLOCK = 2**13  # places that are predicted together


class FieldPredictor(PlacesPredictor):
    """The predictor at the places of a field's fit, with what it takes to extend it."""

    loadings: tuple[np.ndarray, ...] = ()  # for each basis `(components, rows)`: its directions, as sums of the runs
    filler: GapFiller | None = None

    def extended(self, sites: Sites, own_values: np.ndarray, places: Places) -> PlacesPredictor:
        """The predictor at other places. One at which no run has a value stands for the nearest that has.

        `sites` has the runs of the fit, and `own_values (rows, m)` are those at its places.
        """
        scaling, band, unit = self.chart.scaling, self.band, sites.unit(places.coordinates)
        variances = np.nanvar(scaling.standard(own_values), axis=0)
        varies = np.nanmax(own_values, axis=0) > np.nanmin(own_values, axis=0)
        nearest = sites.nearest(places.coordinates, among=np.flatnonzero(varies))

        # Interpolating every run's own mesh is slow, and networks do without.
        is_needed = self.candidates.bases or not sites.is_remeshed
        runs = _runs_at(sites, places) if is_needed else own_values[:, nearest]
        runs = np.where(np.isnan(runs).all(axis=0), own_values[:, nearest], runs)
        limits = _limits(self.limits, nearest, runs)

        assert self.filler is not None and band.noise is not None
        y = np.asarray(scaling.standard(runs))
        spread, usual = np.nanvar(y, axis=0), band.profile[nearest]
        # The usual error keeps its share of the spread. Where the runs hardly vary, it stays as it is.
        profile = usual * (spread + usual) / (variances[nearest] + usual)
        if self.candidates.bases:  # which need all values, filled in as they were for the fit
            y = np.asarray(scaling.standard(limits.clip(scaling.output(self.filler.filled(y)[0]))))
        middle = np.nanmedian(y, axis=0) if np.isnan(y).any() else np.median(y, axis=0)
        band = band.replace(
            profile=profile,
            modes=band.modes[:, nearest],
            noise=band.noise[nearest],
            moments=np.array([middle, spread + profile + TINY]),
        )
        bases = tuple(_basis_at(*pair, y) for pair in zip(self.candidates.bases, self.loadings, strict=True))
        return self.replace(
            candidates=self.candidates.replace(s=unit, columns=np.arange(len(unit)), bases=bases),
            limits=limits,
            band=band,
            gauge_of_place=None if self.gauge_of_place is None else self.gauge_of_place[:, nearest],
        )


class InBlocks(Predictor):
    """A field's predictor at any number of places. It extends to one block of them at a time, to bound the memory."""

    block: Callable[[int], PlacesPredictor] = struct.field(pytree_node=False)  # by its first place
    count: int = struct.field(pytree_node=False)  # of places

    @classmethod
    def of(cls, predictor: FieldPredictor, sites: Sites, own_values: np.ndarray, places: Places) -> "InBlocks":
        size = min(2 ** ceil(log2(len(places))), BLOCK)  # so that few sizes compile

        @lru_cache(maxsize=8)
        def block(start: int) -> PlacesPredictor:
            some = np.minimum(start + np.arange(size), len(places) - 1)
            return predictor.extended(sites, own_values, places[some])

        return cls(predictor.chart, block, len(places))

    def mean(self, x: Array) -> Array:
        return self.joined(lambda part: part.mean(x))

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        return self.mean(x), self.joined(lambda part: part.mean_and_gradient(x)[1].mT).mT

    def predictive(self, x: Array, noise: bool = True) -> Predictive:
        return from_arrays(self.joined(lambda part: as_arrays(part.predictive(x, noise))))

    def noise(self, x: Array) -> Array:
        return self.joined(lambda part: part.noise(x))

    def draw(self, x: Array, key: Array, stretch: Array) -> Array:
        """With one key, the blocks' draws are joint."""
        return self.joined(lambda part: part.draw(x, key, stretch))

    def joined(self, result: Callable[[PlacesPredictor], Array]) -> Array:
        """The blocks' results, side by side on their last axis."""
        results = [result(self.block(start)) for start in range(0, self.count, BLOCK)]
        return xp.concatenate(results, axis=-1)[..., : self.count]


def as_arrays(found: Predictive) -> Array:
    """`(4, ..., places)` a distribution as its prediction, its scale, and its floor and ceiling or NaN."""
    assert isinstance(found.curve, ClippedCurve)
    limits = found.curve.limits
    floor, ceiling = xp.where(limits.apply, limits.ends, np.nan)
    return xp.stack(xp.broadcast_arrays(found.prediction, found.scale, floor, ceiling))


def from_arrays(arrays: Array) -> Predictive:
    """The inverse of `as_arrays`."""
    prediction, scale = arrays[0], xp.abs(arrays[1])  # interpolation may have turned its sign
    limits = Limits(xp.nan_to_num(arrays[2:]), ~xp.isnan(arrays[2:]))
    return Predictive(prediction, scale, scale, ClippedCurve(StraightCurve(prediction, scale), limits))


def _runs_at(sites: Sites, places: Places) -> np.ndarray:
    """`(rows, p)` with NaN outside a run's part. A point outside all of them gets values from their edges."""
    if places.indices is not None:
        return sites.values(places)
    values, is_inside = sites.whole.interpolated(places.coordinates)
    return np.where(is_inside | ~is_inside.any(axis=0), values, np.nan)


def _limits(own: Limits, nearest: np.ndarray, runs: np.ndarray) -> Limits:
    """The field's floor and ceiling, and the value of any place where all runs agree."""
    is_fixed = are_fixed(runs)
    return Limits(np.where(is_fixed, np.nanmin(runs, axis=0), own.ends[:, nearest]), is_fixed | own.apply[:, nearest])


def _basis_at(basis: Basis, loadings: np.ndarray, y: np.ndarray) -> Basis:
    codes = basis.encoded(y)
    centre = codes.mean(axis=0)
    return basis.replace(centre=centre, directions=loadings @ (codes - centre))
