"""Campaigns that choose each run's fidelity, or that run for a calibration."""

import shutil
import sys

import numpy as np
import pytest

import jnll
from benchmarks.common import DOCS
from jnll.campaigns.study import carried_out
from jnll.campaigns.study_file import Study
from jnll.cli import main
from tests.campaigns.studies import command, rows
from tests.support import BRIEF, needs

pytestmark = pytest.mark.filterwarnings("ignore::jnll.JnllWarning")

BOX, MESH = {"a": (0, 1)}, {"mesh": {"coarse": 0.1, "fine": 1}}
SOLVER = "import time; time.sleep({{mesh / 40}}); print('y', ({{a}} - 0.3) ** 2 + 1 - 1 / {{mesh}})"
STUDY = f"""
budget = 8
[inputs]
a = [0, 1]
[fidelity]
mesh = LEVELS
[solver]
command = [{sys.executable!r}, "-S", "-c", "{SOLVER}"]
[outputs.y]
pattern = 'y (\\S+)'
[aim]
minimize = "y"
"""


def forrester(design):
    fine = (6 * design["a"] - 2) ** 2 * np.sin(12 * design["a"] - 4)
    return fine if design["mesh"] == "fine" else fine / 2 + 10 * (design["a"] - 0.5) - 10


def runs(a, mesh):
    return jnll.Samples(np.c_[a], forrester({"a": np.array(a), "mesh": mesh}), names=["a"])


def test_a_search_spends_its_budget_in_costs_and_ends_at_the_finest_level(tmp_path):
    settings = {"minimize": True, "fidelity": MESH, "table": tmp_path / "runs.csv"}
    best, model = jnll.campaign(forrester, BOX, 7, **settings)
    levels = [row["mesh"] for row in rows(tmp_path / "runs.csv")]
    assert 6 < levels.count("fine") + 0.1 * levels.count("coarse") <= 7 + 1e-9
    assert best["y"] == forrester(best | {"mesh": "fine"}) < -5.9  # the least is -6.02, and the coarse runs go lower
    assert model.targets == ("y",) and len(model.samples) == levels.count("fine") < levels.count("coarse")
    assert jnll.campaign(pytest.fail, BOX, 7, **settings).best == best
    with pytest.raises(jnll.InputError, match="mesh is an input of the runs"):
        jnll.campaign(forrester, BOX, 40, minimize=True, table=tmp_path / "runs.csv")


def test_suggest_picks_the_level_that_gains_most_for_its_cost(tmp_path, capsys):
    fine, grid = runs([0.0, 0.1, 0.2, 0.3, 0.4, 0.5], "fine"), np.linspace(0, 0.5, 20)
    model = jnll.fit(fine, cheap=runs(grid, "coarse"), bounds=BOX, method=BRIEF)
    ((a, level),) = jnll.suggest(model, 1, fidelity=MESH)
    assert a > 0.5 and level == "coarse"
    assert jnll.suggest(model, 1, fidelity={"mesh": {1: 1, 2: 1}})[0, 1] == 2
    assert abs(jnll.suggest(model, 1, fidelity=MESH, pending=[[a, level]])[0, 0] - a) > 0.02

    jnll.save(model, tmp_path / "m.jnll")
    (tmp_path / "pending.csv").write_text("a,mesh\n0.01,fine\n")
    flags = ["--count=1", "--fidelity=mesh=coarse:0.1,fine:1", f"--pending={tmp_path / 'pending.csv'}"]
    with pytest.raises(SystemExit):
        main(["suggest", str(tmp_path / "m.jnll"), *flags])
    header, line = capsys.readouterr().out.split()
    assert header == "a,mesh" and line.endswith(",coarse")


@pytest.mark.parametrize(
    "fidelity, budget, cause",
    [
        ({"mesh": {1: 1, 2: 0.1}}, 9, "must be positive and rise"),
        ({"mesh": [1]}, 9, "two or more different levels"),
        ({"a": [1, 2]}, 9, "cannot be an input too"),
        ([1, 2], 9, "one setting's levels and costs"),
        ({"mesh": {1: 1, 2: 10}}, 40, "at least 5 runs of the finest level"),
    ],
)
def test_a_bad_fidelity_costs_no_run(fidelity, budget, cause):
    with pytest.raises(jnll.InputError, match=cause):
        jnll.campaign(pytest.fail, BOX, budget, fidelity=fidelity)


