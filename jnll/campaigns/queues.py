"""A job on a Slurm or PBS queue for each run. Nothing listens on the network."""

import re
import shlex
import threading
import time
from collections.abc import Callable, Collection

from jnll.campaigns.cluster import QueueOptions
from jnll.campaigns.folders import TICKET, RunFolder
from jnll.campaigns.launchers import command_for
from jnll.campaigns.schedulers import JobState, Pbs, Slurm, output_of
from jnll.errors import InputError
from jnll.io.files import write_atomically

POLL = 10  # seconds between questions to the queue
LOOK = 0.5  # and between looks at the run's folder
LOG, SCRIPT = "queue.log", "queue.sh"

CANCELLED = "The queue's job was cancelled"
# Each has a pattern for the state's code, or for what the scheduler writes in the log, which outlasts its records.
VERDICTS = {
    "The queue ended it at its walltime": r"\A(TO|-29)$|DUE TO TIME LIMIT|job killed: walltime",
    "The queue ended it for want of memory": r"\A(OOM|-2[67])$|oom.kill event|job killed: v?mem",
    "The queue ended it at its limit of cores or processor time": r"\A-2[458]$|job killed: (ncpus|cput)",
    CANCELLED: r"\A(CA|265|271)$|JOB \d+ ON \S+ CANCELLED AT \S+ \*",
}


class Queue:
    """It tells `say` why a job waits."""

    def __init__(self, options: QueueOptions, say: Callable[[str], None] = print) -> None:
        self._options = options
        self._say = say
        self._scheduler = Slurm() if options.kind == "slurm" else Pbs()
        self._submitting, self._asking = threading.Lock(), threading.Lock()
        self._is_closed = False
        self._states: dict[str, JobState] = {}
        self._wanted: set[str] = set()  # the tickets for the next question
        self._next_question = 0.0

    def run(self, folder: RunFolder) -> str | None:
        with self._submitting:
            if self._is_closed:
                return None
            earlier = folder.ticket()
            ticket = earlier or self._submit(folder)
        if (state := self._last_state(folder, ticket)) is None:
            return None

        log = (folder.path / LOG).read_text(errors="replace") if (folder.path / LOG).exists() else None
        evidence = f"{state.code}\n{log}"
        verdict = next((text for text, sign in VERDICTS.items() if re.search(sign, evidence, re.MULTILINE)), None)
        if state.has_ended and (folder.has_started() or folder.ending()):
            return verdict

        # No run was made. An earlier campaign's job is submitted again, since [cluster] may have been mended since.
        self.stop(folder)
        if state.can_never_start and not earlier:
            raise InputError(f"The queue will never start {folder.name}: {state.reason}. Check [cluster], and resume.")
        if log is not None and verdict != CANCELLED and not earlier:
            raise InputError(
                f"The job of {folder.name} ended before the solver began. Check [cluster], and resume. {log[-300:]}"
            )
        self._say(f"The job of {folder.name} left the queue before it started, so no run was made.")
        return None

    def stop(self, folder: RunFolder) -> None:
        if ticket := folder.ticket():
            self._scheduler.cancel(ticket)
            (folder.path / TICKET).unlink()

    def close(self) -> None:
        with self._submitting:  # or a job could be in the queue without its ticket
            self._is_closed = True

    def states(self, tickets: Collection[str]) -> dict[str, JobState]:
        """One for each ticket. A job that the queue has forgotten has ended, but none is lost if it does not answer."""
        try:
            known = self._scheduler.states(tickets)
        except InputError as error:
            return dict.fromkeys(tickets, JobState(reason=f"the queue does not answer. {error}"))
        return {ticket: known.get(ticket, JobState(has_ended=True)) for ticket in tickets}

    def _last_state(self, folder: RunFolder, ticket: str) -> JobState | None:
        """Once the job has ended or can never start. None if the run has succeeded, or the campaign is over."""
        told = {""}
        while not self._is_closed and not ((ending := folder.ending()) and not ending.failure):
            state = self._latest_state(ticket)
            if state.has_ended or state.can_never_start:
                return state
            if state.reason not in told:
                told.add(state.reason)
                self._say(f"{folder.name.capitalize()} waits as job {ticket}: {state.reason}")
            time.sleep(LOOK)
        return None

    def _latest_state(self, ticket: str) -> JobState:
        """One question to the queue serves all runs."""
        with self._asking:
            self._wanted.add(ticket)
            if time.monotonic() >= self._next_question:
                self._states |= self.states(self._wanted)
                self._wanted, self._next_question = set(), time.monotonic() + POLL
            return self._states.get(ticket, JobState())

    def _submit(self, folder: RunFolder) -> str:
        """The result is the job's ticket. The user's directives go on the command line, where they take precedence."""
        options, (python, *arguments) = self._options, command_for(folder)
        script = [
            "#!/bin/bash",
            *self._scheduler.header(options, folder.path / LOG),
            f"export OMP_NUM_THREADS={options.threads}",
            *options.prologue,
            shlex.join([options.python or python, *arguments]) + "\n",
        ]
        write_atomically(folder.path / SCRIPT, "\n".join(script).encode(errors="surrogateescape"))
        directives = (word for directive in options.directives for word in shlex.split(directive))
        try:
            ticket = output_of(*self._scheduler.submit, *directives, str(folder.path / SCRIPT)).split()[-1]
        except (InputError, IndexError) as error:
            raise InputError(f"The queue did not take {folder.name}: {error}") from None
        write_atomically(folder.path / TICKET, f"{ticket}\n".encode())
        return ticket
