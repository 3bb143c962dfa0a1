"""Where a run's supervisor is started: on this machine, or on a worker of a Dask cluster."""

import subprocess
import sys
from contextlib import suppress
from typing import Protocol

import psutil

from jnll.campaigns import supervisor
from jnll.campaigns.folders import RunFolder
from jnll.errors import InputError


class Launcher(Protocol):
    def run(self, folder: RunFolder) -> str | None:
        """Start the run, or join one that is under way, and wait. The result is any reason why a queue ended it."""

    def stop(self, folder: RunFolder) -> None:
        """End the run, so that the next campaign starts it afresh."""

    def close(self) -> None: ...


def command_for(folder: RunFolder) -> list[str]:
    return [sys.executable, "-P", supervisor.__file__, str(folder.path)]


class Local:
    """Each supervisor has a session of its own, which a terminal's Ctrl-C does not reach."""

    def run(self, folder: RunFolder) -> None:
        quiet = subprocess.DEVNULL
        done = subprocess.run(
            command_for(folder), stdin=quiet, stdout=quiet, stderr=subprocess.PIPE, start_new_session=True
        )
        if done.returncode > 0:
            cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise InputError(f"The run in {folder.path} cannot be recorded. Mend that, and resume. {cause}")

    def stop(self, folder: RunFolder) -> None:
        if folder.has_started():
            with suppress(psutil.Error):
                if (process := psutil.Process(folder.supervisor())).cmdline()[-1:] == [str(folder.path)]:
                    process.terminate()
            self.run(folder)

    def close(self) -> None:
        pass


class Dask:
    def __init__(self, address: str) -> None:
        try:
            from distributed import Client

            self._client = Client(address, set_as_default=False)
        except ImportError:
            raise InputError('Dask is missing. Install jnll with its extra: pip install ".[cluster]".') from None
        except (OSError, TypeError, ValueError) as error:
            raise InputError(f"The cluster cannot be used: {error}") from None

    def run(self, folder: RunFolder) -> None:
        from distributed import KilledWorker

        with suppress(KilledWorker):
            self._client.submit(Local().run, folder, pure=False).result()

    def stop(self, folder: RunFolder) -> None:
        self._client.run(Local().stop, folder)

    def close(self) -> None:
        self._client.close()
