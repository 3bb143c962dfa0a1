import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jnll
from jnll.data.space import Space
from jnll.gp.warps import WAVES, Warp
from jnll.io.format1 import Shears
from jnll.io.format1 import Warp as OldWarp
from jnll.model.scaling import Scaling
from tests.support import central_differences

pytestmark = pytest.mark.usefixtures("float64")
seeds = st.integers(0, 10**6)


@pytest.mark.parametrize("n", [2, 3, 8, 9])
def test_revnet_is_invertible_and_keeps_volume(n):
    net, x = jnll.RevNet(layers=6), np.random.default_rng(n).normal(size=(7, n))
    params = net.init(jax.random.key(n), x)
    z = net.apply(params, x)
    assert abs(z - x).max() > 0.05
    np.testing.assert_allclose(net.apply(params, z, method="inverse"), x, atol=1e-13)
    np.testing.assert_allclose(net.apply(params, net.apply(params, x, method="inverse")), x, atol=1e-13)
    np.testing.assert_allclose(np.linalg.det(jax.vmap(jax.jacfwd(lambda x: net.apply(params, x)))(x)), 1, atol=1e-12)


def test_revnet_follows_the_papers_equations():
    net, x = jnll.RevNet(layers=2, tau=0.4, activation=jnp.sin), np.array([0.1, 0.7, -0.3, 0.5])
    params = net.init(jax.random.key(0), x)
    w, u, v = params["params"], x[:2], x[2:]
    for k1, b1, k2, b2 in zip(w["K1"], w["b1"], w["K2"], w["b2"], strict=True):
        u = u + 0.4 * k1.T @ np.sin(k1 @ v + b1)
        v = v - 0.4 * k2.T @ np.sin(k2 @ u + b2)
    assert w["K1"].shape == (2, 4, 2)
    np.testing.assert_allclose(net.apply(params, x), np.r_[u, v], atol=1e-14)


def test_revnet_refuses_one_input():
    with pytest.raises(jnll.InputError, match="at least 2"):
        jnll.RevNet().init(jax.random.key(0), np.ones((4, 1)))


@jax.jit
def round_trip(map, x):
    return map.inverse(map.forward(x))


@settings(max_examples=40)
@given(seeds, st.sampled_from([1, 30, 1e4]))
def test_warp_is_invertible_far_outside_the_box(seed, reach):
    rng = np.random.default_rng(seed)
    waves, x = rng.normal(size=(WAVES, 5)), reach * rng.uniform(-1, 1, 5)
    new = Warp(2 * rng.normal(size=5), 0.98 * waves / abs(waves).sum(axis=0), rng.normal(size=5), 1 + rng.random(5))
    for warp in (new, OldWarp(rng.normal(size=5), 2 * rng.normal(size=(5, 4)))):
        np.testing.assert_allclose(round_trip(warp, x), x, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(new.with_derivative(x)[1], jax.jvp(new.forward, (x,), (np.ones(5),))[1], rtol=1e-8)


@pytest.mark.parametrize("reach", [1, 300], ids=["in the box", "where it runs straight"])
def test_a_warps_derivatives_by_hand_are_its_differences(reach):
    rng = np.random.default_rng(0)

    @jax.jit
    def warped(numbers):
        rate, u, *waves = numbers.reshape(-1, 6)
        return jnp.stack(Warp(rate, jnp.stack(waves)).with_derivative(u))

    numbers = np.concatenate([rng.normal(size=6), reach * rng.uniform(-1, 1, 6), rng.uniform(-0.15, 0.15, 6 * WAVES)])
    np.testing.assert_allclose(jax.jacrev(warped)(numbers), central_differences(warped, numbers), rtol=1e-5, atol=1e-6)


def test_a_warp_can_be_a_logarithm_and_has_the_stated_waves():
    x, waves = np.linspace(2, 18, 9), np.random.default_rng(0).normal(size=WAVES) / 10
    v, order = np.log(x / 6) / np.log(3), np.arange(1, WAVES + 1)
    angle = np.pi / 2 + 2 * np.arctan(0.75 * v)
    expected = v + np.sin(np.outer(angle, order)) @ (waves / (1.5 * order))
    np.testing.assert_allclose(Warp(np.log(9) / 2, waves).forward((x - 2) / 16), expected, atol=1e-13)


@settings(max_examples=20)
@given(seeds, st.sampled_from([2, 5]))
def test_shears_are_invertible(seed, n):
    rng = np.random.default_rng(seed)
    shears, x = Shears(rng.normal(size=(4, 3, (n + 1) // 2)), *rng.normal(size=(2, 4, 3))), rng.normal(size=n)
    np.testing.assert_allclose(round_trip(shears, x), x, atol=1e-10)


@given(st.floats(-1e3, 1e3))
def test_log_scaling_is_invertible_through_zero(value):
    runs = jnll.Samples([[1e-3, 5], [10, 5]], [0, 1])
    scaling = Scaling.of(Space.box(*runs.x, np.array([True, False])), runs.x, runs.y, np.ones(2, bool))
    np.testing.assert_allclose(round_trip(scaling, np.full(2, value)), value, rtol=1e-10, atol=1e-12)
