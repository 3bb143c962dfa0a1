import io
import shutil
import sys
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jnll
from jnll.numerics import descent
from tests.support import FORMATS, QUICK, SMOOTH, cube, error

RUNS = SMOOTH.sample(30)


def test_new_nll_beats_a_linear_reduction():
    runs, problem = jnll.problems.r0.sample(100), jnll.problems.r0
    model = jnll.fit(runs, method=jnll.NewNLL(layers=8, epochs=2000, learning_rate=0.005))
    assert error(model, problem) < 0.3 * error(jnll.fit(runs, method=jnll.ActiveSubspace()), problem)


def test_old_nll_trains_at_its_defaults():
    runs, problem = jnll.problems.r0.sample(60), jnll.problems.r0
    model = jnll.fit(runs.x, 1e9 * runs.y, 1e9 * runs.grad, method=jnll.OldNLL())
    unseen = problem.sample(500, seed=1)
    assert jnll.metrics.relative_l2(1e9 * unseen.y, model.predict(unseen.x)) < 0.08


def test_active_subspace_finds_a_ridge_and_brackets_its_eigenvalue():
    direction = np.array([2, -1, 2]) / 3
    ridge = cube(lambda x: jnp.exp(direction @ x), 0, 1)
    runs = ridge.sample(200)
    model = jnll.fit(runs, method=jnll.ActiveSubspace(), bounds=(0, 1))
    np.testing.assert_allclose(model.transform(np.eye(3))[:, 0], direction, atol=1e-6)
    exact = np.prod(np.expm1(2 * direction) / (2 * direction)) / runs.y.var()
    low, high = model.diagnostics.eigenvalue_ranges[0]
    assert 0.7 * exact < low < exact < high < 1.3 * exact
    assert model.diagnostics.eigenvalues[1] < 1e-10 and error(model, ridge) < 1e-3


def test_the_parameters_with_the_lowest_validation_loss_are_kept():
    # The map of epoch 100 fits these gradients exactly, and later ones less well.
    early = jnll.fit(RUNS, method=replace(QUICK, epochs=100))
    misleading = jnll.Samples(RUNS.x, RUNS.y, early.gradient(RUNS.x))
    model = jnll.fit(RUNS, method=QUICK, validation=misleading)
    history = model.diagnostics.history
    best = int(history.epochs[history.validation.argmin()])
    assert best == 100
    np.testing.assert_array_equal(
        model.encode(RUNS.x), jnll.fit(RUNS, method=replace(QUICK, epochs=best)).encode(RUNS.x)
    )


def test_the_validation_loss_does_not_depend_on_the_number_of_validation_rows():
    # The tilde form has a root of a sum and a product over the rows, and either would tell the two sets apart.
    thrice = jnll.Samples(*(np.concatenate([array] * 3) for array in (RUNS.x, RUNS.y, RUNS.grad)))
    method = jnll.OldNLL(form="tilde", layers=2, epochs=100)
    history = jnll.fit(RUNS, method=method, validation=thrice).diagnostics.history
    np.testing.assert_allclose(history.validation, history.training, rtol=1e-5)


@pytest.mark.parametrize(
    "settings",
    [{"optimizer": optax.lbfgs(), "epochs": 100}, {"batch_size": 8}, {"activation": "softplus"}],
    ids=lambda settings: next(iter(settings)),
)
def test_other_ways_to_train(settings):
    model = jnll.fit(RUNS, method=replace(QUICK, **settings))
    losses = model.diagnostics.history.training
    assert losses.min() < 0.2 * losses[0] and error(model, SMOOTH) < 0.25


def test_divergence_says_what_to_change():
    with pytest.raises(jnll.InputError, match=r"diverged.*learning rate"):
        jnll.fit(RUNS, method=replace(QUICK, optimizer=optax.sgd(1e6)))


@pytest.mark.parametrize("rate", [30.0, 1e30])
def test_the_advised_retry_works_with_the_same_checkpoint(tmp_path, rate):
    with pytest.raises(jnll.InputError, match="diverged"):
        jnll.fit(RUNS, method=replace(QUICK, learning_rate=rate), checkpoint=tmp_path / "state")
    retried = jnll.fit(RUNS, method=QUICK, checkpoint=tmp_path / "state")
    np.testing.assert_array_equal(retried.predict(RUNS.x), jnll.fit(RUNS, method=QUICK).predict(RUNS.x))


