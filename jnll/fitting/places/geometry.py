"""How a field's part changes with the design, as one more field."""

import numpy as np

from jnll.data.fields.places import Sites
from jnll.data.fields.runs import Fields
from jnll.data.samples import Samples
from jnll.data.space import even_points
from jnll.fitting.places.field_model import FieldModel


def geometry_of(model: FieldModel, least_change: float = 0.002) -> Samples | None:
    """The good runs' nodes if those move, or else the distance from their parts. It is None if the part stays.

    That is so if a point of one run's part has less than the chance `least_change` to lie outside another's.
    """
    is_good = model.diagnostics.has_good_value(len(model.samples))
    runs, meshes = model.samples[is_good], model.sites.whole[is_good].meshes
    if model.sites.moves:
        sites = Sites.of("the nodes", Fields(None, tuple(mesh.nodes for mesh in meshes)), most=250)
    elif model.sites.is_remeshed:
        box = np.vstack([end(mesh.nodes, axis=0) for mesh in meshes for end in (np.min, np.max)])
        points = box.min(axis=0) + np.ptp(box, axis=0) * even_points(1024, box.shape[1], seed=0)
        distances = np.array([mesh.distances(points) for mesh in meshes], np.float32)
        if np.mean(distances > 0, where=(distances == 0).any(axis=0)) < least_change:
            return None
        sites = Sites.of("the distance from the part", Fields(points, distances), most=250)
    else:
        return None
    return Samples(runs.x, {sites.name: sites}, names=runs.names, levels=runs.levels, conditions=runs.conditions)
