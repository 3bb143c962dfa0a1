"""A model of several fidelities, as users meet it: the model of the finest, which holds the runs of all.

It is fitted as a *multilevel* model, whose last input is the level. Only fits, and choices of levels, need that form.
"""

from typing import Self, cast

import numpy as np

from jnll.data.blind_spots import BlindSpots
from jnll.data.fidelities import runs_at, space_without_level
from jnll.model.assembly import side_by_side
from jnll.model.chart import Chart
from jnll.model.maps import Linear
from jnll.model.model import Model
from jnll.model.predictor import Predictor
from jnll.model.wrapper import InputWrapper
from jnll.numerics.arrays import Array, take, xp


class AtLevel(InputWrapper):
    """Another predictor, with its last input held at one level."""

    codes: Array  # of the levels that it builds on. It is held at the last.
    unseen: BlindSpots

    def inputs(self, x: Array) -> Array:
        return xp.concatenate([x, self.codes[-1] + 0 * x[..., :1]], axis=-1)

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        mean, gradient = self.free.mean_and_gradient(self.inputs(x))
        return mean, gradient[..., :-1]

    def at_places(self, columns: np.ndarray, between: np.ndarray | None = None) -> Self:
        return self.replace(free=self.free.at_places(columns, between))

    def at_place(self, column: int) -> Self:
        return self.replace(free=self.free.at_place(column))

    def standardised_by(self, y: np.ndarray) -> Self:
        return super().standardised_by(y).replace(free=self.free.standardised_by(y))

    @property
    def blind_spots(self) -> BlindSpots:
        return self.unseen


def finest(model: Model) -> Model:
    """The model of the finest level of a multilevel one. Any other model stays as it is."""
    if not model.space.fidelities:
        return model
    code, found = model.space.fidelities[-1], model.diagnostics
    samples, space = runs_at(model.samples, code), space_without_level(model.space)
    if model.outputs is not None:
        return side_by_side(samples, list(map(finest, model.fits)), type(model)).replace(multilevel=model.record)

    is_finest = model.space.is_finest(model.samples.x)
    found = found.replace(
        held_out_rows=None if found.held_out_rows is None else (np.cumsum(is_finest) - 1)[found.held_out_rows],
        verdicts=take(found.verdicts, is_finest),
        memory=None,
    )
    scaling = model.predictor.chart.scaling
    scaling = scaling.replace(floor=scaling.floor[:-1], origin=scaling.origin[:-1], width=scaling.width[:-1])
    grad = model.samples.grad[..., :-1] if model.samples.grad is not None and model.samples.y.ndim == 1 else None
    predictor = AtLevel(
        chart=Chart(scaling, Linear(np.eye(len(samples.names)))),
        free=model.predictor,
        codes=np.array(model.used_fidelities, float),
        unseen=BlindSpots.of(model.samples.x[:, :-1], grad, space),
    )
    geometry = model.geometry and finest(model.geometry)
    return type(model)(predictor, samples, space, found, None, geometry, model.record.replace(geometry=None))


def multilevel(model: Model) -> Model:
    """The inverse of `finest`."""
    if (own := model.multilevel) is None:
        return model
    if model.outputs is not None:
        return side_by_side(own.samples, list(map(multilevel, model.fits)), type(model))
    predictor: Predictor = cast(AtLevel, model.predictor).free
    geometry = model.geometry and multilevel(model.geometry)
    return type(model)(predictor, own.samples, own.space, own.diagnostics, None, geometry)
