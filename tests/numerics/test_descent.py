from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jnll.numerics import descent
from jnll.numerics.tiles import row_mesh, tile

RNG = np.random.default_rng(0)
DESIGN, TARGET = RNG.normal(size=(37, 4)), RNG.normal(size=37)


@dataclass(frozen=True)
class Squares:
    linear: bool

    def sums(self, params, tile):
        return jnp.sum((tile.columns[0] @ params - tile.columns[1]) ** 2)[None]

    def total(self, sums, rows):
        return sums[0] / rows if self.linear else jnp.sqrt(sums[0] / rows)


@pytest.mark.parametrize("linear", [True, False])
@pytest.mark.parametrize("tile_rows", [5, 100])
def test_a_tiled_step_is_a_plain_gradient_step(linear, tile_rows):
    mesh, optimizer, start = row_mesh(jax.devices()[:1]), optax.sgd(0.1), np.ones(4, np.float32)
    data, misses = tile((DESIGN, TARGET), mesh, tile_rows), DESIGN @ start - TARGET
    slope = 2 * DESIGN.T @ misses / 37 / (1 if linear else 2 * np.sqrt(np.mean(misses**2)))
    found, _ = descent.descend(Squares(linear), optimizer, mesh, (start, optimizer.init(start)), data, np.array([0, 1]))
    np.testing.assert_allclose(found, start - 0.1 * slope, rtol=1e-5)


def test_batches_hold_each_row_once():
    data = tile((np.arange(1.0, 38),), row_mesh(jax.devices()[:1]), tile_rows=4, batches=5)
    assert sorted(data.columns[0][data.present > 0]) == list(range(1, 38))
    assert np.ptp(np.sum(data.present, axis=(1, 2))) == 1
