"""The candidates for an output with places, which are networks and bases of principal components; and their weights."""

from typing import NamedTuple

import numpy as np

from jnll.data.samples import Samples
from jnll.data.space import Space
from jnll.errors import InputError
from jnll.fitting.places.bases import KINDS
from jnll.fitting.places.components import Components, NumberFit
from jnll.fitting.places.data import PlacesData, are_fixed
from jnll.fitting.places.gaps import GapFiller
from jnll.fitting.places.network import Networks, Start
from jnll.fitting.requirements import FEWEST_ROWS
from jnll.fitting.stacking import least_squares_weights
from jnll.gp.validation import FOLDS
from jnll.model.bounded import Limits
from jnll.model.memory import Memory
from jnll.numerics.arrays import Array
from jnll.numerics.loops import Loops

NETWORKS = "networks"
IN_THE_RUNNING = 2.5  # times the networks' error that kriged components may have, and still be refined
NEARLY_TIED = 1.15  # and times that of a basis which has been refined
ON_A_LIMIT = 0.01  # the share of all values that must be the very lowest, for that to be a floor


class Candidates(NamedTuple):
    """The fitted candidates of some runs."""

    data: PlacesData
    space: Space
    limits: Limits  # in the user's units
    filler: GapFiller | None
    filled: np.ndarray  # `data.y` without gaps
    bias: np.ndarray  # that the filled values give the bases' held-out predictions
    networks: Networks | None
    bases: dict[str, Components]

    @property
    def held_out(self) -> dict[str, np.ndarray]:
        """Each one's predictions `(rows, m)` of the runs that it has not seen, by its name."""
        found = {name: one.held_out(self.data.s) - self.bias for name, one in self.bases.items()}
        return found if self.networks is None else {NETWORKS: self.networks.held_out} | found

    @property
    def memory(self) -> dict[str, object]:
        """What an update carries on from: each component's chains, and the fold that the networks gave each run."""
        found: dict[str, object] = {name: one.memory for name, one in self.bases.items()}
        return found if self.networks is None else found | {NETWORKS: (self.data.samples.x, self.networks.folds)}


def fitted_candidates(
    key: Array, samples: Samples, space: Space, effort: str, loops: Loops, has_networks: bool, start: Start | None
) -> Candidates:
    """Kriged components in each basis that suits, and networks, which may carry on from a `start`."""
    _require_learnable(samples)
    data, limits = PlacesData.of(samples, space), _limits(samples.y)
    filler = GapFiller.of(data, loops) if data.sites or np.isnan(data.y).any() else None
    filled, bias = filler.filled(data.y) if filler else (data.y, np.zeros_like(data.y))
    filled = np.asarray(standard_limits(limits, data).clip(filled))
    bases = {name: found for name, kind in KINDS.items() if (found := Components.of(kind, data, filled, loops))}
    networks = Networks.of(key, data, effort, loops, start) if has_networks and data.coordinates is not None else None
    return Candidates(data, space, limits, filler, filled, bias, networks, bases)


def trained_on(key: Array, candidates: Candidates, effort: str, loops: Loops, times: float = 3.0) -> Candidates:
    """With a field's networks trained for so many times as long again, if they lead and then predict better.

    A feature that moves through two or three dimensions takes far longer to sharpen than one along an axis.
    """
    data, networks = candidates.data, candidates.networks
    if not (data.sites and networks) or weighed(candidates)[0][NETWORKS] < 1 / 2:
        return candidates
    longer = Networks.of(key, data, effort, loops, Start(networks.members, data.samples.x, networks.folds, times))
    return candidates._replace(networks=min(networks, longer, key=lambda one: data.mean_square(one.held_out)))


def refined(
    candidates: Candidates, fit_number: NumberFit, most: int, loops: Loops, memory: Memory | None
) -> Candidates:
    """With fits of their own for the worst components in each basis that could then win."""
    data, bases = candidates.data, dict(candidates.bases)
    errors = {name: data.mean_square(own) ** 0.5 for name, own in candidates.held_out.items()}
    to_beat = IN_THE_RUNNING * errors.get(NETWORKS, np.inf)
    for name in sorted(bases, key=errors.__getitem__):
        if errors[name] > to_beat:
            break
        earlier = memory.chains.get(name, {}) if memory else {}
        bases[name] = bases[name].refined(data, candidates.filled, fit_number, most, earlier, loops)
        to_beat = min(to_beat, NEARLY_TIED * data.mean_square(bases[name].held_out(data.s) - candidates.bias) ** 0.5)
    return candidates._replace(bases=bases)


def weighed(candidates: Candidates) -> tuple[dict[str, float], np.ndarray]:
    """The candidates' weights, and their weighted mean's held-out predictions `(rows, m)` in the standard output."""
    data, by_name = candidates.data, candidates.held_out
    held_out = np.array(list(by_name.values()))
    is_finest, folds = data.folds.is_finest, data.folds.labels(FOLDS)
    residuals = np.nan_to_num(held_out - data.y)

    # Each run's own prediction takes weights that were found without its fold, or they would flatter it.
    others = [is_finest & (folds != fold) for fold in range(FOLDS)]
    without_each_fold = np.array(
        [least_squares_weights(residuals[:, own if own.any() else is_finest]) for own in others]
    )
    predicted = standard_limits(candidates.limits, data).clip(
        np.einsum("rk,krm->rm", without_each_fold[folds], held_out)
    )
    return dict(zip(by_name, least_squares_weights(residuals[:, is_finest]), strict=True)), np.asarray(predicted)


def _limits(y: np.ndarray) -> Limits:
    """An output keeps its sign, any floor or ceiling that many of its values lie on, and what all its runs agree on."""
    lowest, highest = np.nanmin(y, axis=0), np.nanmax(y, axis=0)
    is_fixed = are_fixed(y)
    ends, apply = [], []
    for sign, extreme in ((1, lowest.min()), (-1, highest.max())):
        is_on_it = y[:, ~is_fixed] == extreme
        is_limit = is_on_it.mean() >= ON_A_LIMIT and is_on_it.any(axis=1).sum() >= FEWEST_ROWS
        keeps_sign = sign * extreme >= 0
        ends.append(np.where(is_fixed, lowest, extreme if is_limit else 0))
        apply.append(is_fixed | is_limit | keeps_sign)
    return Limits(np.array(ends), np.array(apply))


def standard_limits(limits: Limits, data: PlacesData) -> Limits:
    """In the standard output."""
    return limits.replace(ends=data.chart.scaling.standard(limits.ends))


def _require_learnable(samples: Samples) -> None:
    name, y = samples.outputs[0] if samples.curves else "the field", samples.y
    if len(samples) < FEWEST_ROWS:
        raise InputError(f"Too few runs with {name}: a fit needs {FEWEST_ROWS} different ones, and got {len(y)}.")
    is_unknown = np.isnan(y).all(axis=0)
    if is_unknown.any():
        raise InputError(f"No run has {samples.targets[is_unknown.argmax()]}. Leave that place out.")
    if not np.any(np.nanmax(y, axis=0) > np.nanmin(y, axis=0)):
        raise InputError(f"All runs have the same values of {name}.")
    if not np.ptp(samples.x, axis=0).any():
        raise InputError("Every input is constant, so nothing explains the output.")
