"""The model of a field on a mesh, as users meet it."""

from functools import cached_property
from typing import Any, cast

import numpy as np

from jnll.data.arrays import Numbers
from jnll.data.fields.mesh import Mesh
from jnll.data.fields.places import Places, Sites
from jnll.data.samples import Samples, without_repeats
from jnll.errors import InputError, warn
from jnll.fitting.places.extension import FieldPredictor, InBlocks, as_arrays, from_arrays
from jnll.fitting.places.features_of import WithFeatures
from jnll.model.finest import AtLevel, multilevel
from jnll.model.model import Model
from jnll.model.predictor import Predictor
from jnll.numerics.arrays import Array, is_traced, on_host, xp


class FieldModel(WithFeatures, repr=False, eq=False):
    """A model of one field. After the rows, its results have the shape of a run's values, or a place for each of `at`.

    `at` is points `(p, dims)` anywhere in the part, or one point. A model of runs that were each meshed anew needs
    it. A point outside the part gets a warning, and a node that no run has a value for gets NaN.

    >>> import jnll
    >>> x, nodes = jnll.design({"tilt": (1, 3)}, count=12), np.indices((5, 5)).reshape(2, -1).T / 4
    >>> model = jnll.fit(x, jnll.Fields(nodes, x * nodes[:, 0] + nodes[:, 1]))
    >>> model.predict([[2.0]]).shape, model.predict([2.0], at=[0.3, 0.4]).round(2)
    ((1, 25), np.float64(1.0))
    """

    @property
    def sites(self) -> Sites:
        return cast(Sites, self.samples.curves[0])

    def predict(self, x: Numbers, at: Numbers = None) -> Array:
        """The fields, `(rows, nodes)` or `(rows, nodes, components)`."""
        return self._shaped(Model.predict(self._at(at), x), x, at)

    def gradient(self, x: Numbers, at: Numbers = None) -> Array:
        """Their derivatives by the inputs, on a further last axis. At a node that moves, they follow the node."""
        if at is not None and self.sites.moves:
            raise InputError(f"The mesh moves, so ask for one point, as model['{self.targets[0]}(1, 2)'].gradient(x).")
        by_input = xp.moveaxis(Model.gradient(self._at(at), x), -1, 0)
        return xp.moveaxis(self._shaped(by_input, x, at), 0, -1)

    def predictive(self, x: Numbers, noise: bool = True, at: Numbers = None) -> Any:
        """The distribution at each place, as in `Model.predictive`."""
        return from_arrays(self._shaped(as_arrays(Model.predictive(self._at(at), x, noise)), x, at))

    def predict_interval(self, x: Numbers, level: float = 0.9, at: Numbers = None) -> tuple[Array, Array]:
        """The band, as `(lower, upper)`. It holds this share of a new run's nodes, and not of whole runs."""
        lower, upper = self._shaped(xp.stack(Model.predict_interval(self._at(at), x, level)), x, at)
        return lower, upper

    def noise(self, x: Numbers, at: Numbers = None) -> Array:
        """The standard deviation of repeats of a run, at each place."""
        return self._shaped(Model.noise(self._at(at), x), x, at)

    def draw(self, x: Numbers, count: int = 100, seed: int = 0, at: Numbers = None) -> Array:
        """`(count, rows, nodes)` fields, whose errors are joint over the part and across the designs."""
        return self._shaped(Model.draw(self._at(at), x, count, seed), x, at)

    def nodes(self, x: Numbers) -> Array:
        """`(rows, nodes, dims)` where the nodes lie in these designs."""
        if self.sites.is_remeshed or not self.sites.whole.points:
            raise InputError(f"The runs of {self.targets[0]} share no nodes with coordinates.")
        if self.geometry is not None:
            return self.geometry.predict(x)
        nodes = self.sites.whole.points[0]
        return np.broadcast_to(nodes, (*self.points(x).shape[:-1], *nodes.shape))

    def outside(self, x: Numbers, at: Numbers) -> np.ndarray:
        """`(rows, p)` whether each point lies outside the part, in each design.

        If the runs were each meshed anew, the shape of the part is itself a prediction. Only points that are clearly
        outside it are then named.
        """
        fields, designs = self.sites.whole, np.asarray(self.points(x))
        coordinates = fields.coordinates_at(at)[:: fields.components]
        if self.sites.moves:
            found = [~fields.stencil(self.mesh(one), coordinates).is_inside for one in np.atleast_2d(designs)]
        elif (geometry := cast(FieldModel | None, self.geometry)) is None:
            found = [~fields.stencil(fields.meshes[0], coordinates).is_inside] * len(np.atleast_2d(designs))
        else:
            points, (mesh, *_) = coordinates[:, :-2], geometry.sites.whole.meshes
            least_distances = geometry._at(points).predictor.predictive(np.atleast_2d(designs)).quantile(0.05)
            margin = np.ptp(mesh.nodes, axis=0).max() / 100
            found = list((least_distances > margin) | ~mesh.stencil(points).is_inside)
        return np.reshape(found, (*designs.shape[:-1], *np.shape(at)[:-1]))

    def mesh(self, x: Numbers) -> Mesh:
        """That of one design. If the runs were each meshed anew, it is the mesh of the nearest run."""
        meshes = self.sites.whole.meshes
        if self.sites.moves:
            return Mesh(np.asarray(self.nodes(x)), meshes[0].cells, meshes[0].is_on_cells)
        offsets = self.space.unit(self.samples.x) - self.space.unit(np.asarray(self.points(x)))
        return meshes[np.linalg.norm(offsets, axis=1).argmin()]

    def in_columns(self, result: Array) -> Array:
        """With one flat axis for all nodes, times and components."""
        return result.reshape(*result.shape[: -len(self.sites.whole.shape)], -1)

    @property
    def at_sites(self) -> Model:
        """The model at the places of its fit, with a column for each. Studies that ask it often use this."""
        return Model(self.predictor, self.samples, self.space, self.diagnostics)

    @property
    def all_places(self) -> Places:
        """Every value of a run, if the runs share their nodes; or else the places of the fit."""
        if (reference := self.sites.places.reference) is None:
            return self.sites.places
        indices = np.arange(len(self._is_known))
        return Places(self.sites.whole.coordinates(reference, indices), indices)

    def predictor_at(self, places: Places) -> Predictor:
        """For any places, as `Fields.coordinates` describes them."""
        if isinstance(self.predictor, AtLevel):
            return self.predictor.replace(free=cast(FieldModel, multilevel(self)).predictor_at(places))
        runs = self._fitted_runs
        predictor = cast(FieldPredictor, on_host(self.predictor))
        return InBlocks.of(predictor, cast(Sites, runs.curves[0]), runs.y, places)

    def _at(self, at: Numbers) -> Model:
        """The model with a flat axis of places: these points, or all nodes, from which moving ones are interpolated."""
        if at is None or self.sites.moves:
            return self._at_nodes
        return self.replace(predictor=self.predictor_at(Places(self.sites.whole.coordinates_at(at))))

    def _shaped(self, flat: Array, x: Numbers, at: Numbers) -> Array:
        """A result `(..., rows, places)` of `_at`, in the user's shape and with NaN where the runs have no value."""
        fields = self.sites.whole
        if at is None:
            return xp.where(self._is_known, flat, np.nan).reshape(*flat.shape[:-1], *fields.shape)
        designs, coordinates = self.points(x), fields.coordinates_at(at)
        if not is_traced(designs) and (is_outside := self.outside(designs, at)).any():
            warn(
                f"{is_outside.sum():,} of {is_outside.size:,} points lie outside the part, where {self.targets[0]} "
                "has no meaning. model.outside(x, at) says which."
            )
        if self.sites.moves:
            flat = self._between_moving_nodes(np.where(self._is_known, flat, np.nan), designs, coordinates)
        else:
            flat = xp.where(self._is_known_at(coordinates), flat, np.nan)
        components = (fields.components,) * (fields.components > 1)
        return flat.reshape((*flat.shape[:-1], *np.shape(at)[:-1], *components))[()]

    def _between_moving_nodes(self, at_nodes: np.ndarray, designs: Array, coordinates: np.ndarray) -> np.ndarray:
        """`(..., rows, p)` from `(..., rows, nodes)`. Each design has the points in other cells."""
        if designs.ndim == 1:
            return self.sites.whole.stencil(self.mesh(designs), coordinates)(at_nodes)
        pairs = zip(np.moveaxis(at_nodes, -2, 0), designs, strict=True)
        return np.stack([self._between_moving_nodes(*pair, coordinates) for pair in pairs], axis=-2)

    def _is_known_at(self, coordinates: np.ndarray) -> np.ndarray:
        """`(p,)` False beside a node of a fixed mesh that no run has a value for."""
        fields = self.sites.whole
        if self.sites.is_remeshed or self._is_known.all():
            return np.ones(len(coordinates), bool)
        return ~np.isnan(fields.stencil(fields.meshes[0], coordinates)(np.where(self._is_known, 0, np.nan)))

    @cached_property
    def _at_nodes(self) -> Model:
        if self.sites.is_remeshed:
            raise InputError(f"Each run of {self.targets[0]} has its own nodes, so say where to predict, with at=.")
        return self.replace(predictor=self.predictor_at(self.all_places))

    @cached_property
    def _is_known(self) -> np.ndarray:
        """Whether any run of the fit has each of the flattened values."""
        fields = cast(Sites, self._fitted_runs.curves[0]).whole
        return np.any([fields.is_known(row) for row in range(len(fields))], axis=0)

    @cached_property
    def _fitted_runs(self) -> Samples:
        """Those that the predictor's components are sums of."""
        is_fitted = self.diagnostics.has_good_value(len(self.samples))
        if self.space.fidelities:
            is_fitted = is_fitted & np.isin(self.samples.x[:, -1], self.used_fidelities)
        return on_host(without_repeats(self.samples[is_fitted]))


def fields_of(model: Model) -> list[FieldModel]:
    """The models of those outputs that are fields on meshes."""
    return [one for one in model.fits if isinstance(one, FieldModel)]
