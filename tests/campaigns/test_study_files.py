import os
import re
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client

import jnll
from benchmarks.common import DOCS
from jnll.campaigns.study import carried_out, checked
from jnll.campaigns.study_file import Study
from jnll.cli import main
from tests.campaigns.studies import NO_GRADIENT, calls, command, processes, rows, run, status, until


def test_a_check_reads_every_kind_of_output_and_no_shell_sees_a_value(study):
    row, folder = checked(Study.read(study(("[aim]", '[outputs.ratio]\nformula = "lift / drag"\n[aim]'))))
    a, b = float(row["a"]), float(row["b"])
    found = [float(row[name]) for name in ("drag", "lift", "ratio", "ddrag/da")]
    np.testing.assert_allclose(found, [a + 2 * b, a - b, (a - b) / (a + 2 * b), 1])
    assert (folder / "deck.txt").read_text() == f"twice {2 * b:.3f} once {b}"
    assert "$(touch x); `y`" in (folder / "out.json").read_text() and not (folder / "x").exists()


def test_the_users_own_design_is_run_first_and_the_report_compares_with_it(study):
    path = study(NO_GRADIENT, ("[solver]", "[start]\nb = 1.9\n[solver]"))
    assert "from 4.3 at the start" in command(path)
    assert [(row["a"], row["b"]) for row in rows(path) if row["folder"] == "run-0001"] == [("0.5", "1.9")]
    page = path.with_suffix(".html").read_text()
    assert page.index("from 4.3 at the start") < page.index("so far, against the runs") < page.index("How good")


def test_the_command_ends_with_a_model_a_table_a_report_and_a_log(study, capsys):
    path = study(NO_GRADIENT, ("$(touch x); `y`", "slow"), ("time_limit = 30", "time_limit = 2"))
    for arguments in (["--check"], []):
        with pytest.raises(SystemExit):
            main(["campaign", str(path), *arguments])
    failures = [row["failure"] for row in sorted(rows(path), key=lambda row: float(row["a"])) if row["failure"]]
    assert [text.removeprefix(sys.executable) for text in failures] == [
        " exited with status 4",
        "No lift: the solver wrote no history.csv",
        " passed the time limit of 2 s",
    ]
    assert re.search(r"Best run +run \d: a = ", capsys.readouterr().out)
    assert "(8 of 8 done)" in path.with_suffix(".log").read_text()
    assert len(jnll.load(path.with_suffix(".jnll")).samples) == 5 and "What if" in path.with_suffix(".html").read_text()


@pytest.mark.parametrize("sent", [signal.SIGKILL, signal.SIGINT])
def test_runs_outlast_a_kill_and_are_collected(study, sent):
    path = study(NO_GRADIENT)
    (path.parent / "hold").touch()
    with subprocess.Popen([sys.executable, "-m", "jnll", "campaign", path], start_new_session=True) as first:
        until(lambda: len(calls(path)) == 2)
        with pytest.raises(jnll.InputError, match="Another campaign"):
            run(path)
        assert "2: run 1 for 0 min, run 2" in command(path, "--status")
        os.killpg(first.pid, sent)
        assert first.wait() == (130 if sent == signal.SIGINT else -sent)
    (path.parent / "hold").unlink()
    run(path)
    assert sorted(calls(path)) == sorted(row["a"] for row in rows(path)) and len(set(calls(path))) == 8


@pytest.mark.parametrize("flags", [[], ["--check"]])
def test_stop_ends_a_live_campaign_and_its_runs(study, flags):
    path = study(("budget = 8", "budget = 5"))
    (path.parent / "hold").touch()
    arguments, count = [sys.executable, "-m", "jnll", "campaign", path, *flags], 1 if flags else 2
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as live:
        until(lambda: len(calls(path)) == count)
        assert f"Stopped {count} run" in command(path, "--stop")
        assert "ended by --stop" in live.stderr.read()
    until(lambda: not processes(path))
    (path.parent / "hold").unlink()
    assert [row["failure"] for row in run(path)] == [""] * 5 and len(calls(path)) == 5 + count


def test_a_run_has_its_folders_number_wherever_it_is_named(study):
    path = study(("$(touch x); `y`", "slow"), ("a = [0, 1]", "a = [0, 0.8]"))
    (path.parent / "wing-runs" / "run-0013").mkdir(parents=True)
    found = {int(row["folder"][4:]): row for row in run(path)}
    log, said = path.with_suffix(".log").read_text(), status(path)
    good = {number: float(row["drag"]) for number, row in found.items() if not row["failure"]}
    failed = [f"run {number}" for number in found if number not in good]
    assert sorted(found) == list(range(14, 22)) and said["Failed"] == f"{len(failed)}: {', '.join(failed)}"
    assert all(f"Run {number}: drag = {drag:.6g}" in log for number, drag in good.items())
    assert said["Best so far"].startswith(f"run {min(good, key=good.get)}: ")


