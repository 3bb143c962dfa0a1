import io
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import jnll
from jnll.cli import main
from jnll.numerics.cache_folder import trim
from tests.support import BRIEF, PEAK, SMOOTH, python, write_runs

LINEAR = ("--method", "active-subspace")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch, peak_model):
    monkeypatch.chdir(tmp_path)
    write_runs(tmp_path / "runs.csv", SMOOTH.sample(30))
    jnll.save(peak_model, "peak.jnll")

    def run(*arguments, code=0):
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert ending.value.code == code, printed.err
        return printed

    return run


def csv(printed):
    return np.genfromtxt(io.StringIO(printed.out), delimiter=",", names=True, ndmin=1)


def test_fit_then_predict(run, tmp_path):
    printed = run("fit", "runs.csv", "-o", "model.jnll", "--report", "model.html").out
    assert "Inputs (3): x1, x2, x3." in printed and "leaving each run out" in printed and "Sensitivity" in printed
    (tmp_path / "new.csv").write_text("X3;note;x1;x2\n0,5;a;0,1;0,2\n0;b;1,5;0\n")
    printed = run("predict", "model.jnll", "new.csv")
    found = csv(printed)
    np.testing.assert_allclose(found["prediction"][0], SMOOTH.evaluate([0.1, 0.2, 0.5])[0], atol=1e-3)
    assert (
        found["lower"] < found["prediction"]
    ).all() and "1 of 2 rows lie outside the model's bounds, in x1" in printed.err
    assert "x1" in (tmp_path / "model.html").read_text()


def test_predict_gives_the_distribution_and_draws(run, peak_model):
    flags = "--std", "--quantile", 0.05, "--draws", 2, "--seed", 3
    found = csv(run("predict", "peak.jnll", "runs.csv", *flags))
    x = SMOOTH.sample(30).x
    np.testing.assert_allclose([found["quantile_005"], found["std"]], [found["lower"], peak_model.predictive(x).std])
    np.testing.assert_allclose([found["draw_1"], found["draw_2"]], peak_model.draw(x, 2, seed=3))


def test_the_reported_error_is_of_rows_left_out(run, tmp_path):
    runs = SMOOTH.sample(40)
    write_runs(tmp_path / "noise.csv", jnll.Samples(runs.x, np.random.default_rng(0).normal(size=40), runs.grad))
    facts = json.loads(run("fit", "noise.csv", *LINEAR, "--link", "network", "--json", "-o", "model.jnll").out)
    model = jnll.load("model.jnll")
    assert facts["error"] > 1 and jnll.metrics.relative_l2(model.samples.y, model.predict(runs.x)) < 0.8
    assert (facts["error_source"], facts["rows"], len(model.samples)) == ("5-fold cross-validation", 40, 40)


def test_compare(run, tmp_path):
    flags = "--methods", "active-subspace,RidgeCV", "--rows", "10,20", "--seeds", 2, "--folder", "cells"
    assert run("compare", "runs.csv", *flags, "-o", "out.csv", "--report", "out.html").out.count("RidgeCV") == 2
    lines = json.loads(run("compare", "runs.csv", *flags, "--json").out)["lines"]
    assert str(lines[3]["seconds"]) in (tmp_path / "out.csv").read_text() and (tmp_path / "out.html").exists()
    assert "none of joint-nll" in run("compare", "runs.csv", "--methods", "magic", code=2).err


def test_standard_input(run, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO((tmp_path / "runs.csv").read_bytes())))
    assert "30 rows from standard input" in run("fit", "-", *LINEAR).out


def test_answers(run, tmp_path):
    designs = csv(run("sample", "peak.jnll", "--value", 0.5, "--count", 4, "--fix", "x3=0.25"))
    np.testing.assert_allclose(PEAK.evaluate(designs.tolist())[0], 0.5, rtol=0.02)
    assert len(csv(run("suggest", "peak.jnll", "--count", 3))) == 3
    np.testing.assert_allclose(csv(run("maximize", "peak.jnll"))["prediction"], 1, atol=0.01)
    assert csv(run("minimize", "peak.jnll"))["prediction"] < 0.02
    assert list(json.loads(run("importance", "peak.jnll", "--json").out)) == ["x2", "x1", "x3"]
    facts = json.loads(run("distribution", "peak.jnll", "runs.csv", "--threshold", 0.4, "--json").out)
    np.testing.assert_allclose(facts["chance_above"], np.mean(PEAK.evaluate(SMOOTH.sample(30).x)[0] > 0.4), atol=0.04)
    run("report", "peak.jnll")
    assert "<img" in (tmp_path / "peak.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("fit", "absent.csv"), "Cannot read absent.csv"),
        (("fit", "runs.csv", "-o", "./runs.csv"), "would overwrite"),
        (("fit", "runs.csv", "-o", "a", "--report", "a"), "would overwrite"),
        (("fit", "absent.csv", "-o", "no/folder/model.jnll"), "Cannot write"),
        (("fit", "runs.csv", "--layers", 3), "--layers does not apply"),
        (("report", "peak.jnll", "-o", "peak.jnll"), "would overwrite"),
        (("predict", "runs.csv", "runs.csv"), "not a jnll model"),
        (("sample", "peak.jnll", "--value", 5), "out of reach"),
    ],
)
def test_bad_input_is_one_line_and_exit_code_2(run, arguments, cause):
    printed = run(*arguments, code=2)
    assert cause in printed.err and len(printed.err.splitlines()) == 1 and not printed.out


