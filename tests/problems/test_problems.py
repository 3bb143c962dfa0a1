import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jnll
from benchmarks.common import table
from jnll import problems
from jnll.problems import inviscid_burgers, seir
from tests.support import central_differences

pytestmark = pytest.mark.usefixtures("float64")
MU = np.array([4.0, 0.02, 0.01])


def test_the_formulas():
    f4, f5 = problems.f4.sample(5), problems.f5.sample(5)
    np.testing.assert_allclose(f4.grad, 2 * f4.x * np.cos(np.sum(f4.x**2, axis=1, keepdims=True)))
    np.testing.assert_allclose(f5.y, np.prod(1 / (1 + f5.x**2), axis=1))


@pytest.mark.parametrize("name", ["f5", "r0", "deaths", "burgers"])
def test_gradients_match_finite_differences(name):
    problem = getattr(problems, name)
    runs, step = problem.sample(3), 1e-5 * (problem.upper - problem.lower)
    expected = central_differences(lambda x: problem.evaluate(x)[0], runs.x, step)
    np.testing.assert_allclose(runs.grad, expected, rtol=1e-3, atol=1e-9)


def test_a_latin_hypercube_fills_every_slice_once():
    problem = problems.r0
    slices = (50 * (problem.sample(50).x - problem.lower) / (problem.upper - problem.lower)).astype(int)
    assert (np.sort(slices, axis=0) == np.arange(50)[:, None]).all()


def test_problems_work_under_jit():
    x = problems.r0.sample(4).x
    np.testing.assert_allclose(jax.jit(problems.r0.evaluate)(x)[1], problems.r0.evaluate(x)[1])


def test_seir_conserves_people_and_matches_scipy():
    states = seir.solve(seir.BASELINE, np.linspace(0, 300, 7))
    np.testing.assert_allclose(states.sum(axis=1), 1, atol=1e-12)
    rates = jax.jit(lambda _, state: seir.rates(state, np.array(seir.BASELINE)))
    np.testing.assert_allclose(
        states[-1], solve_ivp(rates, (0, 300), seir.START, rtol=1e-9, atol=1e-12).y[:, -1], atol=1e-6
    )


def test_seir_sensitivities_match_autodiff_through_the_solver():
    expected = jax.jacrev(lambda parameters: seir.solve(parameters, [40, 120]))(jnp.array(seir.BASELINE))
    np.testing.assert_allclose(seir.solve_with_sensitivities(seir.BASELINE, [40, 120])[1], expected, atol=1e-5)


def test_r0_is_the_spectral_radius_of_the_next_generation_matrix():
    runs = problems.r0.sample(10)
    for parameters, r0 in zip(runs.x, runs.y, strict=True):
        growth, transitions = (
            jax.jacfwd(seir.rates)(np.eye(7)[0], parameters * infects)[1:5, 1:5] for infects in (1, np.arange(8) > 2)
        )
        np.testing.assert_allclose(max(abs(np.linalg.eigvals((transitions - growth) @ np.linalg.inv(transitions)))), r0)


def test_an_outbreak_grows_just_when_r0_passes_one():
    runs, start = problems.r0.sample(60), np.array([1 - 1e-7, 0, 1e-7, 0, 0, 0, 0])
    infected = jax.vmap(lambda parameters: seir.solve(parameters, [60, 80], start)[:, 1:5].sum(axis=1))(runs.x)
    assert 10 < np.sum(runs.y > 1) < 50
    np.testing.assert_array_equal(infected[:, 1] > infected[:, 0], runs.y > 1)


def test_burgers_sensitivities_match_autodiff():
    def energy(mu):
        return inviscid_burgers.solve(26.0, mu, 100, 0.04, 650)[1]

    np.testing.assert_allclose(
        inviscid_burgers.solve(26.0, MU, 100, 0.04, 650)[2][1:], jax.jacfwd(energy)(MU), rtol=1e-10
    )


def test_the_shock_moves_at_the_rankine_hugoniot_speed():
    w = inviscid_burgers.solve(20.0, np.array([4.0, 0.02, 0]), 1000, 0.01, 2000)[0]
    np.testing.assert_allclose(0.1 * np.argmax(w < 2.5) / 20, (4 + 1) / 2, rtol=0.005)


def test_burgers_converges_at_first_order_to_the_exact_energy():
    exact = (100 * 20 + (4**2 - 1) * 2.5 * 20**2 / 2) / 2
    misses = [inviscid_burgers.solve(20.0, MU * [1, 1, 0], k, 10 / k, 2 * k)[1] - exact for k in (250, 500, 1000)]
    np.testing.assert_allclose(np.divide(misses[:-1], misses[1:]), 2, rtol=0.1)


def test_burgers_refuses_what_it_cannot_solve():
    with pytest.raises(jnll.InputError, match="CFL"):
        problems.burgers_problem(dt=0.025)
    with pytest.raises(jnll.InputError, match="row 1"):
        problems.burgers.evaluate([[26, *MU], [31, *MU]])
    assert problems.burgers.evaluate(problems.burgers.upper)[0] > 0


def test_burgers_matches_the_authors_table(data):
    runs = table("burgers")[:100]
    y, grad = problems.burgers.evaluate(runs.x)
    np.testing.assert_allclose(np.c_[y, grad], np.c_[runs.y, runs.grad], rtol=0.015)
