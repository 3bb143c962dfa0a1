"""A row holds what the solver got and what it wrote in full, and nothing else."""

import hashlib
import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from jnll.campaigns import extractors
from jnll.campaigns.extractors import Extractor
from jnll.campaigns.folders import RunFolder
from jnll.campaigns.study import checked
from jnll.campaigns.study_file import Study
from jnll.campaigns.templates import words_of
from jnll.errors import InputError
from tests.campaigns.studies import NO_GRADIENT, SOLVER, calls, run

COLUMN, ANY_WORD, DIGITS = ("column", "drag"), ("pattern", r"drag = (\S+)"), ("pattern", r"drag =\s*([-\d.]+)")
TABLE, LOG = "step,drag\n1,0.9123\n2,0.5123\n", "drag = 0.9123\ndrag = 0.5123\n"


def read(tmp_path, way, text, earlier=()):
    for number, content in enumerate([*earlier, text]):
        (folder := tmp_path / f"run-{number}").mkdir()
        for name, own in {"job.json": "{}", "ended.json": '{"failure": null}', "out": content}.items():
            (folder / name).write_text(own)
    return Extractor(*way, file="out")(RunFolder(folder))


@pytest.mark.parametrize(
    ("way", "text"),
    [
        *((COLUMN, TABLE + end) for end in ("3,0.4", "3\n", "3", "3,4*****\n", "4*****\n", "DIVERGED\n", "3,NaN\n")),
        (COLUMN, TABLE + "Not converged\n"),
        *((way, LOG + "drag =" + end) for way in (ANY_WORD, DIGITS) for end in ("\n", " NaN\n", " *****\n", " 0.4")),
        (DIGITS, LOG + "drag =\n12 steps\n"),
        (DIGITS, LOG + "drag = 1.5e-3\n"),
        (DIGITS, LOG + "drag = 4*****\n"),
        (("pattern", r"drag = (\S+) N"), "drag = 0.9123 N\ndrag = 0.4"),
        (("json", "drag"), '{"drag": false}'),
    ],
)
def test_what_is_not_written_in_full_is_no_result(tmp_path, way, text):
    with pytest.raises(InputError):
        read(tmp_path, way, text)


@pytest.mark.parametrize(
    ("way", "text"),
    [
        *((COLUMN, TABLE + end) for end in ("", "# done\n", "End of run\n", "Converged.\n", "total,9\n")),
        (COLUMN, TABLE.strip()),
        (ANY_WORD, LOG.strip()),
        (ANY_WORD, "drag = 0.5123"),
        (DIGITS, LOG + "the drag is known\n"),
        (DIGITS, "drag = NaN\n" + LOG),
        (DIGITS, "drag =\n0.9\ndrag =\n0.5123\n"),
        (("json", "drag"), '{"drag": 0.5123}'),
    ],
)
def test_what_is_whole_is_read(tmp_path, way, text):
    assert read(tmp_path, way, text) == 0.5123


def test_other_runs_show_whether_a_solver_ends_its_lines(tmp_path):
    (tmp_path / "tidy").mkdir()
    with pytest.raises(InputError, match=r"breaks off at 0\.5"):
        read(tmp_path / "tidy", ANY_WORD, "drag = 0.5", earlier=[LOG])
    assert read(tmp_path, ANY_WORD, "drag = 0.9123\ndrag = 0.5", earlier=[LOG.strip()] * 2) == 0.5


def test_a_pattern_that_backtracks_has_a_time_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(extractors, "SECONDS", 0.2)
    with pytest.raises(InputError, match="pattern took over"):
        read(tmp_path, ("pattern", r"(?:\d|\d\d)+ drag = (\S+)"), "1" * 80 + "\n drag = 1\n")


def test_a_patterns_time_limit_leaves_out_other_threads(monkeypatch):
    pattern, text = r"(?:\d|\d\d)+ drag = (\S+)", "1" * 25 + "\n2 drag = 1\n"
    start = time.thread_time()
    extractors._search(pattern, text)
    monkeypatch.setattr(extractors, "SECONDS", 3 * (time.thread_time() - start))
    over = threading.Event()

    def work():
        while not over.is_set():
            hashlib.pbkdf2_hmac("sha256", b"", b"", 10_000)

    with ThreadPoolExecutor(12) as pool:
        for _ in range(12):
            pool.submit(work)
        try:
            assert extractors._search(pattern, text)[0][1] == "1"
        finally:
            over.set()


