import csv
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import jnll
from tests.support import SMOOTH

RUNS = SMOOTH.sample(80)
METHODS = {"=plane": LinearRegression(), "subspace": jnll.ActiveSubspace()}


def test_errors_are_those_of_the_stated_splits():
    line, other = jnll.compare(jnll.Samples(RUNS.x, RUNS.y), METHODS, rows=20, seeds=3).lines()
    errors = []
    for seed in range(3):
        order = np.random.default_rng(seed).permutation(80)
        design, y = np.column_stack([np.ones(80), RUNS.x])[order], RUNS.y[order]
        errors.append(
            np.sqrt(np.mean((design[20:] @ np.linalg.lstsq(design[:20], y[:20])[0] - y[20:]) ** 2)) / y[20:].std()
        )
    np.testing.assert_allclose([line["lowest"], line["error"], line["highest"]], sorted(errors))
    assert other["error"] is None and "needs all gradients" in other["reason"]


def test_text_csv_json_and_the_page_agree(tmp_path):
    found = jnll.compare(SMOOTH, METHODS | {"<b>": jnll.JointNLL()}, rows=[30], seeds=1)
    lines = list(csv.DictReader(found.to_csv().splitlines()))
    assert [line["method"] for line in lines] == ["'=plane", "subspace", "<b>"]
    assert float(lines[2]["error"]) == json.loads(found.to_json())["lines"][2]["error"] < 0.01
    assert float(lines[2]["coverage"]) > 0.7 and f"{100 * float(lines[0]['error']):.3g}" in str(found)
    jnll.write_report(found, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "<img" in page and "&lt;b&gt;" in page and "<b>" not in page + found._repr_html_()


class Counted:
    calls = 0

    def __call__(self, samples, seed):
        Counted.calls += 1
        return LinearRegression().fit(samples.x, samples.y)


def test_finished_cells_are_kept_and_an_executor_spreads_the_rest(tmp_path):
    first = jnll.compare(RUNS, {"plane": Counted()}, rows=20, seeds=2, folder=tmp_path)
    with ThreadPoolExecutor(2) as pool:
        more = jnll.compare(RUNS, {"plane": Counted()}, rows=[20, 30], seeds=2, folder=tmp_path, executor=pool)
    assert Counted.calls == 4 and more.cells[:2] == first.cells
    assert jnll.compare(RUNS[1:], {"plane": Counted()}, rows=20, seeds=2, folder=tmp_path).cells != first.cells


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"rows": 78}, "Cannot train on 78 of 80"),
        ({"seeds": 0}, "seeds"),
        ({"methods": {"a": jnll.NewNLL}}, "a must be"),
    ],
)
def test_bad_settings(settings, cause):
    with pytest.raises(jnll.InputError, match=cause):
        jnll.compare(RUNS, **settings)


def test_a_regressor_gets_categories_one_hot():
    from sklearn.linear_model import LinearRegression

    codes, wall = np.arange(60) % 3, np.random.default_rng(0).random(60)
    runs = jnll.Samples(np.column_stack([wall, codes]), wall + np.array([0, 5, 1])[codes], categories=1)
    (line,) = jnll.compare(runs, {"plane": LinearRegression()}, rows=30, seeds=1).lines()
    assert line["error"] < 1e-9  # no plane in the codes passes through 0, 5 and 1
