import base64
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure

import jnll
from tests.support import PEAK, QUICK, SMOOTH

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
    assert len(pictures) == html.count("src=") == 6 and "http" not in re.sub(r'base64,[^"]+|http-equiv', "", html)
    assert {*NAMES[:2], "$cost$"} <= labels
    assert "30 validation rows" in html and "disagree" in html and "&lt;i&gt;here" in html


def test_the_page_in_chromium(page, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        pytest.skip("Chromium is not installed")
    # The frame's script reads what the browser made of the page, which itself may run none.
    (tmp_path / "frame.html").write_text(
        f"<iframe src='{page.as_uri()}' onload='const d = this.contentDocument; document.body.textContent = "
        '["drawn", [...d.images].filter(i => i.naturalWidth).length, "markup", d.querySelectorAll("b,i,script").length,'
        " d.title].join()'></iframe>"
    )
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "frame.html").as_uri()]
    assert (
        "drawn,6,markup,0,A model of $cost$"
        in subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    )


def test_every_method_has_a_report(model, tmp_path):
    jnll.write_report(model, tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text().count("<img") == (6 if model.diagnostics.history else 5)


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
