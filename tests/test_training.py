"""`jnll.train`, and methods from outside the package."""

from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import struct

import jnll
from tests.support import BRIEF, PEAK, QUICK, SMOOTH, error

RUNS, OTHER, X = SMOOTH.sample(30), PEAK.sample(30), SMOOTH.sample(50, seed=1).x
KEYS = jax.vmap(jax.random.key)(jnp.arange(2))
METHODS = {
    "new": replace(QUICK, epochs=150),
    "old": jnll.OldNLL(layers=2, epochs=100, link="polynomial"),
    "subspace": jnll.ActiveSubspace(active=2, link="local"),
}


def member(models, index):
    return jax.tree.map(lambda leaf: leaf[index], models)


def both(name):
    return np.stack([getattr(RUNS, name), getattr(OTHER, name)])


@pytest.mark.parametrize("name", METHODS)
def test_the_papers_methods_train_under_jit_and_vmap_as_they_fit(name):
    method = METHODS[name]
    train = jax.jit(jax.vmap(lambda key, *runs: jnll.train(key, *runs, method=method)))
    models = train(KEYS, both("x"), both("y"), both("grad"))
    for seed, runs in enumerate((RUNS, OTHER)):
        expected = jnll.fit(runs, method=method, seed=seed).predict(X)
        assert np.median(abs(member(models, seed).predict(X) - expected)) < 2e-3


@pytest.mark.slow
def test_the_default_trains_under_jit_and_vmap(float64, tmp_path):
    """Rounding parts the chains. With a little noise, it is the runs that limit both models, and not their chains."""
    y = both("y") + 0.01 * both("y").std(axis=1, keepdims=True) * np.random.default_rng(0).normal(size=(2, 30))
    unoptimised = {"xla_backend_optimization_level": 0}  # which compiles in a third of the time
    models = jax.jit(jax.vmap(jnll.train), compiler_options=unoptimised)(KEYS, both("x"), y, None)
    assert isinstance(models, jnll.Model) and repr(models) == "Model(a batch of (2,))"
    for seed, (problem, runs) in enumerate(((SMOOTH, RUNS), (PEAK, OTHER))):
        model, fitted = member(models, seed), jnll.fit(runs.x, y[seed], seed=seed)
        assert error(model, problem) < 2 * error(fitted, problem)
        lower, upper = fitted.predict_interval(X)
        assert np.mean((lower < model.predict(X)) & (model.predict(X) < upper)) > 0.9
        assert 0.5 < model.diagnostics.error / fitted.diagnostics.error < 2
    jnll.save(model, tmp_path / "model.jnll")
    np.testing.assert_allclose(jnll.load(tmp_path / "model.jnll").predict_interval(X), model.predict_interval(X))


def test_under_jit_and_vmap_the_default_with_gradients_predicts_as_it_fits(float64, tmp_path):
    unoptimised = {"xla_backend_optimization_level": 0}
    traced = jax.jit(jax.vmap(partial(jnll.train, method=BRIEF)), compiler_options=unoptimised)
    model = member(traced(KEYS, both("x"), both("y"), both("grad")), 0)
    assert error(model, SMOOTH) < 3 * error(jnll.fit(RUNS, method=BRIEF), SMOOTH) < 0.01
    assert np.isfinite([model.gradient(X)[:, 0], *model.predict_interval(X)]).all()
    jnll.save(model, tmp_path / "model.jnll")
    np.testing.assert_allclose(jnll.load(tmp_path / "model.jnll").predict(X), model.predict(X))


@pytest.mark.parametrize("seed", range(3))
def test_even_short_chains_set_useless_gradients_aside(seed):
    useless = np.random.default_rng(seed).normal(size=RUNS.grad.shape)
    with pytest.warns(jnll.JnllWarning, match="gradients disagree"):
        fitted = jnll.fit(RUNS.x, RUNS.y, useless, method=BRIEF, seed=seed)
    assert error(fitted, SMOOTH) < 3 * error(jnll.fit(RUNS.x, RUNS.y, method=BRIEF, seed=seed), SMOOTH)
    assert fitted.diagnostics.gradient_noise > 0.9


def test_several_outputs_each_get_a_model(float64):
    model = jnll.train(KEYS[0], RUNS.x, both("y").T)
    for own, runs in zip(model.fits, (RUNS, OTHER), strict=True):
        assert np.std(own.predict(RUNS.x) - runs.y) < 0.02 * runs.y.std()


