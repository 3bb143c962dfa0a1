"""The sampler of a regime's edge, and the prediction that weighs the regimes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import trim_mean

from jnll.gp.edges.classifier import _chain
from jnll.gp.edges.switch import Switch


def test_the_chains_do_not_linger_where_the_posterior_is_stiff(float64):
    """Each wall halves the prior's mass, however steep it is. So their steepness keeps its standard normal prior."""

    def walls(position, sharpness):
        return jax.nn.softplus(-sharpness * jnp.exp(position[0] - 2) * position[1:]).sum()

    keys = jax.random.split(jax.random.key(0), 400)
    steepness = jax.jit(jax.vmap(lambda key: _chain(key, walls, 16)))(keys)[..., 0]
    assert steepness.mean() == pytest.approx(0, abs=0.12)
    assert steepness.std() == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("beyond", [0, 3, 5, 20, 50, 96, 100])
def test_the_prediction_is_the_trimmed_mean_of_the_regimes(beyond):
    is_second = np.arange(100) < beyond
    switch = Switch(None, (), kink=0.0, width=1.0)
    assert switch.trimmed(np.array([1 - is_second.mean(), is_second.mean()]))[1] == pytest.approx(
        trim_mean(1.0 * is_second, 0.05)
    )


def test_each_edge_sets_one_regime_apart_from_those_before_it():
    switch = Switch(None, (), kink=0.0, width=0.01)
    beyond, means = np.array([0.5, 0.2]), np.array([1.0, 0.0, 2.0])
    np.testing.assert_allclose(switch.chances_beyond(beyond), [0.4, 0.4, 0.2])
    np.testing.assert_allclose(switch.replace(kink=-1.0).chances_at_kink(means), [0, 1, 0], atol=1e-12)
