from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.stats import multivariate_normal

from jnll.numerics import descent, gauss_newton
from jnll.numerics.tiles import row_mesh, tile
from jnll.numerics.trust_box import TrustBox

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


def prior(precision, group=1):
    ones = np.ones(len(precision), int)
    return gauss_newton.Prior(0.0 * ones, precision, group * ones, least_squares=0.05 / precision, stride=2 * ones)


def test_a_linear_problem_gives_ridge_regression_and_its_exact_evidence():
    belief = prior(np.array([1.0, 2, 3, 4]))
    here = gauss_newton.linearise(np.zeros(4), -TARGET, [DESIGN[:10], DESIGN[10:]])
    theta, residuals, _ = gauss_newton.step(lambda theta: DESIGN @ theta - TARGET, here, belief, damping=0)
    np.testing.assert_allclose(theta, np.linalg.solve(DESIGN.T @ DESIGN + np.diag(belief.precision), DESIGN.T @ TARGET))
    exact = multivariate_normal(cov=np.eye(37) + DESIGN / belief.precision @ DESIGN.T).logpdf(TARGET)
    found = gauss_newton.laplace(here.curvature, theta, residuals, belief).log_evidence
    np.testing.assert_allclose(found - 37 / 2 * np.log(2 * np.pi), exact)


def test_steps_follow_rosenbrocks_valley():
    def residuals(p):
        return np.array([10 * (p[1] - p[0] ** 2), 1 - p[0]])

    theta, damping = np.array([-1.2, 1]), 1e8
    for _ in range(40):
        here = gauss_newton.linearise(theta, residuals(theta), [np.array([[-20 * theta[0], 10], [-1, 0]])])
        theta, _, damping = gauss_newton.step(residuals, here, prior(np.full(2, 1e-8)), damping)
    np.testing.assert_allclose(theta, 1, atol=1e-5)


def test_the_evidence_finds_the_size_of_the_parameters():
    rng = np.random.default_rng(1)
    design, belief = rng.normal(size=(400, 200)), prior(np.ones(200))
    target = design @ rng.normal(0, 0.2, 200) + rng.normal(size=400)
    for _ in range(12):
        theta = np.linalg.solve(design.T @ design + np.diag(belief.precision), design.T @ target)
        posterior = gauss_newton.laplace(design.T @ design, theta, design @ theta - target, belief)
        belief = gauss_newton.reestimate(belief, theta, posterior)
    np.testing.assert_allclose(belief.precision**-0.5, 0.2, rtol=0.15)


def test_the_trust_box_limits_steps_and_reaches_the_top():
    top, curvature, point, box = np.array([5.0, -0.1]), np.array([[2.0, 1], [1, 3]]), np.zeros(2), TrustBox()
    for _ in range(15):
        move, box = box.step(curvature @ (top - point), curvature)
        point += move
        assert abs(move).max() <= 1.2
    np.testing.assert_allclose(point, top, atol=1e-8)
