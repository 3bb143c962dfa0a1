"""A job on a Slurm or PBS queue for each run, through PSI/J. Nothing listens on the network."""

import shlex
from collections.abc import Collection
from contextlib import suppress
from datetime import timedelta
from pathlib import Path

import psij
from psij.executors.batch.batch_scheduler_executor import BatchSchedulerExecutorConfig
from psij.executors.batch.pbs import PBSJobExecutor
from psij.executors.batch.slurm import SlurmJobExecutor

from jnll.campaigns.cluster import QueueOptions
from jnll.campaigns.folders import TICKET, RunFolder
from jnll.campaigns.launchers import command_for
from jnll.errors import InputError, warn
from jnll.io.files import write_atomically

POLL = 10  # seconds between questions to the queue
LOOK = timedelta(seconds=0.5)  # between looks at the run's folder
LOG, PROLOGUE = "queue.log", "prologue.sh"

CANCELLED = "The queue's job was cancelled"
VERDICTS = {"CA": CANCELLED, "TO": "The queue ended it at its walltime", "OOM": "The queue ended it for want of memory"}
OTHER_ENDS = ("BF", "CD", "DL", "F", "NF", "PR")
HOPELESS = ("BadConstraints", "Invalid", "PartitionConfig", "PartitionNodeLimit", "PartitionTimeLimit")
REFUSED = "The queue will never start the job"


class _WithDirectives:
    """Directives go on the command line, where they need no translation."""

    directives: tuple[str, ...] = ()

    def get_submit_command(self, job: psij.Job, submit_file_path: Path) -> list[str]:
        program, *rest = super().get_submit_command(job, submit_file_path)  # type: ignore[misc]
        return [program, *(word for directive in self.directives for word in shlex.split(directive)), *rest]


class _Pbs(_WithDirectives, PBSJobExecutor):
    _NAME_ = "pbs"


class _Slurm(_WithDirectives, SlurmJobExecutor):
    """PSI/J's own reading of `squeue` fails on a reason that has blanks, and hides why a job ended."""

    _NAME_ = "slurm"

    def get_status_command(self, native_ids: Collection[str]) -> list[str]:
        self._asked = list(native_ids)
        return ["squeue", "--me", "--noheader", "--states=all", "--format=%i %t %r"]

    def parse_status_output(self, exit_code: int, out: str) -> dict[str, psij.JobStatus]:
        if exit_code:
            warn(f"The queue does not answer, so the campaign waits: {out.strip().splitlines()[-1]}")
            return dict.fromkeys(self._asked, psij.JobStatus(psij.JobState.QUEUED))
        lines = (line.split(maxsplit=2) for line in out.splitlines() if line.strip())
        return {number: _status(state, "".join(reason)) for number, state, *reason in lines}


def _status(state: str, reason: str) -> psij.JobStatus:
    if state == "PD" and (reason.startswith(HOPELESS) or "PerJob" in reason):
        return psij.JobStatus(psij.JobState.FAILED, message=f"{REFUSED}: {reason}")
    if state in VERDICTS:
        return psij.JobStatus(psij.JobState.FAILED, message=VERDICTS[state])
    return psij.JobStatus(psij.JobState.COMPLETED if state in OTHER_ENDS else psij.JobState.QUEUED)


class Queue:
    def __init__(self, options: QueueOptions) -> None:
        self._options = options
        self._is_closed = False
        never = 2**31  # a queue that does not answer for a while has not lost the jobs
        settings = BatchSchedulerExecutorConfig(queue_polling_interval=POLL, queue_polling_error_threshold=never)
        self._executor = {"slurm": _Slurm, "pbs": _Pbs}[options.kind](config=settings)
        self._executor.directives = options.directives

    def run(self, folder: RunFolder) -> str | None:
        job = psij.Job(self._specification(folder))
        is_new = not folder.ticket()
        if is_new:
            self._submit(job, folder)
        else:
            self._executor.attach(job, folder.ticket())
        while (status := job.wait(LOOK)) is None:
            if self._is_closed or ((ending := folder.ending()) and not ending.is_cut_short):
                return None

        verdict = CANCELLED if status.state == psij.JobState.CANCELED else status.message
        if verdict in VERDICTS.values():
            return verdict
        if not (folder.has_started() or folder.ending()):
            self.stop(folder)
            if is_new or (verdict or "").startswith(REFUSED):
                log = (folder.path / LOG).read_text(errors="replace")[-300:] if (folder.path / LOG).exists() else ""
                cause = verdict or "The job ended before the solver began"
                raise InputError(f"{cause}, for {folder.path.name}. Check [cluster], and resume. {log}".strip())
        return None

    def stop(self, folder: RunFolder) -> None:
        if ticket := folder.ticket():
            job = psij.Job()
            self._executor.attach(job, ticket)
            with suppress(psij.SubmitException):  # it has ended already
                self._executor.cancel(job)
            (folder.path / TICKET).unlink()

    def close(self) -> None:
        self._is_closed = vars(self._executor)["_queue_poll_thread"].done = True  # PSI/J has no public way

    def _submit(self, job: psij.Job, folder: RunFolder) -> None:
        if self._options.prologue:
            write_atomically(folder.path / PROLOGUE, "\n".join([*self._options.prologue, ""]).encode())
        try:
            self._executor.submit(job)
        except (psij.SubmitException, OSError) as error:
            cause = " ".join(str(error).split())
            raise InputError(f"The queue did not take {folder.path.name}: {cause}") from None
        write_atomically(folder.path / TICKET, f"{job.native_id}\n".encode())

    def _specification(self, folder: RunFolder) -> psij.JobSpec:
        options, (python, *arguments) = self._options, command_for(folder)
        attributes = psij.JobAttributes(queue_name=options.partition, account=options.account)
        attributes.duration = timedelta(seconds=options.walltime) if options.walltime else None  # type: ignore[assignment]
        return psij.JobSpec(
            executable=options.python or python,
            arguments=arguments,
            name=folder.path.name if options.kind == "slurm" else None,
            environment={"OMP_NUM_THREADS": str(options.threads)},
            stdout_path=folder.path / LOG,
            stderr_path=folder.path / LOG,
            resources=psij.ResourceSpecV1(node_count=1, processes_per_node=options.cores, memory=options.memory),
            attributes=attributes,
            pre_launch=folder.path / PROLOGUE if options.prologue else None,
        )
