"""The features of runs come from their curves as given, however those are thinned for the model."""

import io

import jax
import numpy as np
import pytest

import jnll
from jnll.data.curves import stacked_curves
from jnll.data.joining import joined
from tests.support import BRIEF, in_runs

T = np.linspace(0, 1, 20_000)
X = np.random.default_rng(0).uniform([0.2, 1], [0.8, 2], (12, 2))
PLACE = 0.30012

pytestmark = pytest.mark.filterwarnings("ignore:Curves of up to")


def square(x, t=T):
    """A thousand periods, with the duty x[0], and a height that starts at x[1] and doubles."""
    return x[1] * (1 + t) * ((1000 * t) % 1 > 1 - x[0])


def exact(x, t=T):
    v = square(x, t)
    k = np.argmax(v > 1.9)
    return {
        "mean(v)": np.trapezoid(v, t) / np.ptp(t),
        "integral(v)": np.trapezoid(v, t),
        "max(v)": v.max(),
        "first(v, 1.9)": np.interp(1.9, v[k - 1 : k + 1], t[k - 1 : k + 1]),
        f"v({PLACE})": np.interp(PLACE, t, v),
    }


def assert_exact(curves, expected):
    for text in expected[0]:
        found = in_runs(text, v=curves)
        np.testing.assert_allclose(found, [one[text] for one in expected], atol=1e-9, err_msg=text)


def test_thinning_is_said_and_moves_no_feature():
    with pytest.warns(jnll.JnllWarning, match="20,000 places are thinned to 2,000"):
        curves = jnll.Curves(T, list(map(square, X)))
    assert curves.values.shape == (12, 2000)
    assert_exact(curves, list(map(exact, X)))
    assert_exact(stacked_curves([curves[7], curves[[4, 2]]]), list(map(exact, X[[7, 4, 2]])))


def test_runs_on_their_own_axes_from_a_table_and_joined_to_coarse_ones():
    axes = [np.linspace(0, 1, count) for count in (7001, 9002, 501)]
    rows = [f"{k},{X[k, 0]},{t},{v}" for k in range(2) for t, v in zip(axes[k], square(X[k], axes[k]), strict=True)]
    fine = jnll.read_table(io.StringIO("\n".join(["run,duty,t,v", *rows])), axis="t")
    axes[2] = axes[2] ** 1.1
    coarse = jnll.Samples(X[2:3, :1], {"v": jnll.Curves(axes[2], [square(X[2], axes[2])])}, names=["duty"])
    expected = list(map(exact, X, axes))
    assert_exact(joined(fine, coarse).output("v"), expected)
    assert_exact(jax.tree.map(np.array, joined(coarse, fine))[[1, 2, 0]].output("v"), expected)


def test_a_feature_is_fitted_to_whole_curves_after_an_update_and_a_load(tmp_path, monkeypatch):
    monkeypatch.setattr("jnll.data.curves.MOST_PLACES", 81)  # which keeps the fits short

    def outputs(x):
        return {"mass": x.sum(axis=1), "v": jnll.Curves(T, list(map(square, x)))}

    jnll.save(jnll.fit(jnll.Samples(X[:10], outputs(X[:10])), method=BRIEF), tmp_path / "model.jnll")
    jnll.save(jnll.update(jnll.load(tmp_path / "model.jnll"), X[10:], outputs(X[10:])), tmp_path / "model.jnll")
    model, means = jnll.load(tmp_path / "model.jnll"), [exact(x)["mean(v)"] for x in X]
    np.testing.assert_allclose(model["mean(v)"].samples.y, means)
    np.testing.assert_allclose(model.about("mean(v)").samples.y[:, 1], means)
    assert model["mean(v)"].predict([0.5, 1.5]) == pytest.approx(0.5 * 1.5 * 1.5, rel=0.01)