def test_names_are_neither_markup_nor_formulas(run, tmp_path):
    runs = SMOOTH.sample(30)
    write_runs(tmp_path / "odd.csv", jnll.Samples(runs.x, runs.y, runs.grad, ["=a()", "[bold]b[/bold]", "\x1b[2Jc"]))
    printed = run("fit", "odd.csv", *LINEAR, "-o", "odd.jnll").out
    assert "[bold]b[/bold]" in printed and "\x1b" not in printed
    run("suggest", "odd.jnll", "-o", "next.csv")
    assert (tmp_path / "next.csv").read_text().startswith("'=a(),")
    assert len(run("predict", "odd.jnll", "next.csv").out.splitlines()) == 6


@pytest.mark.slow
def test_new_nll_on_the_airfoil(run, data, tmp_path):
    header, *rows = (data / "NACA0012.txt").read_text().splitlines()
    rows = np.random.default_rng(0).permutation(rows)
    for name, part in {"train.csv": rows[:500], "rest.csv": rows[500:]}.items():
        (tmp_path / name).write_text("\n".join([header, *part]))
    run("fit", "train.csv", "--target", "Lift", "--method", "new-nll", "--epochs", 1000, "-o", "wing.jnll")
    lift = np.loadtxt("rest.csv", delimiter=",", skiprows=1)[:, 19]
    assert jnll.metrics.relative_l2(lift, csv(run("predict", "wing.jnll", "rest.csv"))["prediction"]) < 0.09


def test_help_does_not_import_jax_and_sets_it_up(tmp_path):
    code = "import atexit, os, sys; from jnll.cli import main\n"
    code += "atexit.register(lambda: print('jax' in sys.modules, os.environ['JAX_COMPILATION_CACHE_DIR']))\n"
    code += "main(['--help'])"
    environment = {name: value for name, value in os.environ.items() if "JAX" not in name} | {"HOME": str(tmp_path)}
    printed = python(code, env=environment | {"XDG_CACHE_HOME": str(tmp_path)})
    assert "predict" in printed and f"False {tmp_path}" in printed


def test_the_cache_keeps_its_latest_entries(tmp_path):
    for age in range(5):
        (tmp_path / str(age)).write_bytes(bytes(100))
        os.utime(tmp_path / str(age), (1e9 - age, 1e9 - age))
    trim(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0", "1"]


def test_inputs_and_outputs_in_two_files(run, tmp_path):
    runs = SMOOTH.sample(30)
    np.savetxt("x.txt", runs.x)
    np.savetxt("y.txt", np.column_stack([runs.y, runs.grad]))
    assert (
        "30 rows from x.txt and y.txt" in run("fit", "x.txt", "y.txt", "--target", 1, "--gradients", "2-4", *LINEAR).out
    )
    assert "would overwrite" in run("fit", "x.txt", "y.txt", "-o", "y.txt", code=2).err


def test_ctrl_c_saves_the_best_model_so_far(run, tmp_path):
    flags = "fit runs.csv --method new-nll --layers 3 --epochs 100000000 --checkpoint state -o model.jnll"
    restored = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); from jnll.cli import main; main()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", restored, *flags.split()], stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            deadline = time.monotonic() + 120
            while not (tmp_path / "state").exists() and process.poll() is None and time.monotonic() < deadline:
                time.sleep(0.1)
            process.send_signal(signal.SIGINT)
            assert "interrupted" in process.communicate(timeout=120)[1] and process.returncode == 130
        finally:
            process.kill()
    assert jnll.load("model.jnll").diagnostics.history.epochs[-1] >= 100


