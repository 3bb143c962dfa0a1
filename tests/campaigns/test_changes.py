"""A study that changes half-way."""

import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import jnll
from jnll.campaigns.study import carried_out
from jnll.campaigns.study_file import Study
from tests.campaigns.studies import NO_GRADIENT, calls, command, edit, rows, run, status

FORMATS = Path(__file__).parents[1] / "formats"
MORE = ("budget = 8", "budget = 10\nfirst = 10")
LIFT = '[outputs.lift]\nfile = "history.csv"\ncolumn = "lift"\n'


def column(found, name):
    return np.array([float(row[name]) for row in found])


@pytest.mark.parametrize(
    ("file", "change", "named"),
    [
        ("deck.txt.template", ("twice", "thrice"), "the template of deck.txt"),
        ("solver.py", ("2 * b", "3 * b"), "the file solver.py"),
        ("wing.toml", ('"-S"', '"-S", "-B"'), "the command"),
    ],
)
def test_two_versions_are_not_mixed_unless_told(study, file, change, named):
    path = study()
    run(path)
    edit(path, MORE)
    edit(path.parent / file, change)
    assert f"{named} changed" in (said := command(path, code=2)) and "--keep-runs" in said and len(calls(path)) == 8
    assert len(run(path, keep_runs=True)) == len(run(path)) == len(calls(path)) == 10


def test_a_program_beside_the_study_counts_and_its_runs_can_be_set_aside(study):
    path = study(('"solver.py", "{{a}}"', '"../../solver.py", "{{a}}"'), ('files = ["solver.py"]', ""))
    before = run(path)
    edit(path.parent / "solver.py", ("2 * b", "3 * b"))
    shutil.rmtree(path.parent / "wing-runs")
    assert "the program solver.py changed" in command(path, code=2)
    assert "wing-set-aside-1" in command(path, "--set-aside", "--check")
    after = run(path)
    assert rows(path.parent / "wing-set-aside-1" / "wing.toml") == before and len(calls(path)) == 16
    np.testing.assert_allclose(column(after, "drag"), column(after, "a") + 3 * column(after, "b"))


USES_FILES = {
    "an import": (
        "solve.py",
        {"solve.py": "from material import E\nprint('y =', E)", "material.py": "E = 0.42"},
    ),
    "a package's second module": (
        "solve.py",
        {
            "solve.py": "from lib.laws import E\nprint('y =', E)",
            "lib/laws.py": "from . import (\n    steel,\n)\nE = steel.E",
            "lib/steel.py": "E = 0.42",
        },
    ),
    "a sourced script": (
        "solve.sh",
        {"solve.sh": '. "$(dirname "$0")/physics.sh"; echo y = $E', "physics.sh": "E=0.42"},
    ),
    "a script's data": (
        "solve.sh",
        {"solve.sh": 'echo y = $(cat "../../data/my steel.txt")', "data/my steel.txt": "0.42"},
    ),
}


