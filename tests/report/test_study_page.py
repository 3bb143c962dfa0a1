"""The page of a study with long names, a conditional input, crashed runs, and a table that is out of order."""

import base64
import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import jnll
from jnll.campaigns.inputs import Inputs
from jnll.data.samples import places
from jnll.report import search_plots
from jnll.report.findings import gain_in_words
from jnll.report.tables import input_columns
from jnll.studies.best_run import gains
from jnll.studies.domain import goals_of
from jnll.studies.region import Region
from tests.report.browser import A4, CUT_OFF, rows_of, shown
from tests.support import BRIEF

WALL, BORE = "wall_thickness_at_flange", "boreDiameterOfTheWebInMm"
MASS, SAG = "totalStructuralMassInKgs", "sag_at_the_middle_of_bar"
BOUNDS = {WALL: (2, 10), "section": ["tube", "wire"], BORE: (2, 9), "gap": (1e-8, 1e-7)}
WHEN = {BORE: "section == tube"}
INPUTS = Inputs(BOUNDS, WHEN, None)
THINNEST = 3.5  # wall, below which the solver crashes
STRAY = 20  # the run whose node went down


@pytest.fixture(scope="module")
def runs():
    """By their numbers, in the order in which they ended. Run 1 was a check that failed, and is not in the table."""
    found, random = {}, np.random.default_rng(0)
    for number in random.permutation(range(2, 34)).tolist():
        wall, bore, gap = 2 + 8 * (number * 0.618 % 1), random.uniform(2, 9), random.uniform(1e-8, 1e-7)
        run = {WALL: wall, "section": "wire", "gap": gap} | ({"section": "tube", BORE: bore} if number % 2 else {})
        if wall < THINNEST or number == STRAY:
            found[number] = run | {"failure": "It buckled" if wall < THINNEST else "It was killed"}
        else:
            mass = 1574.3 + 0.1 * wall - 0.01 * run.get(BORE, 0)
            found[number] = run | {MASS: mass, SAG: 1e5 / wall + 300 * random.normal()}
    return found


@pytest.fixture(scope="module")
def table(runs):
    table = INPUTS.empty_table()
    for number, run in runs.items():
        table = table.with_row({name: str(cell) for name, cell in run.items()} | {"folder": f"run-{number:04d}"})
    return table


