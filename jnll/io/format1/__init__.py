"""What exists only to open model files of format 1: the parts of its default model, and the migration."""

from typing import Any

import numpy as np

from jnll.data.space import Space
from jnll.io.format1.bumps import BumpCurve, Quadric
from jnll.io.format1.kernel import Expansion, Kernel
from jnll.io.format1.shears import Shears
from jnll.io.format1.spread import KernelSpread, LinkDoubt
from jnll.io.format1.warp import Warp
from jnll.model.model import Model

PARTS: dict[str, type] = {
    "map.shears": Shears,
    "map.warp": Warp,
    "head.quadric": Quadric,
    "kernel": Kernel,
    "expansion": Expansion,
    "link.bumps": BumpCurve,
    "spread.kernel": KernelSpread,
    "spread.link": LinkDoubt,
}


def migrated_model(bounds: Any, **fields: Any) -> Model:
    """Format 1 kept bounds where there is now a space."""
    logged = np.asarray(fields["_surrogate"].scaling.floor) > 0
    return Model(space=Space.box(bounds[0], bounds[1], logged), **fields)