def test_old_nll_resumes_from_its_own_checkpoints_only(tmp_path):
    method, path = jnll.OldNLL(layers=2, epochs=200), tmp_path / "state"
    jnll.fit(RUNS, method=replace(method, epochs=100), checkpoint=path)
    resumed = jnll.fit(RUNS, method=method, checkpoint=path)
    np.testing.assert_array_equal(resumed.predict(RUNS.x), jnll.fit(RUNS, method=method).predict(RUNS.x))
    with pytest.raises(jnll.InputError, match="other data or settings"):
        jnll.fit(RUNS, method=replace(method, lam=2), checkpoint=path)


def test_checkpoints_of_format_1_resume(tmp_path):
    """One holds 100 epochs at a rate of 0.01. The other holds a run that diverged."""
    runs, method = jnll.load(FORMATS / "v1-joint.jnll").samples, jnll.NewNLL(layers=2, epochs=200, learning_rate=0.01)
    whole = jnll.fit(runs, method=method).predict(runs.x)
    for name, rest in {"v1.ckpt": replace(method, epochs=100, learning_rate=1), "v1-diverged.ckpt": method}.items():
        resumed = jnll.fit(runs, method=rest, checkpoint=shutil.copy(FORMATS / name, tmp_path))
        assert resumed.diagnostics.history.training[1] < resumed.diagnostics.history.training[0]
        resumed = jnll.fit(runs, method=method, checkpoint=tmp_path / name)
        np.testing.assert_allclose(resumed.predict(runs.x), whole, rtol=1e-3)


def test_a_stalled_loss_ends_training():
    model = jnll.fit(RUNS, method=replace(QUICK, learning_rate=1e-9, epochs=5000, patience=200))
    assert model.diagnostics.history.epochs[-1] == 200


def test_the_bar_shows_in_a_terminal_only(monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    for is_terminal, progress in [(True, True), (False, True), (True, False)]:
        monkeypatch.setattr(sys, "stderr", type("Stream", (io.StringIO,), {"isatty": lambda _, t=is_terminal: t})())
        jnll.fit(RUNS, method=QUICK, progress=progress)
        assert ("Fitting" in sys.stderr.getvalue()) == (is_terminal and progress)


def test_an_interrupted_fit_keeps_its_best_and_resumes_exactly(monkeypatch, tmp_path):
    descender, path = descent.descender, tmp_path / "state"

    def interrupting(size, *arguments):
        if arguments[-1][0] == 200:
            raise KeyboardInterrupt
        return descender(size)(*arguments)

    with monkeypatch.context() as patch, pytest.warns(jnll.JnllWarning, match="interrupted"):
        patch.setattr(descent, "descender", lambda size: partial(interrupting, size))
        cut_short = jnll.fit(RUNS, method=QUICK, checkpoint=path)
    np.testing.assert_array_equal(
        cut_short.predict(RUNS.x), jnll.fit(RUNS, method=replace(QUICK, epochs=200)).predict(RUNS.x)
    )

    whole, steps = jnll.fit(RUNS, method=QUICK), []
    monkeypatch.setattr(
        descent, "descender", lambda size: lambda *given: steps.append(given[-1].tolist()) or descender(size)(*given)
    )
    np.testing.assert_array_equal(jnll.fit(RUNS, method=QUICK, checkpoint=path).predict(RUNS.x), whole.predict(RUNS.x))
    assert steps == [[200, 300]]
    with pytest.raises(jnll.InputError, match="other data or settings"):
        jnll.fit(RUNS[1:], method=QUICK, checkpoint=path)


@pytest.mark.parametrize(
    "settings", [{"layers": 0}, {"epochs": 1.5}, {"learning_rate": -1}, {"link": "cubic"}, {"optimizer": "adam"}]
)
def test_bad_settings(settings):
    with pytest.raises(jnll.InputError, match=next(iter(settings))):
        jnll.NewNLL(**settings)
