"""A campaign's loop: it keeps some runs under way, and saves each as it ends."""

import queue
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager, suppress

import psutil

from jnll.campaigns.function_runs import Job, Runs
from jnll.campaigns.inputs import failed
from jnll.campaigns.planner import Planner
from jnll.campaigns.supervisor import end_all
from jnll.errors import InputError
from jnll.io.run_log import RunLog
from jnll.io.run_table import FAILURE, Row, RunTable
from jnll.numerics.loops import SECONDS_BETWEEN_LOOKS

DIED = "Its worker process died"


class Runner:
    """Keeps `batch` runs under way until the planner has no more. `show` is given the table as it grows."""

    def __init__(
        self,
        planner: Planner,
        runs: Runs,
        log: RunLog,
        executor: Executor | None,
        batch: int,
        show: Callable[[RunTable], object],
    ) -> None:
        self._planner = planner
        self._runs = runs
        self._log = log
        self._executor = executor
        self._batch = batch
        self._show = show
        self._lock = threading.Lock()
        self._ended: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()
        self._under_way: dict[Future, Job] = {}
        self._suspects: list[Job] = []  # that were under way when a pool broke
        self._failures: list[Row] = []  # not yet saved, since a Ctrl-C that is still on its way may be their cause
        self._own_pools = ExitStack()
        self._thread = threading.current_thread()
        self._is_over = False

    def run(self) -> None:
        with self._own_pools:
            try:
                self._loop()
            except Exception:
                self._wind_down()
                self._save_failures()
                raise
            except BaseException:
                self._wind_down()
                raise
            self._wind_down()

    def _loop(self) -> None:
        earlier = len(self._log.table.rows)
        for job in self._runs.unfinished():
            self._start(job)
        while True:
            self._try_suspects()
            self._save_failures()
            with self._lock:
                table = self._log.table
                pending = [job.row for job in (*self._under_way.values(), *self._suspects)] + self._failures
            self._show(table)
            if not table.outputs() and len(table.rows) - earlier >= self._planner.patience:
                raise InputError(f"Every run has failed, the last with {table.rows[-1].get(FAILURE)}")
            count = self._batch - len(pending)
            designs = self._planner.next_runs(table, pending, count) if count > 0 else []
            for design in designs:
                self._start(self._runs.job(design))
            if not (pending or designs):
                return
            self._wait()

    def _start(self, job: Job) -> None:
        future: Future = Future()
        if self._executor is None:
            future.set_result(job.run())
        with _uninterrupted():  # or a run could be under way that nothing waits for
            try:
                future = self._executor.submit(job.run) if self._executor is not None else future
            except BrokenProcessPool as error:
                future.set_exception(error)
            with self._lock:
                self._under_way[future] = job
            future.add_done_callback(self._record)

    def _record(self, future: Future) -> None:
        """In the executor's thread, so that a run is saved even while a fit is going on."""
        error = None
        with self._lock:
            job = self._under_way.pop(future)
            try:
                if isinstance(future.exception(), BrokenProcessPool):
                    self._suspects.append(job)
                elif not self._is_over:
                    was_killed = type(future.exception()).__name__ == "KilledWorker"  # Dask's, after some tries
                    row = failed(job.row, DIED) if was_killed else future.result()
                    is_sure = not row.get(FAILURE) or threading.current_thread() is self._thread
                    (self._log.add if is_sure else self._failures.append)(row)
            except BaseException as caught:  # of the executor or the disk, and not of the run
                error = caught
        self._ended.put(error)

    def _save_failures(self) -> None:
        with self._lock:
            while self._failures:
                self._log.add(self._failures.pop(0))

    def _wait(self) -> None:
        """Wait until some run has ended. Meanwhile `show` may end the campaign, by raising an error."""
        while True:
            self._show(self._log.table)
            with suppress(queue.Empty):
                endings = [self._ended.get(timeout=SECONDS_BETWEEN_LOOKS)]
                break
        endings += [self._ended.get() for _ in range(self._ended.qsize())]
        if error := next(filter(None, endings), None):
            raise error

    def _try_suspects(self) -> None:
        """One dead worker breaks a whole pool of processes. Each run of that time gets a pool to itself."""
        if not self._suspects:
            return
        while self._under_way:
            self._wait()
        suspects, self._suspects = self._suspects, []
        self._executor = self._new_pool()
        with ThreadPoolExecutor(len(suspects)) as waiters:
            list(waiters.map(self._run_alone, suspects))

    def _run_alone(self, job: Job) -> None:
        with self._new_pool(workers=1) as pool:
            try:
                row = pool.submit(job.run).result()
            except BrokenProcessPool:
                row = failed(job.row, DIED)
        with self._lock:
            self._log.add(row)

    def _new_pool(self, workers: int | None = None) -> ProcessPoolExecutor:
        """Like the one that broke, which has no public way to tell its settings."""
        setting = vars(self._executor).get
        pool = ProcessPoolExecutor(
            workers or setting("_max_workers"),
            setting("_mp_context"),
            setting("_initializer"),
            setting("_initargs", ()),
        )
        return self._own_pools.enter_context(pool)

    def _wind_down(self) -> None:
        """Runs under way are waited for, unless they go on by themselves. The next Ctrl-C ends a pool's workers."""
        try:
            with suppress(InputError):  # such as a full disk, which must not hide the first error
                self._runs.stopped()
            if not self._runs.outlast_the_campaign:
                self._wait_for_all()
        except KeyboardInterrupt:
            workers = list(vars(self._executor).get("_processes") or ()) if self._executor else []
            end_all(lambda: [child for child in psutil.Process().children() if child.pid in workers])
            raise
        finally:
            with self._lock:  # the last may still be on its way to the file
                self._is_over = True

    def _wait_for_all(self) -> None:
        """Only a standard pool knows which runs have not begun."""
        if isinstance(self._executor, ThreadPoolExecutor | ProcessPoolExecutor):
            for future in list(self._under_way):
                future.cancel()
        while self._under_way:
            with suppress(queue.Empty):
                self._ended.get(timeout=SECONDS_BETWEEN_LOOKS)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """A Ctrl-C takes effect only afterwards."""
    if threading.current_thread() is not threading.main_thread() or not callable(signal.getsignal(signal.SIGINT)):
        yield
        return
    held: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: held.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            signal.raise_signal(signal.SIGINT)