def test_a_dask_worker_is_killed_in_the_middle_of_a_run(study):
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as client:
        path = study(NO_GRADIENT, ("[aim]", f'[cluster]\nscheduler = "{client.scheduler.address}"\n[aim]'))
        (path.parent / "hold").touch()
        with ThreadPoolExecutor(1) as pool:
            campaign = pool.submit(run, path)
            until(lambda: len(calls(path)) == 2)
            os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)
            (path.parent / "hold").unlink()
            assert len(campaign.result()) == 8
    assert len(calls(path)) == len(set(calls(path))) == 8


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("time_limit", "timelimit", r"'timelimit' is an unknown key in \[solver\]. Is it 'time_limit'"),
        ("budget = 8", "", "budget is missing"),
        ("budget = 8", "budget = '8'", "cannot be '8'"),
        ('minimize = "drag"', 'minimize = "darg"', "names 'darg', which is none of"),
        ('minimize = "drag"', 'failure = "drag > 4"', "a needs a distribution"),
        ('"{{a}}"', '"{{alpha}}"', "names 'alpha'"),
        ('"{{a}}"', '"{{a.__class__}}"', "formula"),
        ('"{{a}}"', '"0.5"', "a reaches neither"),
        (r"(\S+)", r"\S+", "exactly one group"),
        ('column = "lift"', "", "lift needs exactly one of"),
        ('["deck.txt.template"]', '{"../deck.txt" = "deck.txt.template"}', "outside the run's folder"),
        ('["solver.py"]', '["mesh"]', "mesh to copy"),
        ('"{{a}}"', '"{{a:d}}"', "too coarse.*whole = true"),
        ('"{{a}}"', '"{{a * b / 50:.3f}}"', "too coarse"),
        ("high = 2}", 'high = 2, when = "a ~ 1"}', "Say when b applies"),
        ("high = 2}", 'high = 2, when = "b > 1"}', "cannot depend on itself"),
        ("budget = 8", 'budget = 8\nearlier_runs = "none.csv"', "Cannot read .*none.csv"),
        ("[aim]", '[cluster]\nqueue = "slurm"\noptions = {walltime = "soon"}\n[aim]', "Write the walltime"),
        ('column = "lift"', 'column = "lift"\nrow = 0', "a number from 1"),
        ("[aim]", "[aim", "In wing.toml: Expected"),
    ],
)
def test_a_mistake_costs_no_run(study, old, new, cause):
    with pytest.raises(jnll.InputError, match=cause):
        Study.read(study((old, new)))


def test_a_study_of_a_failure(study):
    distributions = ("a = [0, 1]\nb = {low = 1, high = 2}", 'a = "normal(0.5, 0.3)"\nb = "normal(1.5, 0.2)"')
    path = study(NO_GRADIENT, distributions, ('minimize = "drag"', 'failure = "drag > 5"'))
    assert carried_out(Study.read(path), print).risk.probability == pytest.approx(1.35e-3, rel=0.05)


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX (ccx) is not on the path")
@pytest.mark.slow
def test_calculix_finds_the_front_of_beam_theory(tmp_path):
    shutil.copytree(DOCS / "examples" / "beam", tmp_path / "beam")
    front, _ = carried_out(Study.read(tmp_path / "beam" / "beam.toml"), print)
    sizes = np.meshgrid(np.linspace(15, 60, 46), np.linspace(40, 120, 41), np.linspace(1.5, 6, 46))
    width, height, wall = map(np.ravel, sizes)
    inertia = (width * height**3 - (width - 2 * wall) * (height - 2 * wall) ** 3) / 12
    masses = 2e3 * np.c_[[7.85e-6, 2.7e-6]] * wall * (width + height - 2 * wall)
    sags = 2e12 / (3 * np.c_[[210e3, 70e3]] * inertia)  # by Euler and Bernoulli
    excess = [run["mass"] / masses[sags <= run["sag"]].min() for run in front]
    assert len(front) >= 10 and np.median(excess) < 1.1
    assert all(run["stress"] <= 120 and run["buckling"] >= 8 for run in front)
