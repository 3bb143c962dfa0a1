"""The state of a training run, and keeping it on disk."""

import os
import time
from pathlib import Path

import jax
import numpy as np

from jnll.errors import InputError
from jnll.io.archive import read_archive, write_archive
from jnll.io.files import require_writable
from jnll.nll.plan import Progress

SECONDS_BETWEEN_SAVES = 10
VERSION = 1


class Checkpoints:
    """A checkpoint file for one fit. The fingerprint stops another fit from resuming it."""

    def __init__(self, path: str | os.PathLike, fingerprint: str) -> None:
        self.path, self.fingerprint, self.saved_at = path, fingerprint, -np.inf
        require_writable(path)

    def resume(self, fresh: Progress) -> Progress:
        if not Path(self.path).exists():
            return fresh
        description, arrays = read_archive(self.path, "checkpoint", VERSION)
        wanted, structure = jax.tree.flatten(fresh)
        found = [arrays.get(str(i), np.empty(0)) for i in range(len(arrays))]
        same_shapes = [np.shape(leaf) for leaf in found[:-1]] == [np.shape(leaf) for leaf in wanted[:-1]]
        if description.get("fingerprint") != self.fingerprint or not same_shapes:
            raise InputError(f"The checkpoint {self.path} belongs to other data or settings. Use another path.")
        return jax.tree.unflatten(structure, found)

    def save(self, progress: Progress, only_if_due: bool = False) -> None:
        due = time.monotonic() - self.saved_at > SECONDS_BETWEEN_SAVES
        if jax.process_index() == 0 and (due or not only_if_due):
            arrays = {str(i): np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(progress))}
            write_archive(
                self.path, {"kind": "checkpoint", "version": VERSION, "fingerprint": self.fingerprint}, arrays
            )
            self.saved_at = time.monotonic()
