"""Curves in tables, campaigns and commands."""

import io
import sys

import numpy as np
import pytest

import jnll
from jnll.cli import main
from tests.support import PULSE, TIMES

T = np.array([0, 0.5, 1, 2])
X = np.array([[1, 5], [2, 3], [4, 4.5]])
V = X[:, :1] * T + X[:, 1:]


def lines(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n"


def assert_read(samples):
    assert samples.names == ("a", "b") and samples.outputs[-1] == "v"
    np.testing.assert_array_equal(samples.x, X)
    np.testing.assert_array_equal(samples.output("v").axis, T)
    np.testing.assert_array_equal(samples.output("v").values, V)


def test_wide():
    assert_read(jnll.read_table(io.StringIO(lines("a,b,v(0),v(0.5),v(1),v(2)", np.hstack([X, V])))))
    text = lines("a,b,mass,v_0,v_0.5,v_1,v_2", np.hstack([X, X[:, :1], V]))
    assert_read(samples := jnll.read_table(io.StringIO(text), "a,b", "mass", curves="v_*"))
    assert samples.outputs == ("mass", "v")


def test_numbered_inputs_are_no_curve():
    x = np.random.default_rng(0).random((6, 4))
    assert len(jnll.read_table(io.StringIO(lines("p(1),p(2),p(3),p(4),y", np.c_[x, x.sum(axis=1)]))).names) == 4
    assert jnll.read_table(io.StringIO(lines("x(1),x(2),x(3),x(4),v(0),v(1),v(2),v(3)", np.c_[x, x]))).outputs == ("v",)


def test_long_in_any_order_of_the_runs_and_with_gradients():
    rows = [(f"case{run}", *X[run], t, V[run, k], t) for k, t in enumerate(T) for run in range(3)]
    assert_read(samples := jnll.read_table(io.StringIO(lines("run,a,b,t,v,dv/da", rows)), axis="t"))
    np.testing.assert_array_equal(samples.output("v").grad[1].T, [T, np.nan * T])

    rows[4] = ("case1", np.inf, *rows[4][2:])
    with pytest.raises(jnll.InputError, match="a changes within the run that starts on line 3, and within no other"):
        jnll.read_table(io.StringIO(lines("run,a,b,t,v,dv/da", rows)), axis="t")

    inputs = lines("run,a,b", [(run + 1, *X[run]) for run in range(3)])
    outputs = [(run + 1, t, V[run, k]) for run in range(3) for k, t in enumerate(T)]
    assert_read(jnll.read_table(io.StringIO(inputs), outputs=io.StringIO(lines("run,t,v", outputs))))
    outputs[6] = (2, 0.2, 1)
    with pytest.raises(jnll.InputError, match=r"starts on line 6, t does not increase: 0\.2 follows 0\.5 on line 8"):
        jnll.read_table(io.StringIO(inputs), outputs=io.StringIO(lines("run,t,v", outputs)))


def test_a_file_for_each_run(tmp_path):
    for run in range(3):
        np.savetxt(tmp_path / f"{run}.txt", np.column_stack([T, V[run]]), header="time v")
    (tmp_path / "runs.csv").write_text(lines("a,b,file", [*((*X[k], f"{k}.txt") for k in range(3)), (9, 9, "")]))
    assert_read(samples := jnll.read_table(tmp_path / "runs.csv", skip_failed=True))
    assert samples.failed.tolist() == [[9, 9]]
    (tmp_path / "1.txt").unlink()
    with pytest.raises(jnll.InputError, match=r"1\.txt"):
        jnll.read_table(tmp_path / "runs.csv", skip_failed=True)


def command(*words):
    with pytest.raises(SystemExit) as ending:
        main(list(map(str, words)))
    assert ending.value.code == 0


def test_commands(pulse_model, tmp_path, capsys):
    jnll.save(pulse_model, model := tmp_path / "model.jnll")
    test = PULSE.sample(6, seed=3)
    (table := tmp_path / "test.csv").write_text(
        lines(",".join([*test.names, *test.targets]), np.hstack([test.x, test.y]))
    )
    command("score", model, table)
    assert len(capsys.readouterr().out.splitlines()) == 3
    command("predict", model, table, "--at", 0.5, "-o", tmp_path / "out.csv")
    found = np.genfromtxt(tmp_path / "out.csv", delimiter=",", skip_header=1)
    np.testing.assert_array_equal(found[:, 3], pulse_model.predict(test.x, at=0.5))

    (scope := tmp_path / "scope.csv").write_text(lines("t,v", zip(TIMES[::2], test.y[0, ::2], strict=True)))
    flags = "--fix", f"c={test.x[0, 2]}", "--count", 200, "--plot", tmp_path / "fit.png", "-o", tmp_path / "draws.csv"
    command("calibrate", model, "--observed", scope, *flags)
    assert "Noise in v" in capsys.readouterr().out and (tmp_path / "fit.png").stat().st_size
    draws = np.genfromtxt(tmp_path / "draws.csv", delimiter=",", skip_header=1)
    np.testing.assert_allclose(np.median(draws, axis=0), test.x[0], atol=0.08)


SOLVER = """import math, sys
a, b = map(float, sys.argv[1:])
print("time volts")
for k in [0, *range(21)]:  # the first place twice, as at a breakpoint
    print(k / 20, a * math.sin(math.pi * k / 20) + b * k / 20)
"""
STUDY = f"""budget = 10
[inputs]
a = [1, 2]
b = [0, 1]
[solver]
command = [{sys.executable!r}, "-I", "solver.py", "{{{{a}}}}", "{{{{b}}}}"]
files = ["solver.py"]
[outputs.v]
column = "volts"
axis = "time"
[outputs.overshoot]
formula = "max(v) - v(1)"
[aim]
maximize = "v(0.5)"
subject_to = "max(v) <= 2"
"""


def test_a_study_reads_curves_and_searches_on_their_features(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jnll.write_report", lambda *_, **__: None)
    (tmp_path / "solver.py").write_text(SOLVER)
    (study := tmp_path / "wave.toml").write_text(STUDY)
    command("campaign", study)
    capsys.readouterr()
    command("campaign", study, "--status")
    assert 1.95 < float(capsys.readouterr().out.split("v(0.5) = ")[1].split(",")[0]) <= 2
    runs, t = jnll.read_table(tmp_path / "wave.csv", "a,b", "overshoot,v"), np.arange(21) / 20
    exact = runs.x[:, :1] * np.sin(np.pi * t) + runs.x[:, 1:] * t
    np.testing.assert_allclose(runs.output("v").values, exact, atol=1e-12)
    np.testing.assert_allclose(runs.output("overshoot"), exact.max(axis=1) - exact[:, -1], atol=1e-12)
    assert jnll.load(tmp_path / "wave.jnll").targets == ("v", "overshoot")


def test_a_function_that_returns_curves_resumes_without_repeating_a_run(tmp_path):
    calls = []

    def simulate(x):
        calls.append(x)
        return jnll.Curves(T, x["a"] * T + x["b"])

    for budget in (8, 9):
        model = jnll.campaign(simulate, {"a": (1, 2), "b": (0, 1)}, budget, table=tmp_path / "runs.csv").model
    assert len(calls) == 9 and model.predict([1.5, 0.5], at=2) == pytest.approx(3.5, abs=0.01)
