"""What a fit found out about itself."""

import math
from typing import Any

import numpy as np
from flax import struct

BAD_GRADIENT, BAD_RUN = 1, 2
VERDICTS = {0.999: "excellent", 0.99: "very good", 0.9: "good", 0.7: "rough", 0.2: "poor"}  # by the least Q²


class History(struct.PyTreeNode):
    """The loss at each check during training, from epoch 0. Each field has the shape `(checks,)`."""

    epochs: Any
    training: Any
    validation: Any = None


class Diagnostics(struct.PyTreeNode):
    """`model.diagnostics`. A field that does not apply to the method is None.

    With several outputs, `q2` and `error` have an entry for each, and `model[name].diagnostics` has the rest.

    Attributes:
        method: the name of the method.
        error: the relative l2 error to expect on new points, as a fraction.
        error_source: how that was measured, in words.
        held_out: `(count, 2)` true values beside the predictions made without them, in the output's units.
        q2: 1 less the mean square of those misses over the variance of the output. The mean alone has 0.
        held_out_rows, held_out_coordinates: `(count,)` the default fit's indices of those runs in `model.samples`,
            and their active coordinates when left out.
        held_out_sensitivity: `(n,)` as `Model.sensitivity`, with each run's active direction found without it.
        verdicts: `(rows,)` 0 for a trusted run, 1 if its gradient was discounted, 2 if all of it. See `suspects`.
        clustered: whether the runs cluster, so that neighbours were held out together.
        cheap_weight: the multiple of the cheap runs' model that the fit builds on. It is 0 if they did not help.
        value_noise: the standard deviation of the noise in the values, in the output's units.
        gradient_noise: the noise in the gradients, as a share of their root mean square.
        history: the losses during training.
        eigenvalues: `(n,)` of the active subspace, in scaled units, largest first.
        eigenvalue_ranges: `(n, 2)` lowest and highest of each over the bootstrap.
        warnings: the text of each warning that the fit gave.
        interrupted: whether Ctrl-C cut the fit short.
    """

    method: str = struct.field(pytree_node=False, default="")
    error: Any = None
    error_source: str | None = struct.field(pytree_node=False, default=None)
    held_out: Any = None
    value_noise: Any = None
    gradient_noise: Any = None
    history: History | None = None
    eigenvalues: Any = None
    eigenvalue_ranges: Any = None
    warnings: tuple[str, ...] = struct.field(pytree_node=False, default=())
    interrupted: bool = struct.field(pytree_node=False, default=False)
    q2: Any = None
    held_out_rows: Any = None
    held_out_coordinates: Any = None
    held_out_sensitivity: Any = None
    verdicts: Any = None
    clustered: Any = None
    cheap_weight: Any = None

    @property
    def suspects(self) -> np.ndarray:
        """The indices into `model.samples` of the runs whose value or gradient the fit discounted."""
        return np.flatnonzero([] if self.verdicts is None else self.verdicts)

    def without_errors(self) -> "Diagnostics":
        held_out = dict.fromkeys(("held_out", "held_out_rows", "held_out_coordinates", "held_out_sensitivity"))
        return self.replace(error=None, error_source=None, q2=None, **held_out)

    @property
    def held_out_miss(self) -> float | None:
        """The root mean square miss of the held-out predictions, in the output's units."""
        if self.held_out is None:
            return None
        rows = slice(None) if self.held_out_rows is None else np.asarray(self.verdicts)[self.held_out_rows] < BAD_RUN
        misses = np.diff(np.asarray(self.held_out)[rows]).ravel()
        return math.hypot(*misses) / math.sqrt(len(misses))

    @property
    def verdict(self) -> str | None:
        """Q² in plain words. With several outputs, it is that of their median."""
        if self.q2 is None:
            return None
        return next(
            (words for least, words in VERDICTS.items() if np.median(self.q2) >= least), "poor, it has learned nothing"
        )


def in_digits(q2: Any) -> str:
    """Q², with enough digits to show how far it is from 1."""
    digits = int(np.clip(1 - np.floor(np.log10(max(1 - float(q2), 1e-6))), 2, 7))
    return f"{min(float(q2), 1 - 10.0**-digits * bool(q2 < 1)):.{digits}f}"
