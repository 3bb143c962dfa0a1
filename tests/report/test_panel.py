"""A study's report in Chromium: on a phone, by keyboard, in print, and after Back."""

import re

import numpy as np
import pytest

import jnll
from tests.report.browser import A4, CUT_OFF, rows_of, shown, typed
from tests.support import BRIEF, FORMATS

BOUNDS = {"wall": (2.00001, 19.99999), "ribs": range(1, 7), "metal": ["alu", "steel"]}


@pytest.fixture(scope="module")
def model():
    x = jnll.design(BOUNDS, count=30)
    wall, ribs = x[:, :2].T.astype(float)
    y = {"mass": wall * (1 + 0.1 * ribs) * np.where(x[:, 2] == "alu", 1, 2), "sag": 1e3 / wall**3 / ribs**0.2}
    runs = jnll.Samples(
        x[3:], {name: own[3:] for name, own in y.items()}, names=BOUNDS, categories="metal", failed=x[:3]
    )
    return jnll.fit(runs, bounds=BOUNDS, method=BRIEF)


@pytest.fixture(scope="module")
def page(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "page.html"
    jnll.write_report(model, path, minimize=["mass", "sag"], subject_to="ribs <= 5")
    return path.as_uri()


def assert_is_for_the_screen(tab, model):
    x = typed(tab)
    np.testing.assert_allclose(shown(tab), np.stack([model.predict(x), *model.predict_interval(x)], -1).ravel(), 1e-4)


def test_it_leads_with_the_answer_and_lists_every_run(tab, page, model):
    tab.goto(page)
    assert tab.locator("h2").all_text_contents()[:3] == ["Trade-off", "Where runs failed", "How good the model is"]
    text = tab.inner_text("body")
    assert all(words in text for words in ("the lowest mass, and the lowest sag", "ribs <= 5", "3 of 30 runs"))
    assert not re.search(r"hyperparam|folds|\bmiss", text) and tab.title() == "A model of mass, sag"
    assert "start" not in text and "Change in" not in text  # the first row is no starting design
    rows = rows_of(tab.locator("#runs"))
    assert [row["Row"] for row in rows] == list(map(str, range(27)))
    np.testing.assert_allclose(np.array([[row["mass"], row["sag"]] for row in rows], float), model.samples.y, rtol=1e-5)


def test_each_design_of_the_trade_off_loads_by_keyboard(tab, page, model):
    tab.goto(page)
    buttons, sags = tab.locator(".grid:has-text('The trade-off by the model')").locator("button"), []
    for button in buttons.all():
        button.press("Enter")
        assert_is_for_the_screen(tab, model)
        is_beside_a_failure = (abs(model.samples.failed - typed(tab)) < 0.18).all(axis=1).any()  # 1 % of wall's range
        assert tab.text_content("#what-if-warning")[:11] == "Runs failed" * int(is_beside_a_failure)
        sags.append(shown(tab)[3])
    assert len(sags) == 25 and np.sum(np.array(sags) > max(sags) / 10) <= 10  # not most of them in the far tail

    tab.keyboard.press("Tab")  # from the first field to its slider
    before = typed(tab)[0]
    tab.keyboard.press("ArrowLeft")
    assert typed(tab)[0] < before
    assert_is_for_the_screen(tab, model)


def test_after_back_it_shows_the_typed_design(tab, page, model):
    tab.goto(page)
    tab.fill("#input-0", "3.5")
    tab.goto("about:blank")
    tab.go_back()
    tab.wait_for_function("() => document.getElementById('input-0').value == '3.5'")
    tab.evaluate("() => new Promise(requestAnimationFrame)")
    assert_is_for_the_screen(tab, model)


def test_what_is_typed(tab, page, model):
    tab.goto(page)
    assert tab.text_content("#range-0") == "2 to 20"
    for text in ("10,5", "2", "20"):
        tab.fill("#input-0", text)
        assert_is_for_the_screen(tab, model)
        assert tab.is_hidden("#what-if-warning")
    for field, text, cause in ((1, "2.5", "whole number"), (0, "1,234", "two numbers"), (0, "4 mm", "needs a number")):
        tab.fill(f"#input-{field}", text)
        assert not shown(tab) and cause in tab.text_content("#what-if-warning")


def test_on_a_phone_and_on_paper(tab, page, tmp_path):
    tab.set_viewport_size({"width": 390, "height": 800})
    tab.goto(page)
    assert tab.evaluate("document.documentElement.scrollWidth") <= 390
    assert not tab.evaluate(CUT_OFF, "#what-if input, #what-if output, img")
    assert (
        tab.evaluate("Math.max(...[...document.querySelectorAll('output')].map((one) => one.getClientRects().length))")
        == 1
    )

    jnll.write_report(jnll.load(FORMATS / "v2-field.jnll"), tmp_path / "wide.html")
    tab.set_viewport_size({"width": A4, "height": 1000})
    tab.emulate_media(media="print")
    for one in (page, (tmp_path / "wide.html").as_uri()):
        tab.goto(one)
        tab.evaluate("document.getElementById('runs').open = true")
        assert not tab.evaluate(CUT_OFF, "td, th, img, .input")
        assert tab.evaluate(
            "[...document.querySelectorAll('.wide')].every((one) => one.scrollHeight <= one.clientHeight + 1)"
        )


def test_a_curve_is_drawn(tab, tmp_path):
    model = jnll.load(FORMATS / "v4-curves.jnll")
    jnll.write_report(model, tmp_path / "page.html", minimize="mass", subject_to="argmax(v) >= 0.4")
    tab.goto((tmp_path / "page.html").as_uri())
    tab.fill("#input-0", "1.2")
    x, curve = typed(tab), model["v"]
    heights = [float(point.split(",")[1]) for point in tab.get_attribute("polyline", "points").split()]
    assert np.corrcoef(heights, curve.predict(x))[0, 1] < -0.99999
    assert shown(tab)[3] == pytest.approx(model["argmax(v)"].predict(x), rel=1e-4)
    tab.locator(".curve input").press("End")
    numbers = re.search(r"is (\S+), and with 90 % from (\S+) to (\S+)", tab.text_content(".curve span")).groups()
    np.testing.assert_allclose(
        np.array(numbers, float), np.array([curve.predict(x), *curve.predict_interval(x)])[:, -1], 1e-3
    )