@pytest.fixture(scope="module")
def model(table, tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "model.jnll"
    samples = table.samples([MASS, SAG], INPUTS.space, [MASS])
    jnll.save(jnll.fit(samples, bounds=BOUNDS, method=BRIEF), path)
    return jnll.load(path)


@pytest.fixture(scope="module")
def path(model, runs, tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "page.html"
    jnll.write_report(model, path, minimize=[MASS, SAG], start={name: runs[9][name] for name in BOUNDS})
    return path


@pytest.fixture
def page(tab, path):
    tab.set_viewport_size({"width": 1280, "height": 720})
    tab.goto(path.as_uri())
    return tab


def grid(page, caption):
    return page.locator(f".grid:has-text('{caption}')")


def enter(page, run):
    page.select_option("#input-1", label=run["section"])
    for name in run.keys() & {WALL, BORE, "gap"}:
        page.fill(f"[name={name}]", str(run[name]))


@pytest.mark.parametrize("width", [1280, 390])
def test_the_first_screen_has_the_verdicts_the_errors_and_the_failures(page, model, runs, width):
    page.set_viewport_size({"width": width, "height": 600})
    top = page.locator("#verdicts")
    assert top.evaluate("(one) => one.getBoundingClientRect().bottom") < 600
    assert not page.evaluate(CUT_OFF, "#verdicts *")
    for row, name in zip(rows_of(top), (MASS, SAG), strict=True):
        found = model[name].diagnostics
        assert (row["Output"], row["Fit"]) == (name, found.verdict)
        assert float(row["RMS error"]) == pytest.approx(found.rms_error, rel=0.05)
    assert f"Another {sum('failure' in run for run in runs.values())} failed" in top.inner_text()


def test_a_run_goes_by_the_number_of_its_folder(page, model, runs):
    rows = rows_of(page.locator("#runs")) + rows_of(grid(page, "no other beats"))
    for row in rows:
        assert float(row[WALL]) == pytest.approx(runs[int(row["Run"])][WALL], rel=1e-5)
    (row,) = np.flatnonzero(model[SAG].samples.y == runs[14][SAG])
    assert places(model[SAG].samples, [row]) == "run 14"
    assert f"It was killed (run {STRAY})" in page.inner_text("body") and "Line" not in page.inner_text("body")

    goal, ax = goals_of(model, SAG, None)[0], Figure().add_subplot()
    numbers, best = search_plots.progress(model, goal, Region(model.space), ax).lines[0].get_data()
    assert numbers.tolist() == sorted(number for number, run in runs.items() if SAG in run)
    np.testing.assert_array_equal(best, np.minimum.accumulate([runs[number][SAG] for number in numbers]))


def test_runs_without_a_folder_and_from_earlier_tables_share_no_name(table, tmp_path):
    good = replace(table, rows=tuple(row for row in table.rows if "failure" not in row)[:2])
    (tmp_path / "old.csv").write_bytes(good.as_csv())
    earlier = INPUTS.empty_table().with_runs_from([tmp_path / "old.csv"]).rows
    own, pasted = (good.rows[0] | {"folder": folder} for folder in ("run-0007", ""))
    for rows, names in (
        ((*earlier, own, pasted), "runs 1 (earlier), 2 (earlier), 7, 8"),
        ((*earlier, pasted, pasted), "runs 1 (earlier), 2 (earlier), 1, 2"),
    ):
        assert places(replace(good, rows=rows).samples([MASS], INPUTS.space, [MASS]), np.arange(4)) == names
    assert places(jnll.Samples([[0], [1]], [0, 1], lines=[2, 3]), [1]) == "line 3"


def test_each_gain_names_its_run_and_only_a_start_is_called_so(page, model, runs):
    text = page.inner_text("dl >> nth=0")
    for name in (MASS, SAG):
        to, number, start = re.search(
            rf"{name}\s+to (\S+) \S+ in run (\d+), from (\S+) at the start, run 9", text
        ).groups()
        assert [float(to), float(start)] == pytest.approx([runs[int(number)][name], runs[9][name]], rel=1e-5)
        assert runs[int(number)][name] == min(run.get(name, np.inf) for run in runs.values())

    centre = model.space.inputs(np.full(4, 0.5))
    moved = model.replace(
        samples=jnll.Samples(np.vstack([centre, model.samples.x[1:]]), model.samples.y, target=model.targets)
    )
    arguments = moved, goals_of(model, SAG, None), Region(model.space), np.array([1])
    (words,) = gain_in_words(gains(*arguments, centre)).values()
    assert "the centre of the box" in words and "start" not in words and not gains(*arguments, None)


def test_intervals_show_their_width_in_the_table_and_in_the_panel(page, model):
    designs = grid(page, "by the model")
    for row in rows_of(designs):
        lower, upper = map(float, row[f"90 % interval of {MASS}"].split(" to "))
        assert lower < float(row[MASS]) < upper
    enter(page, {WALL: 6, "section": "tube", BORE: 5, "gap": 5e-8})
    lower, upper = model[MASS].predict_interval([6, "tube", 5, 5e-8])
    assert upper - lower < 0.01  # which six figures cannot show
    assert shown(page)[1:3] == pytest.approx([lower, upper], rel=0, abs=0.06 * (upper - lower))
    assert not re.search(r"e\+0[0-5]", page.inner_text("body"))


@pytest.mark.parametrize("width", [1280, 390])
def test_try_writes_the_tables_digits_whole(page, width):
    page.set_viewport_size({"width": width, "height": 720})
    best = grid(page, "no other beats")
    for row, button in list(zip(rows_of(best), best.locator("button").all(), strict=True))[:6]:
        button.click()
        for name in (WALL, BORE, "gap"):
            field = page.locator(f"[name={name}]")
            assert field.input_value() == row[name] and field.evaluate("(one) => one.scrollWidth <= one.clientWidth")
        assert page.text_content("#input-1 :checked") == row["section"] and len(row[WALL]) <= 7
        assert shown(page)[0] == pytest.approx(float(row[MASS]), abs=0.01)


def test_an_input_with_a_narrow_range_gets_more_digits(model):
    narrow = model.replace(space=model.space.replace(lower=model.space.lower + 1e6, upper=model.space.upper + 1e6))
    assert input_columns(narrow, np.array([[1000003.14159, 0, 5, 0]]))[WALL] == ["1000003.142"]


def test_an_input_that_does_not_apply_is_empty(page, model):
    bore = page.locator(f"[name={BORE}]")
    enter(page, {WALL: 6, "section": "tube", BORE: 50, "gap": 5e-8})
    assert "Outside the range" in page.text_content("#what-if-warning")
    enter(page, {"section": "wire"})
    assert bore.is_disabled() and not bore.input_value() and page.is_hidden("#what-if-warning")
    assert shown(page)[::3] == pytest.approx(model.predict([6, "wire", np.nan, 5e-8]), rel=1e-5)
    enter(page, {"section": "tube"})
    assert bore.input_value() == "50" and "only where section is tube" in page.text_content("#range-2")

    bores, masses = jnll.plots.response(model[MASS], BORE, Figure().add_subplot()).lines[0].get_data()
    assert (bores[0], bores[-1]) == (2, 9)  # though the middle of the box is a wire
    assert masses[-1] - masses[0] == pytest.approx(-0.07, rel=0.05)


def test_the_panel_warns_where_runs_crashed_and_not_where_they_succeeded(page, runs):
    untried = {WALL: 2.2, "section": "wire", "gap": 5e-8, "failure": "It would buckle"}
    for run in (untried, *(run for run in runs.values() if "failure" in run or run[WALL] > THINNEST + 1)):
        enter(page, run)
        assert ("Runs failed here" in page.text_content("#what-if-warning")) == ("failure" in run)


def test_tables_are_whole_on_a_screen_and_complete_on_paper(page):
    designs = grid(page, "by the model")
    assert designs.locator("table:visible").count() == 1 and list(rows_of(designs)[0])[2:4] == [MASS, SAG]
    assert page.is_hidden("#runs table >> nth=0")
    page.click("#runs summary")
    assert page.is_visible("#runs table >> nth=0") and page.evaluate("document.documentElement.scrollWidth") <= 1280

    on_screen = set(designs.locator("td:visible").all_text_contents()) - {"Try", ""}
    page.set_viewport_size({"width": A4, "height": 1000})
    page.emulate_media(media="print")
    assert set(designs.locator("td:visible").all_text_contents()) - {""} == on_screen
    assert not page.evaluate(CUT_OFF, "td, th, img, .input")


def test_long_names_are_readable_on_a_phone(page):
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert not page.evaluate(CUT_OFF, "h1, h3, figcaption, dt, dd, img, #what-if *")
    heights = page.locator(".field .aside, tbody th, dt").evaluate_all("(all) => all.map((one) => one.offsetHeight)")
    assert max(heights) < 5 * 24  # five lines
    for source, width in page.locator("img").evaluate_all("(all) => all.map((one) => [one.src, one.width])"):
        svg = base64.b64decode(source.split(",")[1]).decode()
        scale = width / float(re.search(r'viewBox="0 0 (\S+)', svg)[1])
        assert scale * min(map(float, re.findall(r"<text[^>]*?font(?:-size)?: ([\d.]+)px", svg))) > 8
