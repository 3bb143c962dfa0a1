"""Random designs near good ones, in the unit cube."""

import numpy as np

POOL = 1024  # of candidates for the next runs


def offspring(parents: np.ndarray, rng: np.random.Generator, count: int = 128) -> np.ndarray:
    """A generation of differential evolution, whose steps follow a narrow valley, and a few mutations.

    The parents come in order, the best first.
    """
    picks = rng.integers(len(parents), size=(3, count))
    crossed = parents[picks[0] // 3] + rng.uniform(0.2, 1.2, (count, 1)) * np.subtract(*parents[picks[1:]])
    return np.vstack([crossed, mutations(parents, rng)[::32]])


def mutations(
    parents: np.ndarray,
    rng: np.random.Generator,
    log_sizes: tuple[float, float] = (-2.5, -0.3),  # the range of a step, as a power of 10 in widths of the box
    mutated: float = 0.6,  # the share of the inputs that a step changes
) -> np.ndarray:
    """`(POOL, n)` random parents in the unit cube, each after a normal step of a random size."""
    unit = parents[rng.integers(len(parents), size=POOL)]
    size = 10 ** rng.uniform(*log_sizes, (POOL, 1))
    return unit + size * rng.normal(size=unit.shape) * (rng.random(unit.shape) < mutated)
