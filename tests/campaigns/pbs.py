"""Stand-ins for OpenPBS's `qsub`, `qstat` and `qdel`, after its manual pages. Run as `python pbs.py STATE COMMAND ...`.

STATE is a folder with a file for each job, and `server.json`, in which a test may set:

- `history`: whether finished jobs are kept, which by default they are not.
- `purged`: the jobs that have gone from the history.
- `comment`: the scheduler's, with which new jobs stay queued.
- `is_down`: whether the server refuses connections.

A further command, `kill JOB STATUS MESSAGE`, does what the node's daemon does to a job that passes a limit.
"""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import textwrap
from pathlib import Path


def load(job):
    path = STATE / f"{job.partition('.')[0]}.job"
    return json.loads(path.read_text()) if path.exists() else None


def save(job, **facts):
    draft = STATE / f"draft-{os.getpid()}"
    draft.write_text(json.dumps((load(job) or {}) | facts))
    draft.replace(STATE / f"{job.partition('.')[0]}.job")


def known(job, program, with_finished=False):
    """The job, or else None and a complaint."""
    found = load(job)
    is_finished = found and found["job_state"] == "F"
    if not found or (is_finished and (not SERVER.get("history") or job in SERVER.get("purged", ()))):
        return print(f"{program}: Unknown Job Id {job}", file=sys.stderr)
    if is_finished and not with_finished:
        return print(
            f"{program}: {job} Job has finished, use -x or -H to obtain historical job information", file=sys.stderr
        )
    return found


def qsub(*arguments):
    *flags, script = arguments
    lines = Path(script).read_text().splitlines()
    words = [word for line in lines if line.startswith("#PBS") for word in shlex.split(line)[1:]] + flags
    name, output = (words[words.index(flag) + 1] for flag in ("-N", "-o"))
    job = f"{len(list(STATE.glob('*.job'))) + 1}.head"
    shutil.copy(script, STATE / f"{job}.SC")
    save(job, Job_Name=name, Output_Path=output, job_state="Q", words=words)
    if "comment" in SERVER:
        save(job, comment=SERVER["comment"])
    else:
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        subprocess.Popen([sys.executable, "-S", __file__, STATE, "execute", job], **quiet)
    print(job)


def execute(job):
    """The output is spooled, and delivered when the job ends."""
    with open(STATE / f"{job}.OU", "a") as spool:
        shell = subprocess.Popen(["bash", STATE / f"{job}.SC"], stdout=spool, stderr=spool, start_new_session=True)
    save(job, job_state="R", session_id=shell.pid, comment="Job run on (node:ncpus=1)")
    status = shell.wait()
    shutil.copy(STATE / f"{job}.OU", load(job)["Output_Path"])
    save(job, job_state="F", Exit_status=load(job).get("killed_with", status if status >= 0 else 256 - status))


def kill(job, status, message=""):
    with open(STATE / f"{job}.OU", "a") as spool:
        print(message, file=spool)
    save(job, killed_with=status)
    os.killpg(load(job)["session_id"], signal.SIGTERM)


def qdel(job):
    if not (found := known(job, "qdel")):
        return 153
    return kill(job, 271) if found["job_state"] == "R" else save(job, job_state="F")


def qstat(*arguments):
    if SERVER.get("is_down"):
        return "Connection refused\nqstat: cannot connect to server head (errno=15010)"
    if "-x" in arguments and not SERVER.get("history"):
        return "qstat: PBS is not configured to maintain job history"
    jobs = {job: known(job, "qstat", "-x" in arguments) for job in arguments if not job.startswith("-")}
    for job in filter(jobs.get, jobs):
        print(f"Job Id: {job}.example.org")
        for name, value in jobs[job].items():
            print("\n\t".join(textwrap.wrap(f"    {name} = {value}", 78, drop_whitespace=False)))
        print()
    return 0 if all(jobs.values()) else 153


if __name__ == "__main__":
    STATE = Path(sys.argv[1])
    SERVER = json.loads((STATE / "server.json").read_text())
    sys.exit(globals()[sys.argv[2]](*sys.argv[3:]))