SU2 = (
    'VARIABLES="VARIABLE"      , "GRADIENT"      , "FINDIFF_STEP"\n0 , 2.0 , 0.001\n1 , 4.0 , 0.001\n2 , 6.0 , 0.001\n'
)


def with_gradient(study, gradient, written=SU2):
    changes = (NO_GRADIENT[0], gradient), ("[solver]", "c = [0, 1]\n[solver]"), ('"{{label}}"', '"{{label}}", "{{c}}"')
    return Study.read(study(*changes, solver=SOLVER + f"open('of_grad.dat', 'w').write({written!r})"))


def by_rows(*rows):
    cells = ['file = "of_grad.dat", column = "GRADIENT"' + (f", row = {row!r}" if row else "") for row in rows]
    return "\n".join(f"gradient.{name} = {{{cell}}}" for name, cell in zip("abc", cells, strict=True))


WHOLE = 'gradient = {file = "of_grad.dat", column = "GRADIENT"}'


@pytest.mark.parametrize("gradient", [WHOLE, by_rows(1, 2, 3)])
def test_a_gradient_with_a_row_for_each_input(study, gradient):
    row, _ = checked(with_gradient(study, gradient))
    assert [float(row[f"ddrag/d{name}"]) for name in "abc"] == [2, 4, 6]


@pytest.mark.parametrize(
    ("gradient", "written"), [(WHOLE, SU2 + "3 , 8.0 , 0.001\n"), (WHOLE, SU2[:-16]), (by_rows(1, 2, 4), SU2)]
)
def test_a_gradient_with_other_rows_is_no_result(study, gradient, written):
    assert "but of_grad.dat has" in checked(with_gradient(study, gradient, written))[0]["failure"]


@pytest.mark.parametrize("rows", [(None, None, None), (1, 2, 2), ("first", 1, 3), (None, 2, 3)])
def test_two_derivatives_cannot_read_one_cell(study, rows):
    with pytest.raises(InputError, match="would read the same number"):
        with_gradient(study, by_rows(*rows))


def test_a_file_that_was_brought_along_is_no_result(study):
    path = study(('["solver.py"]', '["solver.py", "history.csv"]'), solver=SOLVER.rpartition("if not")[0])
    (path.parent / "history.csv").write_text("iteration,lift\n1,7\n")
    assert checked(Study.read(path))[0]["failure"] == "No lift: the solver wrote no history.csv"


@pytest.mark.parametrize(
    ("key", "failure"),
    [
        ('must_not_say = ["diverged", "STEP 2"]', "The solver said 'STEP 2'"),
        ('must_say = "converged"', "The solver did not say 'converged'"),
        ('must_say = {text = "slopes", file = "out.json"}', None),
    ],
)
def test_text_that_must_or_must_not_appear(study, key, failure):
    assert checked(Study.read(study(("at_once = 2", key))))[0].get("failure") == failure


def test_the_table_has_the_inputs_as_they_were_rounded(study):
    path = study(NO_GRADIENT, ("a = [0, 1]", "a = [0.0004, 0.1004]"), ('"{{a}}"', '"{{a:.3f}}"'))
    found = run(path)
    assert sorted(row["a"] for row in found) == sorted(calls(path))
    for row in found:
        _, twice, _, once = (path.parent / "wing-runs" / row["folder"] / "deck.txt").read_text().split()
        assert float(twice) / 2 == pytest.approx(float(row["b"]), abs=1e-12) and once == row["b"]
        assert json.loads((path.parent / "wing-runs" / row["folder"] / "job.json").read_text())["design"]["a"] >= 0.0004


def test_rounding_makes_no_repeat(study):
    planner = Study.read(study(('"{{a}}"', '"{{a:.2f}}"'))).planner
    planner.next_runs(planner.inputs.empty_table(), [], 1)
    taken = np.array([[0.5, 1.5, 0]])
    x = planner._first.rounded(np.array([[0.501, 1.5, 0], [0.301, 1.2, 0]]), taken)
    assert x[0].tolist() == [0.3, 1.2, 0] and len(x) == 2 and abs(x[1] - taken).max() > 0.005


def test_a_placeholder_with_blanks_is_one_word():
    assert words_of("solve --half {{a / 2:.6f}} 'x {{ b }}'") == ["solve", "--half", "{{a / 2:.6f}}", "x {{ b }}"]
