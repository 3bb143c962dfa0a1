"""Designs that fill a region evenly."""

import numpy as np

from jnll.data.space import Space
from jnll.studies.region import Region
from jnll.studies.search import local_optima

SIFTED = 2**15  # points to sift for those that keep the limits

# If too few do, particles spread out from them by a random walk.
PARTICLES_PER_DESIGN = 4
SPARE_PARTICLES = 128


def spread_within(region: Region, count: int, seed: int, near_faces: bool = False) -> np.ndarray:
    """Up to `count` different designs that keep the limits. With `near_faces`, they thicken towards the bounds."""
    space = region.space
    unit = region.even_points(max(0 if region.is_equality.all() else SIFTED, 2 * count), seed)
    if near_faces:
        unit = towards_faces(unit, space)
    x = _feasible(region, unit)
    if len(x) >= count or not region.limits:
        return x[:count]
    found = _feasible(region, space.unit(np.vstack([x, local_optima(region, seed)])))
    particles = np.resize(space.unit(found), (PARTICLES_PER_DESIGN * count + SPARE_PARTICLES, len(space.free)))
    return _feasible(region, _walked(region, particles, np.random.default_rng(seed)))[:count]


def towards_faces(unit: np.ndarray, space: Space) -> np.ndarray:
    """Even points of the unit cube, moved so that each continuous input follows the arcsine distribution."""
    return np.where(space.discrete, unit, np.sin(np.pi / 2 * unit) ** 2)


def without_copies(x: np.ndarray) -> np.ndarray:
    """The rows in their order, each once."""
    return x[np.sort(np.unique(x, axis=0, return_index=True)[1])]


def _feasible(region: Region, unit: np.ndarray) -> np.ndarray:
    x = without_copies(region.designs(unit))
    return x[region.allows(x)]


def _walked(
    region: Region,
    particles: np.ndarray,
    rng: np.random.Generator,
    steps: int = 300,  # of the walk
    least_size: float = 1e-3,  # of a step, whose size is drawn evenly in its logarithm
    difference_power: float = 0.2,  # of that size, on a difference of two particles, which follows the region's shape
    jitter_power: int = 2,  # of that size, on a normal step, which lets particles that coincide part
) -> np.ndarray:
    """Particles in the unit cube, after a random walk that never leaves the region."""
    space = region.space
    for _ in range(steps):
        size = 10 ** rng.uniform(np.log10(least_size), 0, (len(particles), 1))
        difference = rng.permutation(particles) - rng.permutation(particles)
        moved = particles + size**difference_power * difference + size**jitter_power * rng.normal(size=particles.shape)
        is_in_box = np.all((moved >= 0) & (moved <= 1) | ~space.free, axis=1)
        is_accepted = is_in_box & region.allows(space.inputs(moved))
        particles = np.where(is_accepted[:, None], moved, particles)
    return particles
