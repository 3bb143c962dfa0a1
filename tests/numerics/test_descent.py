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


@pytest.mark.parametrize(("linear", "kept_bytes"), [(True, 0), (False, 0), (False, descent.KEPT_BYTES)])
@pytest.mark.parametrize("tile_rows", [5, 100])
def test_a_tiled_step_is_a_plain_gradient_step(linear, kept_bytes, tile_rows, monkeypatch):
    monkeypatch.setattr(descent, "KEPT_BYTES", kept_bytes)
    mesh, optimizer, start = row_mesh(jax.devices()[:1]), optax.sgd(0.1), np.ones(4, np.float32)
    data, misses = tile((DESIGN, TARGET), mesh, tile_rows), DESIGN @ start - TARGET
    slope = 2 * DESIGN.T @ misses / 37 / (1 if linear else 2 * np.sqrt(np.mean(misses**2)))
    found, _ = descent.descender()(
        Squares(linear), optimizer, mesh, (start, optimizer.init(start)), data, np.array([0, 1])
    )
    np.testing.assert_allclose(found, start - 0.1 * slope, rtol=1e-5)


def test_forward_passes_are_kept_only_while_they_fit(monkeypatch):
    @dataclass(frozen=True)
    class Wide(Squares):
        def sums(self, params, tile):
            return jnp.sum(jnp.sin(jnp.outer(tile.columns[0] @ params, jnp.arange(1000.0))))[None]

    def working_bytes(tiles):
        mesh, optimizer, start = row_mesh(jax.devices()[:1]), optax.sgd(0.1), np.ones(4, np.float32)
        data, state = tile((np.ones((8 * tiles, 4)),), mesh, 8), (start, optimizer.init(start))
        lowered = descent.descender().lower(Wide(linear=False), optimizer, mesh, state, data, np.array([0, 1]))
        return lowered.compile().memory_analysis().temp_size_in_bytes

    per_tile = 8 * 1000 * 4
    monkeypatch.setattr(descent, "KEPT_BYTES", 100 * per_tile)
    assert working_bytes(50) >= 50 * per_tile
    assert working_bytes(500) < 10 * per_tile


def test_batches_hold_each_row_once():
    data = tile((np.arange(1.0, 38),), row_mesh(jax.devices()[:1]), tile_rows=4, batches=5)
    assert sorted(data.columns[0][data.present > 0]) == list(range(1, 38))
    assert np.ptp(np.sum(data.present, axis=(1, 2))) == 1
