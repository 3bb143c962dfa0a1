"""Designs that fill a region evenly."""

import numpy as np

from jnll.data.space import even_points
from jnll.studies.region import Region
from jnll.studies.search import local_optima

SIFTED = 2**15  # points to sift for those that keep the limits

# If too few do, particles spread out from them by a random walk.
WALK = 300  # steps
PARTICLES_PER_DESIGN = 4
SPARE_PARTICLES = 128
SHORTEST_STEP = 1e-3  # the least size, which is drawn evenly in its logarithm
OF_DIFFERENCE = 0.2  # the power of that size on a difference of two particles, which follows the region's shape
OF_JITTER = 2  # and on a normal step, which lets particles that coincide part


def spread_within(region: Region, count: int, seed: int, near_faces: bool = False) -> np.ndarray:
    """Up to `count` different designs that keep the limits. With `near_faces`, they thicken towards the bounds."""
    space = region.space
    unit = even_points(max(SIFTED if not region.is_equality.all() else 0, 2 * count), len(space.free), seed)
    if near_faces:
        unit = np.where(space.discrete, unit, np.sin(np.pi / 2 * unit) ** 2)
    x = _feasible(region, unit)
    if len(x) >= count or not region.limits:
        return x[:count]
    found = _feasible(region, space.unit(np.vstack([x, local_optima(region, seed)])))
    particles = np.resize(space.unit(found), (PARTICLES_PER_DESIGN * count + SPARE_PARTICLES, len(space.free)))
    return _feasible(region, _walked(region, particles, np.random.default_rng(seed)))[:count]


def without_copies(x: np.ndarray) -> np.ndarray:
    """The rows in their order, each once."""
    return x[np.sort(np.unique(x, axis=0, return_index=True)[1])]


def _feasible(region: Region, unit: np.ndarray) -> np.ndarray:
    x = without_copies(region.onto_equalities(region.space.inputs(unit)))
    return x[region.excess(x) == 0]


def _walked(region: Region, particles: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    space = region.space
    for _ in range(WALK):
        size = 10 ** rng.uniform(np.log10(SHORTEST_STEP), 0, (len(particles), 1))
        difference = rng.permutation(particles) - rng.permutation(particles)
        moved = particles + size**OF_DIFFERENCE * difference + size**OF_JITTER * rng.normal(size=particles.shape)
        is_in_box = np.all((moved >= 0) & (moved <= 1) | ~space.free, axis=1)
        is_accepted = is_in_box & (region.excess(space.inputs(moved)) == 0)
        particles = np.where(is_accepted[:, None], moved, particles)
    return particles
