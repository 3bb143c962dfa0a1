"""A list of numbers is an ordered input, of which a design takes only those values."""

import numpy as np
import pytest
from scipy.stats import norm

import jnll
from tests.support import BRIEF

E12 = [1.0, 1.2, 1.5, 1.8, 2.2, 2.7, 3.3, 3.9, 4.7, 5.6, 6.8, 8.2]
BOUNDS = {"c": E12, "r": [220, 330, 470, 680, 1000]}


def delay(x):
    return np.prod(np.asarray(x, float), axis=-1)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    x = jnll.design(BOUNDS, 11)  # so that one value has no run
    path = tmp_path_factory.mktemp("listed") / "model.jnll"
    jnll.save(jnll.fit(x, {"delay": delay(x)}, names=list(BOUNDS), bounds=BOUNDS, method=BRIEF), path)
    return jnll.load(path)


def test_designs_take_only_listed_values_as_they_were_typed(model):
    every = np.array([[c, r] for c in E12 for r in BOUNDS["r"]])
    best = jnll.minimize(model, target="abs(delay - 1830)").x
    assert best.tolist() == [3.9, 470] == every[abs(delay(every) - 1830).argmin()].tolist() and type(best[1]) is int
    grown = jnll.update(model, [2.5, 500], 1250)
    for x in (jnll.suggest(grown, 3), jnll.suggest(grown, 3, minimize="abs(delay - 1250)"), jnll.design(BOUNDS)):
        assert np.isin(x[:, 0], E12).all() and np.isin(x[:, 1], BOUNDS["r"]).all()
    with pytest.raises(jnll.InputError, match=r"fixed at 2\.5, which is none of 1\.0, 1\.2"):
        jnll.minimize(model, fixed={"c": 2.5})


def test_one_model_picks_parts_and_gives_their_yield(model):
    scatter = {"c": "normal(mean=0, std=3%)"}
    c, r = jnll.maximize(model, subject_to="delay <= 1900", scatter=scatter, reliability=0.99).x
    assert c * r * (1 + 0.03 * norm.ppf(0.99)) <= 1900 < 2.7 * 680 * (1 + 0.03 * norm.ppf(0.99))
    parts = jnll.Uncertain({"c": "normal(mean=2.7, std=0.081)", "r": 680})
    risk = jnll.failure_probability(model, "delay > 1900", parts)
    assert risk.probability == pytest.approx(norm.sf(1900 / 680, 2.7, 0.081), rel=0.1)
    with pytest.raises(jnll.InputError, match="all its numbers in per cent"):
        jnll.maximize(model, scatter={"c": "normal(mean=1, std=3%)"})


def test_numbers_that_are_mere_labels_are_learned_as_categories_are():
    parts, effects = [101, 108, 115, 122, 129, 136, 143, 150], np.random.default_rng(3).permutation(8) / 8
    bounds = {"part": parts, "a": (0, 1), "b": (0, 1)}

    def output(x):
        effect, (a, b) = effects[np.searchsorted(parts, x[:, 0])], x[:, 1:].T.astype(float)
        return np.sin(3 * a + 2 * effect) + b * effect

    x, new = jnll.design(bounds, 40), jnll.design(bounds, 100, seed=1)
    ways = {"bounds": bounds}, {"categories": ["part"]}, {}
    models = [jnll.fit(x, output(x), names=list(bounds), method=BRIEF, **way) for way in ways]
    listed, as_category, as_number = (np.std(own.predict(new) - output(new)) for own in models)
    assert listed < min(1.5 * as_category, as_number / 2)
    assert jnll.minimize(models[0]).x[0] in parts


def test_a_campaign_gives_the_solver_listed_values_and_conditions_may_name_them():
    bounds, seen = {"plies": [2, 4, 6], "core": (1, 3)}, []
    best, _ = jnll.campaign(
        lambda x: seen.append(x["plies"]) or x["plies"] + x["core"],
        bounds,
        9,
        maximize=True,
        when={"core": "plies != 4"},
    )
    assert set(seen) == {2, 4, 6} and {type(one) for one in seen} == {int} and best["plies"] == 6
    x = jnll.design(bounds, 6, when={"core": "plies in 2, 6"})
    assert np.array_equal(np.isnan(x[:, 1].astype(float)), x[:, 0] == 4)
