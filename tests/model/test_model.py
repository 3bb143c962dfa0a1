import jax
import jax.numpy as jnp
import numpy as np
import pandas
import polars
import pytest

import jnll
from tests.support import central_differences, python

UNSEEN = jnll.problems.r0.sample(50, seed=5)
X = UNSEEN.x


def test_predict_is_the_link_of_the_transform(model):
    assert model.transform(X).shape == (50, model.active)
    np.testing.assert_allclose(model.link(model.transform(X)), model.predict(X), rtol=1e-10)


def test_decode_undoes_encode(model):
    x = np.vstack([X, -3 * X])
    np.testing.assert_allclose(model.decode(model.encode(x)), x, rtol=1e-8)


def test_gradient_matches_finite_differences(model):
    np.testing.assert_allclose(model.gradient(X), central_differences(model.predict, X), rtol=1e-3, atol=1e-3)


def test_sensitivity_is_one_for_the_models_own_gradient(model):
    shares = model.sensitivity(X, model.gradient(X))
    np.testing.assert_allclose([shares[: model.active].sum(), shares.sum()], 1, atol=1e-6)


def test_sensitivity_matches_finite_differences_of_the_true_function(models):
    model = models["new"]
    rates = abs(central_differences(lambda z: jnll.problems.r0.evaluate(model.decode(z))[0], model.encode(X))).mean(
        axis=0
    )
    np.testing.assert_allclose(model.sensitivity(X, UNSEEN.grad), rates / rates.sum(), atol=1e-7)


@pytest.mark.parametrize("name", ["joint", "new"])
def test_jax_transformations_in_float32(models, name):
    model, x, close = models[name], jnp.asarray(X[:8]), {"rtol": 2e-4, "atol": 2e-4}
    expected = model.predict(X[:8])
    assert isinstance(model.predict(x), jax.Array) and model.predict(x).dtype == jnp.float32
    np.testing.assert_allclose(jax.jit(model.predict)(x), expected, **close)
    np.testing.assert_allclose(jax.jit(lambda model, x: model.predict(x))(model, x), expected, **close)
    np.testing.assert_allclose(jax.vmap(jax.jit(jax.grad(model.predict)))(x), model.gradient(X[:8]), **close)
    np.testing.assert_allclose(jax.jit(model.predict_interval)(x), model.predict_interval(X[:8]), rtol=2e-3)
    np.testing.assert_allclose(jax.jit(lambda: model.predict(X[:8]))(), expected, **close)


def test_second_derivatives_in_float32(r0_model):
    expected = central_differences(r0_model.gradient, X[0], 1e-5)
    np.testing.assert_allclose(
        jax.jit(jax.hessian(r0_model.predict))(jnp.asarray(X[0])), expected, rtol=0.01, atol=0.01
    )


def test_kinds_and_sizes_of_input(r0_model):
    expected = r0_model.predict(X)
    columns = dict(zip(r0_model.names[::-1], X.T[::-1], strict=True)) | {"note": ["a"] * 50}
    for x in (X.tolist(), pandas.DataFrame(columns), polars.DataFrame(columns), pandas.DataFrame(X)):
        np.testing.assert_array_equal(r0_model.predict(x), expected)
    assert r0_model.predict(X[0]).shape == () and r0_model.predict(X[:0]).shape == (0,)
    np.testing.assert_allclose(r0_model.predict(np.tile(X, (50, 1))), np.tile(expected, 50), rtol=1e-7)


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        (X[:, :7], r"shape \(rows, 8\)"),
        (np.where(X[3, 2] == X, np.nan, X), r"NaN in row 3, column 2 \(beta3\)"),
        (pandas.DataFrame({"beta1": [1.0]}), "no column named 'beta2'"),
        ([["a"] * 8], "real numbers"),
        (np.full(8, 1e308), "overflows"),
    ],
)
def test_bad_points(r0_model, x, cause):
    with pytest.raises(jnll.InputError, match=cause):
        r0_model.predict(x)


def test_the_other_methods_take_intervals_from_validation_rows():
    runs, validation, unseen = (jnll.problems.r0.sample(400, seed) for seed in range(3))
    lower, upper = jnll.fit(runs, method=jnll.ActiveSubspace(), validation=validation).predict_interval(unseen.x, 0.8)
    assert 0.73 < np.mean((lower < unseen.y) & (unseen.y < upper)) < 0.87
    with pytest.raises(jnll.InputError, match="no intervals"):
        jnll.fit(runs, method=jnll.ActiveSubspace()).predict_interval(X)
    with pytest.raises(jnll.InputError, match="too few validation rows"):
        jnll.fit(runs, method=jnll.ActiveSubspace(), validation=validation[:4]).predict_interval(X)


def test_a_model_is_immutable_and_describes_itself(r0_model):
    with pytest.raises(ValueError, match="read-only"):
        r0_model.bounds[0][0] = 1
    assert repr(r0_model).startswith("Model(method=JointNLL, target=R0, inputs=8, active=1, rows=20, error=")
    assert "&lt;b&gt;" in r0_model.replace(samples=jnll.Samples(X, UNSEEN.y, target="<b>"))._repr_html_()


def test_importing_changes_no_jax_setting():
    code = "import jax, jnll; a = dict(jax.config.values); jnll.fit, jnll.problems, jnll.load; "
    assert python(code + "print([k for k in a if jax.config.values[k] != a[k]])").strip() == "[]"


def test_a_link_that_factorises_for_each_row_keeps_to_one_thread(models, monkeypatch):
    monkeypatch.setattr("jnll.numerics.rowwise.ThreadPoolExecutor", None)  # two at once can deadlock XLA
    np.testing.assert_allclose(models["local"].predict(np.tile(X, (20, 1)))[-50:], models["local"].predict(X))