def test_the_design_loop_by_commands_alone(run, tmp_path):
    def cost(row):
        return "" if float(row[0]) > 0.8 else (float(row[0]) - 0.3) ** 2 + int(float(row[1])) + (row[2] == "steel")

    box = ("--bounds", "wall=0:1", "--bounds", "plies=2:6", "--bounds", "material=steel,alu")
    first = run("design", *box, "--integers", "plies", "--count", 25).out.splitlines()
    lines = [f"{first[0]},cost", *(f"{line},{cost(line.split(','))}" for line in first[1:])]
    (tmp_path / "done.csv").write_text("\n".join(lines))
    kinds = ("--target", "cost", "--integers", "plies")
    run("fit", "done.csv", *box, *kinds, "--skip-failed", "-o", "model.jnll")
    aim = ("suggest", "model.jnll", "--minimize", "cost", "--subject-to", "plies + wall >= 3", "--count", 1)
    run(*aim, "-o", "next.csv")
    wall, plies, material = (tmp_path / "next.csv").read_text().splitlines()[1].split(",")
    assert (float(wall), plies, material) == (pytest.approx(0.3, abs=0.03), "3", "alu")
    assert wall not in run(*aim, "--pending", "next.csv").out
    assert "model.onnx" in run("export", "model.jnll").out and (tmp_path / "model.onnx").stat().st_size > 1000


def test_calibrate(run, tmp_path):
    (tmp_path / "measured.csv").write_text("y\n0.6\n")
    write_runs(tmp_path / "peak.csv", PEAK.sample(30))
    run("fit", "peak.csv", "--effort", "quick", "-o", "peak.jnll")
    draws = csv(run("calibrate", "peak.jnll", "--observed", "measured.csv", "--noise", "Y=0.01", "--plot", "pairs.png"))
    assert abs(PEAK.evaluate(np.array(draws.tolist()))[0].mean() - 0.6) < 0.003 and (tmp_path / "pairs.png").exists()
    assert "takes VALUE" in run("calibrate", "peak.jnll", "--observed", "high", "--noise", 1, code=2).err


def test_score(run, tmp_path, peak_model):
    new = PEAK.sample(40, seed=5)
    y = new.y + 0.5 * (np.arange(40) == 7)
    seen = peak_model.samples[:1]
    write_runs(tmp_path / "new.csv", jnll.Samples(np.r_[new.x, seen.x], np.r_[y, seen.y], np.r_[new.grad, seen.grad]))
    printed = run("score", "peak.jnll", "new.csv", "--json")
    facts, misses = json.loads(printed.out), peak_model.predict(new.x) - y
    lower, upper = peak_model.predict_interval(new.x)
    assert "Left out 1 of 41 runs" in printed.err and facts["worst_lines"][0] == 9
    assert facts["percent"] == pytest.approx(100 * np.sqrt(np.mean(misses**2)) / y.std())
    assert facts["coverage"] == np.mean((lower <= y) & (y <= upper))
    assert "-0.5 on line 9" in run("score", "peak.jnll", "new.csv").out
    assert jnll.score(peak_model, new.x, y).miss == pytest.approx(facts["miss"])


def test_uncertain_inputs(run, tmp_path):
    (tmp_path / "in.toml").write_text('[inputs]\nx1 = "normal(0.2, 0.2)"\nx2 = -0.06\nx3 = 0\n')
    uncertain, failure = ("--uncertain", "in.toml"), ("--failure", "y < 0.6")
    y = PEAK.evaluate(jnll.Uncertain.read("in.toml").sample(2**16))[0]
    risk = json.loads(run("failure-probability", "peak.jnll", *uncertain, *failure, "--json").out)
    assert risk["probability"] == pytest.approx(np.mean(y < 0.6), rel=0.1) and risk["design_point"]["x3"] == 0
    assert json.loads(run("distribution", "peak.jnll", "in.toml", "--json").out)["mean"] == pytest.approx(
        y.mean(), 1e-3
    )
    assert float(run("sobol", "peak.jnll", *uncertain).out.split("x1")[1].split()[0]) == pytest.approx(1, abs=0.01)
    assert np.all(
        abs(abs(csv(run("suggest", "peak.jnll", "--count", 2, *uncertain, *failure))["x1"] - 0.2) - 0.66) < 0.3
    )
    assert np.ptp(csv(run("design", *uncertain))["x1"]) == pytest.approx(1.4)
    safe = ("--subject-to", "x1 <= 0", "--scatter", "x1=normal(mean=0, std=0.1)", "--reliability", 0.975)
    assert csv(run("maximize", "peak.jnll", *safe))["x1"] == pytest.approx(-0.196, abs=0.005)


def test_listed_values_an_expression_and_a_worst_case(run):
    bounds = ("--bounds", "gauge=1,2,4,8", "--bounds", "load=0:1")
    printed = run("design", *bounds, "--to-faces")
    gauge, load = csv(printed)["gauge"], csv(printed)["load"]
    assert "\n4," in printed.out and load.min() < 0.01 and load.max() > 0.99
    np.savetxt("own.csv", np.c_[gauge, load, (1 + load) / gauge], delimiter=",", header="gauge,load,sag")
    run("fit", "own.csv", "--target", "sag", *bounds, "--effort", "quick", "-o", "own.jnll")
    aim = ("own.jnll", "--target", "gauge", "--subject-to", "10 * sag <= 6")
    best = csv(run("minimize", *aim, "--over", "load=0:1"))
    assert (best["gauge"], best["load"]) == (4, 1) and best["sag"] == pytest.approx(0.5, abs=0.01)
    assert csv(run("minimize", *aim, "--over", "load=0,0.1"))["gauge"] == 2


