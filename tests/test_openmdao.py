import numpy as np
import openmdao.api as om
import pytest

import jnll
from jnll.openmdao import ModelComponent
from tests.support import FORMATS, central_differences


@pytest.fixture
def problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return om.Problem(reports=False)


def test_an_optimisation_under_a_limit(problem):
    x = jnll.design(box := {"x1": (-1, 1), "x2": (-1, 1), "gap [mm]": (-1, 1)}, 30)
    y = np.column_stack([x @ [1, 1, 0.5], np.sum(x**2, axis=1)])
    model = jnll.fit(x, y, names=list(box), targets=["cost", "Total size"], bounds=box)
    problem.model.add_subsystem("ball", ModelComponent(model=model), promotes=["*"])
    for name in (names := ["x1", "x2", "gap_mm"]):
        problem.model.add_design_var(name, lower=-1, upper=1)
    problem.model.add_objective("cost")
    problem.model.add_constraint("Total_size", upper=0.81)
    problem.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)
    problem.setup().run_driver()
    found = np.concatenate([problem[name] for name in names])
    np.testing.assert_allclose(found, [-0.6, -0.6, -0.3], atol=0.01)
    totals = problem.compute_totals(["cost", "Total_size"], names, return_format="array")
    np.testing.assert_allclose(totals, central_differences(model.predict, found, 1e-3), atol=1e-4)


def test_a_category_is_a_discrete_input(problem):
    model = jnll.load(FORMATS / "v2-category.jnll")
    problem.model.add_subsystem("wing", ModelComponent(model=model), promotes=["*"])
    problem.setup()
    problem["span"], problem["chord"] = 1.5, "0.1"
    problem.run_model()
    assert problem["lift"] == model.predict([1.5, "0.1"])
    assert problem.compute_totals("lift", "span", return_format="array") == model.gradient([1.5, "0.1"])[0]


def test_the_complex_step_agrees_with_the_partials(problem):
    problem.model.add_subsystem("wing", ModelComponent(model=jnll.load(FORMATS / "v2-outputs.jnll")))
    problem.setup(force_alloc_complex=True).run_model()
    for found in problem.check_partials(method="cs", out_stream=None)["wing"].values():
        np.testing.assert_allclose(found["J_fd"], found["J_fwd"], rtol=1e-9)


def test_a_curve_is_a_vector(problem):
    model = jnll.load(FORMATS / "v4-curves.jnll")
    problem.model.add_subsystem("part", ModelComponent(model=model), promotes=["*"])
    problem.setup().run_model()
    np.testing.assert_array_equal(problem["v"], model["v"].predict([1.5, 0.5]))
    np.testing.assert_allclose(
        problem.compute_totals("v", "chord")["v", "chord"][:, 0], model["v"].gradient([1.5, 0.5])[:, 1]
    )
