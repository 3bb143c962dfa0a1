"""From the weighed candidates of a curve or a field to its model, with its band and its held-out record.

A band grows with the distance from the runs. That comes from a *gauge*: kriging that is used only for its standard
deviation.
"""

import numpy as np

from jnll.data.blind_spots import BlindSpots
from jnll.fitting.places.band import Band, noise_variance
from jnll.fitting.places.candidates import NETWORKS, Candidates, weighed
from jnll.fitting.places.data import PlacesData, centred
from jnll.fitting.places.extension import FieldPredictor
from jnll.fitting.places.gaps import gaps_of
from jnll.fitting.places.models import kind_for
from jnll.fitting.places.predictor import Mean, PlacesPredictor
from jnll.gp.kriging import Kriging
from jnll.gp.probes import probes_like
from jnll.gp.runs import padded
from jnll.model.assembly import with_held_out
from jnll.model.diagnostics import Diagnostics, highest_plausible_q2
from jnll.model.model import Model
from jnll.numerics.arrays import TINY
from jnll.numerics.loops import Loops
from jnll.numerics.precision import Precise

MOST_AVERAGED_OUT = 0.5  # of the held-out squared error, which is that of single networks and not of their mean
MOST_GAP_GAUGES = 3


def assembled(candidates: Candidates, loops: Loops) -> Model:
    """The model of the candidates' runs: their weighted mean, with a band that is scaled to its held-out errors."""
    data, networks, scaling = candidates.data, candidates.networks, candidates.data.chart.scaling
    weights, predicted = weighed(candidates)
    gauge, deviations = _gauge(candidates, loops)
    is_finest = data.folds.is_finest
    deviations = deviations[is_finest]
    band = _band(candidates, predicted[is_finest], deviations)

    # A run is held out from one network only, whose error is larger than that of their mean.
    of_noise = np.mean(band.noise)  # type: ignore[arg-type]
    error_variance = max(data.mean_square(predicted) - of_noise, TINY)
    averaged_out = weights[NETWORKS] ** 2 * networks.variance / error_variance if networks else 0
    share_left = 1 - min(averaged_out, MOST_AVERAGED_OUT)
    predictor = _predictor(candidates, weights, band.replace(weights=share_left * band.weights), gauge, deviations)

    # The error to expect is that of the held-out runs, at the remoteness of new points.
    is_clustered = data.folds.is_clustered & ~candidates.space.discrete
    probes = probes_like(scaling.forward(data.samples.x), is_clustered, is_finest)
    by_place = np.mean(predictor.remoteness_by_place(scaling.inverse(probes)) ** 2, axis=0) + 0 * band.profile
    of_remoteness = np.average(by_place, weights=band.profile + TINY)

    # The networks' mean gains by having every run, and so does a point that is nearer to one. That counts only once.
    share = min(share_left, of_remoteness) if of_remoteness < 1 else share_left * of_remoteness
    expected = np.sqrt(of_noise + share * error_variance)
    covers_the_box = not (data.folds.is_clustered or gauge.unseen.thin)
    found = Diagnostics(
        error_source="cross-validation on whole runs",
        expected_q2=highest_plausible_q2(covers_the_box * expected, np.sqrt(np.mean(centred(data.y) ** 2))),
        clustered=np.asarray(data.folds.is_clustered),
        weights={name: np.asarray(weight) for name, weight in weights.items()},
    )
    model = kind_for(data.samples)(predictor, data.samples, candidates.space, found)
    return with_held_out(
        model, data.samples.y[is_finest], scaling.output(predicted[is_finest]), scaling.deviation * expected
    )


def _band(candidates: Candidates, predicted: np.ndarray, deviations: np.ndarray) -> Band:
    """That of the finest runs' held-out predictions, where the runs differ. `deviations` are the gauge's."""
    data, limits = candidates.data, candidates.limits
    is_fixed = limits.apply.all(axis=0) & (limits.ends[0] == limits.ends[1])
    true = np.where(is_fixed, np.nan, data.y[data.folds.is_finest])
    noise = np.maximum(noise_variance(predicted - true), 0 if data.noise is None else data.noise[data.folds.is_finest])
    remoteness = deviations / np.sqrt(np.mean(deviations**2))
    return Band.of(true, predicted, remoteness, noise, has_axis=data.s is not None)


def _predictor(
    candidates: Candidates, weights: dict[str, float], band: Band, gauge: Kriging, deviations: np.ndarray
) -> PlacesPredictor:
    """Of the candidates that have any weight."""
    data, networks, m = candidates.data, candidates.networks, candidates.data.y.shape[1]
    bases = {name: one.parts() for name, one in candidates.bases.items() if weights[name]}
    gap_gauges, gauge_of_place = _gap_gauges(data, gauge)
    mean = Mean(
        s=np.linspace(0, 1, m) if data.coordinates is None else data.coordinates,
        columns=np.arange(m),
        networks=networks.members if networks and weights[NETWORKS] else None,
        bases=tuple(basis for basis, _ in bases.values()),
        weights=np.array([weights.get(name, 0) for name in (NETWORKS, *bases)]),
    )
    predictor = PlacesPredictor(
        chart=data.chart,
        indicators=data.indicators,
        candidates=mean,
        parts=tuple(part for _, parts in bases.values() for part in parts),
        limits=candidates.limits,
        band=band,
        gauges=(gauge,),
        usual_variance=np.mean(deviations**2),
        gap_gauges=gap_gauges,
        gauge_of_place=gauge_of_place,
    )
    if data.sites is None:
        return predictor
    loadings = tuple(candidates.bases[name].loadings for name in bases)
    predictor = predictor.replace(band=band.replace(modes=band.modes.astype(np.float32)))  # for a smaller file
    return FieldPredictor(**vars(predictor), loadings=loadings, filler=candidates.filler)


def _gauge(candidates: Candidates, loops: Loops) -> tuple[Kriging, np.ndarray]:
    """Rough kriging of all places, whose scale says how remote a point is; and that scale at each held-out run."""
    data = candidates.data
    process, _, deviations = data.kriged(next(iter(candidates.bases.values())).scores, loops, is_rough=True)
    chart = data.chart.replace(scaling=data.chart.scaling.replace(mean=np.zeros(()), deviation=np.ones(())))
    process = process.replace(weights=process.weights[:, 0])
    unseen = BlindSpots.of(data.samples.x, None, candidates.space)
    return Kriging(chart, data.indicators, Precise.of(process), np.ones(()), unseen), deviations


def _gap_gauges(data: PlacesData, gauge: Kriging) -> tuple[tuple[Kriging, ...], np.ndarray | None]:
    """The gauge without the runs that lack some places, and the gauge of each place, as `PlacesPredictor` has them.

    The places are put into a few groups by how many runs lack them. The worst place of a group speaks for it.
    """
    gaps = gaps_of(data.y)
    if not gaps:
        return (), None
    process, gauges, gauge_of_place = gauge.process.whole(), [], np.zeros(data.y.shape[1], int)
    for group in np.array_split(np.arange(len(gaps)), min(len(gaps), MOST_GAP_GAUGES)):
        lacks = padded(gaps[group[-1]][0][data.kriged_rows], len(process.runs))
        gauges.append(gauge.replace(process=Precise.of(process.replace(precisions=process.precisions * ~lacks))))
        gauge_of_place[np.concatenate([gaps[k][1] for k in group])] = len(gauges)
    return tuple(gauges), 1.0 * (np.arange(len(gauges) + 1)[:, None] == gauge_of_place)
