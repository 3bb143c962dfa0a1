"""What a portable copy learns from: a model's predictions all over its bounds.

With a field among the outputs, the copy's inputs are a design and then a point, and the field is its value there.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jnll.data.fields.mesh import Mesh
from jnll.data.fields.places import Places
from jnll.data.ranges import rounded_outwards
from jnll.data.samples import Samples, changed
from jnll.data.space import Space, even_points
from jnll.errors import InputError
from jnll.fitting.places.field_model import FieldModel, fields_of
from jnll.model.model import Model
from jnll.model.predictor import Predictor

GROUP = 64  # designs of a field that share their points, and the number of those points


class Examples(NamedTuple):
    x: np.ndarray  # (rows, inputs of the copy)
    y: np.ndarray  # (rows, columns); or (2, rows, columns) how far an interval reaches below and above the prediction


def form_of(model: Model) -> tuple[Space, Samples]:
    """The copy's space, with its bounds rounded outwards; and runs that have the names of its inputs and outputs."""
    space, like, fields = model.space, model.samples, [one.sites.whole for one in fields_of(model)]
    if fields:
        dims = fields[0].dims
        if not dims or any(one.dims != dims for one in fields):
            raise InputError("A copy takes a point, so its fields need coordinates, and all the same number of them.")
        corners = np.vstack([_corners(one.meshes, one.times) for one in fields])
        space = space.replace(
            lower=np.append(space.lower, corners.min(axis=0)),
            upper=np.append(space.upper, corners.max(axis=0)),
            logged=np.pad(space.logged, (0, dims)),
            ties=np.pad(space.ties, ((0, 0), (0, dims))),
            levels=space.levels and (*space.levels, *[()] * dims),
        )
        like = changed(
            like,
            names=(*like.names, *(f"point {letter}" for letter in fields[0].letters)),
            target=tuple(column for one in model.fits for column in _columns_of(one)),
            curves=tuple(axis for axis in like.curves if axis.kind == "curve"),
        )
    lower, upper = np.transpose([rounded_outwards(*ends) for ends in zip(space.lower, space.upper, strict=True)])
    is_kept = space.discrete
    return space.replace(lower=np.where(is_kept, space.lower, lower), upper=np.where(is_kept, space.upper, upper)), like


def examples_of(model: Model, space: Space, count: int, is_tested: bool, score: float | None = None) -> Examples:
    """About so many, of one output. With the `score` of an interval, they are its reaches."""
    is_field, n, seed = isinstance(model, FieldModel), len(model.names), int(is_tested)
    unit = even_points(max(count // GROUP, 2 * GROUP) if is_field else count, len(space.free), seed)
    if not is_tested:
        unit[1::4] = np.sin(np.pi / 2 * unit[1::4]) ** 2  # a network is worst on the faces, where optima lie
    x = space.inputs(unit)

    def results(predictor: Predictor, designs: np.ndarray) -> np.ndarray:
        if score is None:
            return np.reshape(predictor.mean(designs), (len(designs), -1))
        found = predictor.predictive(designs)
        return np.reshape([found.curve(side) - found.prediction for side in (-score, score)], (2, len(designs), -1))

    if not isinstance(model, FieldModel):
        return Examples(x[:count], results(model.predictor, x[:count, :n]))
    rng, inputs, outputs = np.random.default_rng(seed), [], []
    for designs in np.split(x[:, :n], len(x) // GROUP):
        places, between, points = _some_points(model, designs, rng)
        values = results(model.predictor_at(places), designs) @ between
        is_inside = ~np.isnan(points[:, 0])
        inputs.append(np.hstack([np.repeat(designs, GROUP, axis=0), points])[is_inside])
        outputs.append(values.reshape(*values.shape[:-2], GROUP**2, -1)[..., is_inside, :])
    return Examples(np.vstack(inputs), np.concatenate(outputs, axis=-2))


def _some_points(
    model: FieldModel, designs: np.ndarray, rng: np.random.Generator
) -> tuple[Places, np.ndarray, np.ndarray]:
    """Points at random, each between a node and one of its neighbours.

    The results are places to predict; a matrix that takes their values to those at the points; and the points in each
    design `(designs × points, dims)`, which are NaN if they lie outside its part.
    """
    fields, sites = model.sites.whole, model.sites
    row = rng.choice([row for row, run in enumerate(fields.values) if run is not None])
    mesh, count = fields.meshes[row], fields.components
    known = np.flatnonzero(~np.isnan(fields.grid(row)).any(axis=-1))
    known = rng.choice(known, min(len(known), 20_000), replace=False)  # of a finer mesh, these are near enough
    unit = sites.unit(fields.coordinates(mesh.points, count * known))
    near = scipy.spatial.KDTree(unit).query(rng.choice(unit, GROUP), min(2 * fields.dims + 1, len(known)))[1]
    pairs = count * known[np.append(near[:, 0], rng.permuted(near, axis=1)[:, 0])]
    shares = rng.random(GROUP) / 2
    between = np.vstack([np.diag(1 - shares), np.diag(shares)])

    def points_on(own: np.ndarray) -> np.ndarray:
        return between.T @ fields.coordinates(own, pairs)[:, : fields.dims]

    if not sites.moves:
        at = points_on(mesh.points)
        points = np.where(model.outside(designs, at)[..., None], np.nan, at)
        return Places(fields.coordinates_at(at)), np.eye(count * GROUP), points.reshape(GROUP**2, -1)
    indices = np.ravel(pairs[:, None] + np.arange(count))
    places = Places(fields.coordinates(np.asarray(sites.places.reference), indices), indices)
    moved = (Mesh(np.asarray(nodes), mesh.cells, mesh.is_on_cells).points for nodes in model.nodes(designs))
    return places, np.kron(between, np.eye(count)), np.vstack([points_on(own) for own in moved])


def _columns_of(model: Model) -> tuple[str, ...]:
    if not isinstance(model, FieldModel):
        return model.samples.targets
    count = model.sites.whole.components
    return model.targets if count == 1 else tuple(f"{model.targets[0]}[{k}]" for k in range(count))


def _corners(meshes: tuple[Mesh, ...], times: np.ndarray | None) -> np.ndarray:
    """Points whose range is that of all nodes and times."""
    ends = np.array([end(mesh.nodes, axis=0) for mesh in dict.fromkeys(meshes) for end in (np.min, np.max)])
    return ends if times is None else np.column_stack([ends, np.resize(times[[0, -1]], len(ends))])
