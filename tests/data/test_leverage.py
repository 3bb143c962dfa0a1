import jax
import numpy as np
import pytest

import jnll
from jnll.data.leverage import Leverage
from jnll.data.ranges import declared_space

BOUNDS = {"a": (0, 1e9), "b": (1e-3, 1, "log"), "c": (-1, 1), "d": (0, 1), "kind": ["p", "q"], "held": (2, 2)}


def test_only_points_beyond_the_outer_runs_are_widened():
    space, unit = declared_space(BOUNDS)[1], np.random.default_rng(0).random((4000, 6))
    runs, corners = space.inputs(unit), space.inputs(unit.round())
    leverage = Leverage.of(runs, space)
    outer = np.quantile(np.sum((2 * unit[:, :4] - 1) ** 2, axis=1), 0.9)
    assert np.mean(leverage.widening(runs) > 1) == pytest.approx(0.1, abs=1e-3)
    assert leverage.widening(corners) == pytest.approx(np.sqrt(4 / outer), rel=0.04)
    assert jax.jit(Leverage.widening)(leverage, np.array([-1e12, -1, 0, 0, 0, 2])) == 2


def test_runs_at_the_corners_have_tested_them():
    space = declared_space(BOUNDS)[1]
    corners = space.inputs(np.random.default_rng(0).integers(2, size=(400, 6)))
    assert Leverage.of(corners, space).widening(corners).max() < 1.03


def test_a_campaigns_first_runs_reach_the_faces_only_for_an_aim():
    def outer_share(**aim):
        x = jnll.campaign(lambda x: x["a"] + x["b"], {"a": (0, 1), "b": (0, 1)}, 20, first=20, **aim).model.samples.x
        return np.mean(abs(x - 0.5) > 0.45)

    assert outer_share() == pytest.approx(0.1) and outer_share(minimize=True) == pytest.approx(0.29, abs=0.05)