@pytest.mark.slow
def test_the_default_traces_with_gradients_and_over_keys_alone(float64):
    by_key = jax.eval_shape(jax.vmap(lambda key: jnll.train(key, RUNS.x, RUNS.y, RUNS.grad)), KEYS)
    by_data = jax.eval_shape(jax.vmap(lambda y: jnll.train(KEYS[0], RUNS.x, y, RUNS.grad)), both("y"))
    assert by_key.diagnostics.held_out.shape == by_data.diagnostics.held_out.shape == (2, 30, 2)


def test_on_a_smooth_output_train_predicts_as_fit_does(float64):
    model = jnll.train(KEYS[1], RUNS.x, RUNS.y, RUNS.grad)
    np.testing.assert_allclose(model.predict(X), jnll.fit(RUNS, seed=1).predict(X), rtol=0, atol=1e-12)


@pytest.mark.full_effort
def test_train_discounts_an_outlier(float64):
    y = RUNS.y + 5 * RUNS.y.std() * (np.arange(30) == 4)
    model, trusting = (jnll.train(KEYS[0], RUNS.x, y, method=jnll.JointNLL(robust=one)) for one in (True, False))
    assert model.diagnostics.suspects.tolist() == [4] and error(model, SMOOTH) < error(trusting, SMOOTH) / 10


@pytest.mark.slow
@pytest.mark.full_effort
@pytest.mark.parametrize(("name", "rows", "bound"), [("f4", 100, 1e-3), ("f5", 500, 1e-2)])
def test_train_solves_the_papers_functions(name, rows, bound, float64):
    problem = getattr(jnll.problems, name)
    runs = problem.sample(rows)
    assert error(jnll.train(KEYS[0], runs.x, runs.y, runs.grad), problem) < bound


def test_the_default_says_that_it_needs_float64():
    with pytest.raises(jnll.InputError, match=r"needs float64.*enable_x64"):
        jnll.train(KEYS[0], RUNS.x, RUNS.y)


def test_a_sweep_over_learning_rates():
    def losses(rate):
        method = replace(QUICK, epochs=100, learning_rate=rate, link="network")
        return jnll.train(KEYS[0], RUNS.x, RUNS.y, RUNS.grad, method=method).diagnostics.history.training

    slow, quick = jax.jit(jax.vmap(losses))(jnp.array([1e-7, 0.01]))
    np.testing.assert_allclose(quick, jnll.fit(RUNS, method=QUICK).diagnostics.history.training[:2], rtol=0.02)
    assert slow[1] > 0.99 * slow[0]


@dataclass(frozen=True)
class Slope(jnll.Method):
    """The direction of a least-squares plane."""

    needs_gradients = False
    own_map: bool = False

    def learn(self, key, task):
        plane = jnp.linalg.lstsq(task.x - task.x.mean(axis=0), task.y)[0]
        axes = jnp.linalg.svd(plane[None])[2]
        return task.finish(Rotation(axes) if self.own_map else jnll.maps.Linear(axes))


class Rotation(struct.PyTreeNode):
    axes: jax.Array

    def forward(self, x):
        return self.axes @ x

    def inverse(self, z):
        return z @ self.axes


@pytest.mark.parametrize("own_map", [False, True])
def test_a_method_of_ones_own_works_everywhere(own_map, tmp_path):
    ridge, method = jnll.problems.Problem(lambda x: jnp.exp(0.3 * (x[0] - x[1])), [0] * 3, [1] * 3), Slope(own_map)
    runs = ridge.sample(30)
    model = jnll.fit(runs.x, runs.y, method=method)
    traced = jax.jit(lambda y: jnll.train(KEYS[0], runs.x, y, method=method))(runs.y)
    assert max(error(model, ridge), error(traced, ridge)) < 0.01
    assert jnll.compare(ridge, {"mine": method}, 30, 1).lines()[0]["error"] < 0.05
    assert jnll.maximize(model).x[0] > 0.9 and jnll.suggest(model, 2).shape == (2, 3)
    jnll.write_report(model, tmp_path / "page.html")
    if own_map:
        with pytest.raises(jnll.InputError, match=r"cannot hold a Rotation.*jnll\.maps"):
            jnll.save(model, tmp_path / "model.jnll")
    else:
        jnll.save(model, tmp_path / "model.jnll")
        assert repr(jnll.load(tmp_path / "model.jnll")).startswith("Model(method=Slope")