def test_pareto(run):
    x = SMOOTH.sample(30).x
    jnll.save(jnll.fit(x, np.c_[x[:, 0] + x[:, 1] ** 2, x[:, 0]], method=BRIEF), "two.jnll")
    front = csv(run("pareto", "two.jnll", "--minimize", "y1", "--maximize", "y2", "--count", 4))
    assert np.all(np.diff(front["y2"]) > 0.3) and len(front) == 4
    np.testing.assert_allclose(front["y1"], front["y2"], atol=0.01)


def test_labels_with_signs_go_out_and_come_back(run, tmp_path):
    run("design", "--bounds", "mat=#4,=b,6", "--bounds", "a=0:1", "--bounds", "b=0:1", "--count", 6, "-o", "first.csv")
    assert len(jnll.read_table("first.csv", target="b", categories="mat")) == 6


def test_standard_errors_by_flag(run, tmp_path):
    runs = SMOOTH.sample(30)
    np.savetxt("noisy.csv", np.c_[runs.x, runs.y, [0.2] * 30], delimiter=",", header="a,b,c,y,se", comments="")
    facts = json.loads(run("fit", "noisy.csv", "--noise", "se", "--effort", "quick", "--json").out)
    assert facts["inputs"] == ["a", "b", "c"] and facts["value_noise"] == pytest.approx(0.2, rel=0.1)


def test_update_takes_one_new_row_or_the_grown_table(run, tmp_path):
    runs = PEAK.sample(2, seed=1)
    write_runs(tmp_path / "one.csv", runs[:1])
    assert "31 rows" in run("update", "peak.jnll", "one.csv", "-o", "peak.jnll").out
    write_runs(tmp_path / "grown.csv", runs)
    assert json.loads(run("update", "peak.jnll", "grown.csv", "-o", "next.jnll", "--json").out)["rows"] == 32
    np.testing.assert_array_equal(jnll.load("next.jnll").samples.grad[-2:], runs.grad)
    assert "would overwrite" in run("update", "peak.jnll", "one.csv", "-o", "one.csv", code=2).err
    run("fit", "runs.csv", *LINEAR, "-o", "linear.jnll")
    run("update", "linear.jnll", "one.csv", "-o", "linear.jnll")
    assert "upper" in run("predict", "linear.jnll", "one.csv").out


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")
def test_predict_into_a_full_disk_says_so_and_imports_only_what_it_needs(run):
    code = "import atexit, sys; from jnll.cli import main\n"
    code += "slow = {'optax', 'scipy.stats', 'matplotlib'}\n"
    code += "atexit.register(lambda: print(*slow & set(sys.modules), file=sys.stderr))\n"
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-c", code + "main(['predict', 'peak.jnll', 'runs.csv'])"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2 and done.stderr.strip().endswith("No space left on device, in writing the output.")


def test_update_reads_labels_and_scaled_gradients_as_the_fit_did(run, tmp_path):
    a, b = np.random.default_rng(0).uniform(1, 3, (2, 14))
    kinds = ["tin", "zinc"] * 6 + ["tin", "alu"]
    rows = [f"{k};{u};{v};{u * v + len(k)};{v};{u}".replace(".", ",") for k, u, v in zip(kinds, a, b, strict=True)]
    for name, part in {"first.csv": rows[:13], "more.csv": rows[13:]}.items():
        (tmp_path / name).write_text("\n".join(["kind;a;b;y;d_a;d_b", *part]))
    run("fit", "first.csv", "--target", "y", "--categories", "kind", "--no-gradients", "-o", "model.jnll")
    run("update", "model.jnll", "more.csv", "--bounds", "a=0:4", "-o", "model.jnll")
    model = jnll.load("model.jnll")
    assert model.space.levels[0] == ("tin", "zinc", "alu") and model.samples.grad is None and model.bounds[1][1] == 4
    np.testing.assert_array_equal(model.samples.x[-1], [2, a[-1], b[-1]])

    unit = ("--gradient-scale", "unit")
    run("fit", "runs.csv", *LINEAR, *unit, "-o", "model.jnll")
    (tmp_path / "more.csv").write_text("x1,x2,x3,y,d_x1,d_x2,d_x3\n0,0,0,0,1,1,1\n")
    run("update", "model.jnll", "more.csv", *unit, "-o", "model.jnll")
    model = jnll.load("model.jnll")
    np.testing.assert_allclose(model.samples.grad[-1], 1 / np.ptp(model.samples.x, axis=0))
