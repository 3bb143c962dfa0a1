import base64
import datetime
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure

import jnll
from jnll.report.page import _scores, _verdicts
from jnll.report.summary import output_table
from tests.report.browser import shown, typed
from tests.support import FORMATS, PEAK, QUICK, SMOOTH

NAMES = ["<b>bold</b>", r"$\broken{$", "<script>document.title='run'</script>"]


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    runs, path = SMOOTH.sample(30), tmp_path_factory.mktemp("report") / "page.html"
    samples = jnll.Samples(runs.x, runs.y, -runs.grad, NAMES, "$cost$", notes=["Read from <i>here</i>."])
    with pytest.warns(jnll.JnllWarning):
        jnll.write_report(jnll.fit(samples, method=QUICK, validation=SMOOTH.sample(30, seed=1)), path)
    return path


def test_the_page_is_whole_and_its_names_stay_text(page):
    html = page.read_text()
    pictures = [base64.b64decode(svg) for svg in re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', html)]
    labels = {text for svg in pictures for text in ElementTree.fromstring(svg).itertext()}
    assert len(pictures) == html.count("src=") == 9 and "http" not in re.sub(r'base64,[^"]+|http-equiv', "", html)
    assert {*NAMES[:2], "$cost$"} <= labels
    assert "30 validation rows" in html and "disagree" in html and "&lt;i&gt;here" in html


def test_the_page_in_chromium(page, tab):
    tab.goto(page.as_uri())
    tab.locator(".slider").first.press("End")
    drawn = tab.evaluate("[...document.images].filter((image) => image.naturalWidth).length")
    assert (drawn, tab.locator("b,i").count(), tab.title()) == (9, 0, "A model of $cost$")
    assert float(tab.locator(".input").first.input_value()) == pytest.approx(SMOOTH.sample(30).x[:, 0].max(), rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*far outside")
def test_the_what_if_panel_agrees_with_predict_on_every_kind_of_model(tmp_path, monkeypatch, tab):
    monkeypatch.setattr("jnll.report.what_if.MOST_OUTPUTS", 100)
    for drawing in ("pictures", "_curves"):  # they take the time, and are tested above
        monkeypatch.setattr(f"jnll.report.page.{drawing}", lambda *_: {})
    monkeypatch.setattr("jnll.report.page.importance", lambda model: np.ones((len(model.targets), 2)))
    kinds = (
        "v1-joint v2-category v2-cheap v2-field v2-gradients v2-new-spline v2-old-local v2-outputs v2-subspace-network"
    )
    kinds += " v2-subspace-unmeasured v3-floor v3-jump v3-uneven-noise v3-network v3-additive"
    kinds += " v4-suspect v4-regimes v4-angle v4-rough v4-formula"
    for kind in kinds.split():
        model = jnll.load(FORMATS / f"{kind}.jnll")
        jnll.write_report(model, tmp_path / f"{kind}.html")
        tab.goto((tmp_path / f"{kind}.html").as_uri())
        middle = typed(tab)[0]
        for first, warning in ((0.9 * middle, ""), (2 * middle + 1, "Outside the range of span")):
            tab.fill("#input-0", str(first))
            x = typed(tab)
            columns = [model.predict(x), *(model.predict_interval(x) if model.predictor.knows_its_error else ())]
            assert (kind, tab.text_content("#what-if-warning")[:25]) == (kind, warning)
            np.testing.assert_allclose(shown(tab), np.stack(columns, -1).ravel(), rtol=1e-4, atol=1e-6, err_msg=kind)


def test_a_checker_gets_the_date_the_misses_and_only_what_applies(page, tmp_path):
    html = page.read_text()
    assert f"Written on {datetime.date.today()} by jnll 0." in html and "Worst error" in html
    jnll.write_report(jnll.load(FORMATS / "v2-subspace-unmeasured.jnll"), tmp_path / "page.html")
    assert not re.search("Q²|relative l2|90 %", (tmp_path / "page.html").read_text())


@pytest.mark.filterwarnings("error::RuntimeWarning")  # its second objective is constant
def test_a_report_on_uncertain_inputs_and_a_trade_off(tmp_path):
    model = jnll.load(FORMATS / "v2-outputs.jnll")
    first, second, *_ = model.targets
    inputs = jnll.Uncertain(
        {name: f"uniform({low}, {high})" for name, low, high in zip(model.names, *model.bounds, strict=True)}
    )
    failure = f"{first} > {np.quantile(model[first].samples.y, 0.8)}"
    jnll.write_report(model, tmp_path / "page.html", inputs=inputs, failure=failure, minimize=first, maximize=second)
    captions = " ".join(re.findall('alt="(.*?)"', (tmp_path / "page.html").read_text()))
    for words in (
        "failures lie",
        f"variance of {second}",
        f"distribution of {first}",
        "The front",
        f"{second} against {model.names[0]}",
    ):
        assert words in captions


def test_the_error_to_expect_has_a_column_of_its_own():
    line = output_table(jnll.load(FORMATS / "v3-floor.jnll"))[0] | {"held_out_miss": 204.0, "expected_rms_error": 31.2}
    assert _scores([line]).columns["Expected at new points"] == ["31"]
    assert _verdicts([line]).columns == {"Fit": [line["verdict"]], "RMS error": ["200"]}


def test_every_method_has_a_report(model, tmp_path):
    jnll.write_report(model, tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text().count("<img") == len(model.names) + (
        6 if model.diagnostics.history else 5
    )


def test_drawn_level_sets_are_those_of_the_true_function(peak_model):
    ax = Figure().add_subplot()
    assert jnll.plots.level_sets(peak_model, ["x2", "x1"], at=[0, 0, 0.5], ax=ax) is ax
    contours = ax.collections[-1]
    level, points = contours.levels[7], contours.get_paths()[7].vertices
    np.testing.assert_allclose(PEAK.evaluate(np.c_[points[:, ::-1], np.full(len(points), 0.5)])[0], level, atol=0.01)


def test_the_link_plot_has_its_band_and_its_runs(r0_model):
    ax = jnll.plots.link(r0_model)
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), r0_model.samples.y)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["90 % band", "link", "held-out runs"]
    np.testing.assert_allclose(r0_model.link(ax.lines[1].get_xdata()), r0_model.diagnostics.held_out[:, 1], rtol=1e-8)
