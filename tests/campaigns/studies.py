"""A small study whose solver is quick, and what tests ask of it."""

import csv
import io
import sys
import time
from contextlib import redirect_stderr, redirect_stdout
from unittest import mock

import psutil
import pytest

from jnll.campaigns.planner import Planner
from jnll.campaigns.status import status as status_of
from jnll.campaigns.study import carried_out
from jnll.campaigns.study_file import Study
from jnll.cli import main

SOLVER = """
import json, os, sys, time
a, label = float(sys.argv[1]), sys.argv[2]
b = float(open("deck.txt").read().split()[-1])
with open("../../calls.txt", "a") as calls:
    print(a, file=calls)
while os.path.exists("../../hold") or (label == "slow" and a > 0.962):
    time.sleep(0.05)
if label == "slow" and a < 0.038:
    sys.exit(4)
print(f"step 1: drag = 9\\nstep 2: drag = {a + 2 * b:.12E}".replace("E", "D"))
json.dump({"results": {"slopes": [1, 2], "label": label}}, open("out.json", "w"))
if not (label == "slow" and 0.146 < a < 0.309):
    open("history.csv", "w").write(f"iteration,lift\\n1,0\\n2,{a - b}\\n")
"""
STUDY = f"""
budget = 8
[inputs]
a = [0, 1]
b = {{low = 1, high = 2}}
label = ["$(touch x); `y`"]
[solver]
command = [{sys.executable!r}, "-S", "solver.py", "{{{{a}}}}", "{{{{label}}}}"]
templates = ["deck.txt.template"]
files = ["solver.py"]
time_limit = 30
at_once = 2
[outputs.drag]
pattern = 'drag = (\\S+)'
gradient.a = {{file = "out.json", json = "results.slopes.0"}}
[outputs.lift]
file = "history.csv"
column = "lift"
[aim]
minimize = "drag"
"""


NO_GRADIENT = ('gradient.a = {file = "out.json", json = "results.slopes.0"}', "")


def on_queue(options, kind="slurm"):
    return "[aim]", f'[cluster]\nqueue = "{kind}"\noptions = {{{options}}}\n[aim]'


def edit(path, *changes):
    text = path.read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    path.write_text(text)
    return path


def run(path, **settings):
    """The table's rows after a campaign, without the last fit."""
    with mock.patch.object(Planner, "outcome"):
        carried_out(Study.read(path), print, **settings)
    return rows(path)


def command(path, *flags, code=0):
    """All that `jnll campaign` prints."""
    printed = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)
    with redirect_stdout(printed), redirect_stderr(printed), pytest.raises(SystemExit) as ended:
        main(["campaign", str(path), *flags])
    text = printed.buffer.getvalue().decode()
    assert ended.value.code == code, text
    return text


def status(path):
    return status_of(Study.read(path))


def rows(path):
    with open(path.with_suffix(".csv"), newline="") as file:
        return list(csv.DictReader(file))


def calls(path):
    return (path.parent / "calls.txt").read_text().split() if (path.parent / "calls.txt").exists() else []


def processes(path):
    """Those of the study's solvers and supervisors that are alive."""
    found = psutil.process_iter(["cwd", "cmdline"])
    runs = f"{path.with_suffix('')}-runs"
    return [one for one in found if any(runs in text for text in [one.info["cwd"] or "", *(one.info["cmdline"] or ())])]


def until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)