def study_of(folder, script, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    program = [sys.executable, "-SB"] if script.endswith(".py") else ["sh"]
    (folder / "s.toml").write_text(
        f"budget = 5\nfirst = 9\ninputs.a = [0, 1]\noutputs.y.pattern = 'y = (.*)'\n"
        f"solver.command = {[*program, f'../../{script}', '{{a}}']}"
    )
    return folder / "s.toml"


@pytest.mark.parametrize("kind", USES_FILES)
def test_a_file_that_a_script_uses_counts(tmp_path, kind):
    path, used = study_of(tmp_path, *USES_FILES[kind]), list(USES_FILES[kind][1])[-1]
    command(path, "--check")
    edit(tmp_path / used, ("0.42", "0.43"))
    command(path, "--check")
    assert set(column(run(path), "y")) == {0.43}
    edit(tmp_path / used, ("0.43", "1085"))
    assert f"{used} changed" in command(edit(path, ("budget = 5", "budget = 6")), code=2)
    assert len(run(path, keep_runs=True)) == len(run(path)) == 6


def test_files_that_the_solver_does_not_read_may_change(tmp_path):
    solver = "# For s.toml. We plot s.csv later.\nprint('y = 1', flush=True)\nprint(1, file=open('../../all.log', 'a'))"
    path = study_of(tmp_path, "solve.py", {"solve.py": solver, "plot.py": "", "all.log": "", "notes.txt": ""})
    run(path)
    for name in ("plot.py", "notes.txt", "s.csv"):
        (tmp_path / name).write_text((tmp_path / name).read_text() + "\n")
    assert len(run(edit(path, ("budget = 5", "budget = 6")))) == 6


def test_a_module_that_changes_while_the_campaign_runs_stops_it(tmp_path):
    study = Study.read(study_of(tmp_path, *USES_FILES["an import"]))

    def say(line):
        if line.startswith("Run 2:"):
            edit(tmp_path / "material.py", ("0.42", "1085"))

    with pytest.raises(jnll.InputError, match=r"the script material\.py changed"):
        carried_out(study, say)
    assert column(rows(study.path), "y").tolist() == [0.42, 0.42]


def test_a_study_whose_versions_lack_the_named_files_resumes_and_then_watches_them(tmp_path):
    path = study_of(tmp_path, *USES_FILES["an import"])
    run(path)
    for file in [tmp_path / ".s.csv.json", *tmp_path.glob("s-runs/*/job.json")]:
        facts = json.loads(file.read_text())
        for version in facts.get("versions") or [facts["version"]]:
            del version["the script material.py"]
        file.write_text(json.dumps(facts))
    assert len(run(path)) == 5
    edit(tmp_path / "material.py", ("0.42", "1085"))
    assert "material.py changed" in command(path, code=2)


def test_results_outlast_their_folders_and_their_files(study):
    path = study()
    before = run(path)
    best = min(before, key=lambda row: float(row["drag"]))["folder"]
    shutil.rmtree(path.parent / "wing-runs" / best)
    for file in path.parent.glob("wing-runs/run-000[1-4]/std*.log"):
        file.unlink()
    edit(path, ("'drag = ", "'drag *= "), ("at_once = 2", 'must_say = "step 2"'))
    with pytest.warns(jnll.JnllWarning, match=f"files of .*run {best[-1]}.* are gone"):
        assert status(path)["Best so far"].startswith(f"run {best[-1]}: ")
        assert run(path) == before


def test_a_check_of_an_older_version_neither_blocks_nor_counts(study):
    path = study()
    command(path, "--check")
    edit(path.parent / "deck.txt.template", ("twice", "thrice"))
    assert "run-0001" not in [row["folder"] for row in run(path)]


def test_outputs_are_read_afresh_from_the_folders(study):
    path = study((LIFT, ""), ("'drag = ", "'step 1: drag = "))
    assert set(column(run(path), "drag")) == {9}
    shutil.rmtree(path.parent / "wing-runs" / "run-0003")
    edit(path, ("[aim]", f'{LIFT}[outputs.sum]\nformula = "a + b"\n[aim]'), ("step 1: ", ""))
    with pytest.warns(jnll.JnllWarning, match="read afresh"), pytest.warns(jnll.JnllWarning, match="run 3 are gone"):
        found = run(path)
    np.testing.assert_allclose(column(found, "sum"), column(found, "a") + column(found, "b"))
    assert [(row["drag"], row["lift"], row["failure"]) for row in found if row["folder"] == "run-0003"] == [
        ("9.0", "", "")
    ]
    found = [row for row in found if row["lift"]]
    a, b = column(found, "a"), column(found, "b")
    np.testing.assert_allclose([column(found, "lift"), column(found, "drag")], [a - b, a + 2 * b])
    assert len(calls(path)) == 8 and ",9.0," in next(path.parent.glob("wing.before-*.csv")).read_text()


def test_runs_that_a_wrong_pattern_failed_come_back(study):
    path = study(("'drag = ", "'darg = "))
    assert "Every run has failed" in command(path, code=2)
    with pytest.warns(jnll.JnllWarning, match="read afresh"):
        found = run(edit(path, ("darg", "drag")))
    assert not any(row["failure"] for row in found) and len(calls(path)) == 8


def test_bounds_choices_and_the_aim_change_and_formulas_are_evaluated(study):
    path = study(NO_GRADIENT, (LIFT, ""), ('["$(touch x); `y`"]', '["01", "1", "001"]'))
    assert {row["label"] for row in run(path)} == {"01", "1", "001"}
    (path.parent / "old.csv").write_text("Run;A;B;Label;Drag [N];lift\n1;0,5;1,5;1;3,5;-1\n2;0,25;1,25;01;2,75;-1\n")
    formulas = '[outputs.mass]\nformula = "a * b^2"\n[outputs.ratio]\nformula = "lift / drag"\n'
    edit(
        path,
        ("budget = 8", 'budget = 11\nearlier_runs = "old.csv"'),
        ("a = [0, 1]", "a = [0.2, 1.5]"),
        ('"1", "001"', '"1"'),
        ('[aim]\nminimize = "drag"', f'{LIFT}{formulas}[aim]\nmaximize = "mass"\nsubject_to = "ratio <= -0.2"'),
    )
    best, model = carried_out(Study.read(path), print)
    assert len(calls(path)) == len(rows(path)) == 11 and len(model.samples) == 13
    assert all(row["label"] != "001" and float(row["a"]) >= 0.2 for row in rows(path)[8:])
    assert best["ratio"] <= -0.2 and best["mass"] == pytest.approx(4, rel=0.1)  # at a = 1 and b = 2
    assert f"mass = {best['mass']:.6g}" in command(path, "--status")

    jnll.save(model, path.with_suffix(".jnll"))
    model = jnll.load(path.with_suffix(".jnll"))
    x = [[0.7, 1.1, "1"], [1.2, 1.9, "01"]]
    drag, lift, mass, ratio = model.predict(x).T
    np.testing.assert_allclose([mass, ratio], [[0.7 * 1.1**2, 1.2 * 1.9**2], lift / drag], rtol=1e-14)
    np.testing.assert_allclose(model["mass"].gradient(x)[0], [1.1**2, 2 * 0.7 * 1.1, 0], rtol=1e-14)
    lower, upper = model.predict_interval(x)
    assert (lower[:, 2] == upper[:, 2]).all() and (lower[:, 3] < ratio).all() and (ratio < upper[:, 3]).all()


def test_an_input_that_applies_only_to_some_runs(study):
    path = study(("high = 2}", 'high = 2, when = "label == tube"}'), ('["$(touch x); `y`"]', '["tube", "solid"]'))
    found = run(path)
    assert sorted((row["label"], row["b"] == "") for row in found) == 4 * [("solid", True)] + 4 * [("tube", False)]
    assert run(edit(path, MORE))[:8] == found and len(calls(path)) == 10


@pytest.mark.skipif(not shutil.which("awk"), reason="its solver needs awk")
def test_a_study_folder_of_format_1_resumes(tmp_path):
    """It has four runs in its table, a fifth that has ended, and a sixth that has not begun."""
    path = shutil.copytree(FORMATS / "study-1", tmp_path / "study") / "plate.toml"
    for job in path.parent.glob("*/*/job.json"):
        os.utime(job)
    before = rows(path)
    edit(path.parent / "deck.template", ("\n", " \n"))
    assert "the template of deck changed" in command(path, code=2)
    edit(path.parent / "deck.template", (" \n", "\n"))
    found = run(path)
    assert found[:4] == before and len(found) == 8 and len(calls(path)) == 3
    np.testing.assert_allclose(column(found, "sum"), column(found, "a") + column(found, "b"), rtol=1e-5)
