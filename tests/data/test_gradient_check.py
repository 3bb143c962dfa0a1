import re

import numpy as np
import pytest

import jnll
from benchmarks.cases import FORMULAS, split
from benchmarks.common import TABLES, table
from jnll.data.gradient_check import gradient_warning

R0 = jnll.problems.r0
RUNS = R0.sample(100)


@pytest.mark.parametrize(
    ("grad", "cause"),
    [
        (-RUNS.grad, "all of them .* wrong sign"),
        (RUNS.grad * np.where(np.arange(8) == 2, -1, 1), "beta3 has the wrong sign"),
        (RUNS.grad * 10, r"constant factor.* 0\.(09|1)"),
        (RUNS.grad * np.where(np.arange(8) == 0, 57.3, 1), "beta1 is off by a constant factor.* 0.01[78]"),
        (RUNS.grad[:, [0, 1, 7, 3, 4, 5, 6, 2]], "beta3 and psi look swapped"),
        (RUNS.grad * (R0.upper - R0.lower) / 2, "--gradient-scale normalised"),
        (RUNS.grad * (R0.upper - R0.lower), "--gradient-scale unit"),
        (RUNS.grad * np.where(np.arange(8) == 2, RUNS.x, 1), "beta3"),
        (np.random.default_rng(0).normal(size=(100, 8)), "do not predict"),
        (np.where(np.arange(8) < 2, np.nan, -RUNS.grad), "wrong sign"),
    ],
)
def test_mistakes_are_named(grad, cause):
    assert re.search(f"disagree.*{cause}", gradient_warning(jnll.Samples(RUNS.x, RUNS.y, grad, RUNS.names)))


def test_fit_warns_and_the_model_remembers():
    with pytest.warns(jnll.JnllWarning, match="disagree"):
        model = jnll.fit(RUNS.x, RUNS.y, -RUNS.grad, method=jnll.ActiveSubspace(active=2))
    assert "wrong sign" in model.diagnostics.warnings[0]


@pytest.mark.parametrize("name", [*FORMULAS, *TABLES])
def test_right_gradients_pass(name, request):
    if name in TABLES:
        request.getfixturevalue("data")
    train, test = split(name, 20, seed=0)
    assert [gradient_warning(runs) for runs in (train, test[:100], test)] == [None] * 3


def test_the_solar_table_is_caught_and_can_be_declared(data):
    path = data / TABLES["solar"]
    assert gradient_warning(jnll.read_table(path)).endswith("--gradient-scale normalised --log-inputs IS.")
    declared = jnll.read_table(path, gradient_scale="normalised", log_inputs="IS")
    np.testing.assert_allclose(
        declared.grad, table("solar").grad, rtol=0.025
    )  # its ISC overruns the published box by 2 %
    assert gradient_warning(declared) is None
