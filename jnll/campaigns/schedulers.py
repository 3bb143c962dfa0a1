"""The commands of Slurm and of PBS: how each takes a job, cancels it, and tells its state.

A ticket is what the scheduler printed when it took the job, such as `17`, `17;big` or `17.server`.
"""

import os
import re
import shlex
import subprocess
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from jnll.campaigns.cluster import QueueOptions
from jnll.errors import InputError


class JobState(NamedTuple):
    has_ended: bool = False
    code: str = ""  # Slurm's state, or PBS's exit status
    reason: str = ""  # why it waits, in the scheduler's words
    can_never_start: bool = False


class Slurm:
    submit = ("sbatch", "--parsable")

    # The request itself breaks a limit. Limits on all of a user's jobs, and nodes that are down, pass with time.
    _NEVER = re.compile(
        "BadConstraints|Invalid|NotAllowed|NeverSatisfied|PerJob|PerNode|QOSMin|MaxMemPerLimit"
        "|Partition(Config|TimeLimit|M..Nodes)|not permitted to use this partition"
    )

    def header(self, options: QueueOptions, log: Path) -> list[str]:
        flags = {
            "--job-name": log.parent.name,
            "--output": str(log).replace("%", "%%"),
            "--nodes": 1,
            "--ntasks": options.cores,
            "--ntasks-per-node": options.cores,
            "--mem": options.memory and f"{options.memory // 1024}K",
            "--time": options.walltime and f"0:{options.walltime}",
            "--partition": options.partition,
            "--account": options.account,
        }
        return [f"#SBATCH {flag}={shlex.quote(str(value))}" for flag, value in flags.items() if value]

    def cancel(self, ticket: str) -> None:
        output_of("scancel", *self._cluster_flags(ticket), ticket.partition(";")[0], harmless="Invalid job id|already")

    def states(self, tickets: Collection[str]) -> dict[str, JobState]:
        """Of the jobs that the scheduler still knows. They are all on one cluster, or it takes a call for each."""
        found = {}
        for flags in {self._cluster_flags(ticket) for ticket in tickets}:
            suffix = f";{flags[-1]}" if flags else ""
            listed = output_of("squeue", *flags, "--me", "--all", "--states=all", "--format=%i %t %P %r")
            for number, code, partitions, text in re.findall(r"^(\d+) (\S+) (\S+) (.*)", listed, re.MULTILINE):
                reason = text if code == "PD" and text != "None" else ""
                # Of several partitions, the reason speaks for only one.
                is_final = "," not in partitions and bool(self._NEVER.search(reason))
                has_ended = code in ("BF", "CA", "CD", "DL", "F", "NF", "OOM", "PR", "TO")
                found[number + suffix] = JobState(has_ended, code, reason, is_final)
        return found

    def _cluster_flags(self, ticket: str) -> tuple[str, ...]:
        cluster = ticket.partition(";")[2]
        return ("--clusters", cluster) if cluster else ()


class Pbs:
    submit = ("qsub",)

    def header(self, options: QueueOptions, log: Path) -> list[str]:
        memory = f":mem={options.memory}" if options.memory else ""
        flags = [
            ("-N", log.parent.name),
            ("-o", str(log)),
            ("-j", "oe"),
            ("-l", f"select=1:ncpus={options.cores}:mpiprocs={options.cores}{memory}"),
            ("-l", "place=scatter:shared"),
            ("-l", options.walltime and f"walltime={options.walltime}"),
            ("-q", options.partition),
            ("-A", options.account),
        ]
        return ["#PBS -V", *(f"#PBS {flag} {shlex.quote(value)}" for flag, value in flags if value)]

    def cancel(self, ticket: str) -> None:
        output_of("qdel", ticket, harmless="Unknown Job Id|has finished|state of job")

    def states(self, tickets: Collection[str]) -> dict[str, JobState]:
        """Of the jobs that the scheduler still knows. Without job history, it forgets each as it ends."""
        forgotten = "Unknown Job Id|has finished"
        try:
            listed = output_of("qstat", "-f", "-x", *tickets, harmless=forgotten)
        except InputError:  # a server without job history refuses -x
            listed = output_of("qstat", "-f", *tickets, harmless=forgotten)
        by_number = {ticket.partition(".")[0]: ticket for ticket in tickets}  # the server's name may be spelt out
        found = {}
        for number, text in re.findall(r"^Job Id: (\d+).*((?:\n.+)*)", listed.replace("\n\t", ""), re.MULTILINE):
            job = dict(re.findall(r"^    (\w+) = (.*)", text, re.MULTILINE))
            reason = {"Q": job.get("comment", ""), "H": f"Held. {job.get('comment', '')}"}.get(job["job_state"], "")
            state = JobState(job["job_state"] == "F", job.get("Exit_status", ""), reason, "Can Never Run" in reason)
            found[by_number[number]] = state
        return found


def output_of(*command: str, harmless: str = "") -> str:
    """What a scheduler's command prints. A complaint is an error, unless each line matches the pattern `harmless`."""
    # Such defaults of the user's would hide jobs from these two commands.
    environment = {name: text for name, text in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        done = subprocess.run(
            command, env=environment, input="", capture_output=True, errors="replace", start_new_session=True
        )
    except OSError as error:
        raise InputError(str(error)) from None
    lines = done.stderr.strip().split("\n")
    if done.returncode and not (harmless and all(re.search(harmless, line) for line in lines)):
        raise InputError(" ".join(lines))
    return done.stdout