def test_a_small_budget_keeps_enough_for_the_finest_level_however_the_levels_are_spelt():
    levels, done = {"h": {np.float64(1 / 3): 0.25, 1 / 7: 0.5, 1 / 12: 1}}, []

    def crash_at_the_finest(design):
        done.append(design["h"])
        return design["a"] if design["h"] > 0.1 else 1 / 0

    with pytest.raises(jnll.InputError, match="Every run of the finest level has failed, the last with ZeroDiv"):
        jnll.campaign(crash_at_the_finest, BOX, 9, fidelity=levels)
    assert done.count(1 / 12) == 4
    done.clear()
    with pytest.raises(jnll.InputError):
        jnll.campaign(crash_at_the_finest, BOX, 5, fidelity=levels)
    assert done.count(1 / 12) == 3


def test_a_study_measures_its_costs(tmp_path):
    (path := tmp_path / "s.toml").write_text(STUDY.replace("LEVELS", "[1, 8]"))
    best, _ = carried_out(Study.read(path), print)
    times = {
        mesh: np.median([float(row["run time [s]"]) for row in rows(path) if row["mesh"] == mesh]) for mesh in "18"
    }
    assert times["1"] < times["8"] / 2 and 6.5 < sum(times[row["mesh"]] for row in rows(path)) / times["8"] < 8.5
    assert best["y"] == pytest.approx(0.875, abs=0.01) and "y = 0.8" in command(path, "--status")


@pytest.mark.slow
def test_the_runs_of_a_level_that_is_dropped_still_teach_the_model(tmp_path):
    (path := tmp_path / "s.toml").write_text(STUDY.replace("LEVELS", "{ 1 = 0.2, 2 = 0.3, 8 = 1 }"))
    carried_out(Study.read(path), print)
    before = rows(path)
    path.write_text(STUDY.replace("LEVELS", "{ 2 = 0.3, 8 = 1 }").replace("budget = 8", "budget = 11"))
    _, model = carried_out(Study.read(path), print)
    after = rows(path)
    assert after[: len(before)] == before and {row["mesh"] for row in after[len(before) :]} in ({"8"}, {"2", "8"})
    assert len(model.diagnostics.cheap_error_ratios) == 2


@pytest.mark.slow
@pytest.mark.full_effort
def test_a_failure_is_settled_over_levels():
    inputs = jnll.Uncertain({"a": "uniform(0, 1)"})
    risk, _ = jnll.campaign(forrester, inputs, 12, failure="y > 5", fidelity=MESH)
    truth = np.mean(runs(np.linspace(0, 1, 9999), "fine").y > 5)
    assert risk.probability == pytest.approx(truth, rel=0.1)


def test_runs_for_a_calibration_go_where_its_draws_lie(tmp_path):
    def wavy(design):
        return 4 * design["a"] + 0.3 * np.sin(10 * design["a"])

    observed = {"y": wavy({"a": 0.8})}
    draws, model = jnll.campaign(wavy, BOX, 12, observed=observed, noise=0.002)
    assert abs(model.samples.x[-1] - 0.8) < 0.02 and np.quantile(abs(draws - 0.8), 0.9) < 0.005
    assert abs(jnll.suggest(model, 1, observed=wavy({"a": 0.2}), noise=0.002).item() - 0.2) < 0.1


@pytest.mark.slow
def test_a_study_calibrates_to_a_measured_curve(tmp_path):
    t = np.linspace(0, 1, 21)
    (tmp_path / "scope.csv").write_text("t,v\n" + "".join(f"{one},{np.exp(-2.2 * one)}\n" for one in t))
    script = "import math; print('t,v'); [print(k / 20, math.exp(-{{a}} * k / 20), sep=',') for k in range(21)]"
    (path := tmp_path / "s.toml").write_text(
        f'budget = 9\n[inputs]\na = [1, 3]\n[solver]\ncommand = [{sys.executable!r}, "-S", "-c", "{script}"]\n'
        '[outputs.v]\ncolumn = "v"\naxis = "t"\n[aim]\nobserved = "scope.csv"\nnoise = 0.001\n'
    )
    assert "Noise in v" in command(path)
    assert np.loadtxt(tmp_path / "s-draws.csv", skiprows=1).mean() == pytest.approx(2.2, abs=0.03)


@needs("ccx")
@pytest.mark.slow
@pytest.mark.full_effort
def test_the_bracket_on_three_meshes(tmp_path):
    shutil.copytree(DOCS / "examples" / "bracket", tmp_path, dirs_exist_ok=True)
    path = tmp_path / "meshes.toml"
    path.write_text(path.read_text().replace('"python"', repr(sys.executable)))
    best, model = carried_out(Study.read(path), print)
    (run,) = (row for row in rows(path) if float(row["mass"]) == best["mass"] and row["fineness"] == "4")
    assert float(run["a"]) == best["a"] and best["max(stress)"] <= 160 and best["mass"] < 0.16
    assert {row["fineness"] for row in rows(path)} == {"1", "2", "4"}
    assert model["stress"].predict(model.samples.x[0]).shape == (3200,)
