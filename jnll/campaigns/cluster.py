"""A study's `[cluster]` table: a Dask scheduler's address, or a queue and what to ask of it for each run."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from jnll.campaigns.sections import Section, checked
from jnll.errors import InputError, require_count

QUEUES = ("slurm", "pbs")
SPARE_SECONDS = 120  # of a job's walltime beyond the solver's time limit
_MPI = re.compile(r"\b(mpirun|mpiexec|srun)\b")


@dataclass(frozen=True)
class QueueOptions:
    kind: str  # one of QUEUES
    cores: int
    threads: int  # 1 if the cores go to MPI ranks
    memory: int | None  # in bytes
    walltime: int | None  # in seconds
    partition: str | None
    account: str | None
    python: str | None
    directives: tuple[str, ...]
    prologue: tuple[str, ...]


def cluster_of(given: object, commands: Sequence[Sequence[str]], time_limit: float | None) -> QueueOptions | str | None:
    """A queue, a scheduler's address, or None for this machine."""
    cluster = checked(given, "cluster", "[cluster]")
    if not cluster:
        return None
    if ("scheduler" in cluster) == ("queue" in cluster) or cluster.get("queue", "slurm") not in QUEUES:
        raise InputError(f"[cluster] needs a scheduler's address, or else a queue: {' or '.join(QUEUES)}.")
    if "scheduler" in cluster:
        return cluster["scheduler"]
    options: Section = checked(cluster.get("options", {}), "options", "the options of [cluster]")
    require_count("cores", cores := options.get("cores", 1))
    walltime = _seconds(options["walltime"]) if "walltime" in options else time_limit and time_limit + SPARE_SECONDS
    return QueueOptions(
        kind=cluster["queue"],
        cores=cores,
        threads=1 if any(_MPI.search(word) for command in commands for word in command) else cores,
        memory=_bytes(options["memory"]) if "memory" in options else None,
        walltime=math.ceil(walltime) if walltime else None,
        partition=options.get("queue"),
        account=options.get("account"),
        python=options.get("python"),
        directives=tuple(map(str, options.get("job_extra_directives", ()))),
        prologue=tuple(map(str, options.get("job_script_prologue", ()))),
    )


def _seconds(walltime: str) -> int:
    if not (match := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", walltime)):
        raise InputError(f'Write the walltime as "08:00:00", or with days as "2-00:00:00", not {walltime!r}.')
    return sum(int(count or 0) * seconds for count, seconds in zip(match.groups(), (86400, 3600, 60, 1), strict=True))


def _bytes(memory: str) -> int:
    if not (match := re.fullmatch(r"(\d+\.?\d*) ?([kmgt])(i?)b?", memory.lower())):
        raise InputError(f'Write the memory as "64GB" or "500MiB", not {memory!r}.')
    return round(float(match[1]) * (1024 if match[3] else 1000) ** (1 + "kmgt".index(match[2])))
