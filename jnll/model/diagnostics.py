"""What a fit found out about itself."""

import numpy as np
from flax import struct

from jnll.data.metrics import Errors, held_out_errors
from jnll.model.findings import Findings
from jnll.model.memory import Memory
from jnll.model.scaling import Scaling
from jnll.numerics.arrays import TINY, Array, Scalar

# What the fit made of a run, beside 0 for one that it trusts.
BAD_GRADIENT = 1
BAD_RUN = 2

MOST_DIGITS = 7  # of Q²
VERDICTS = {0.999: "excellent", 0.99: "very good", 0.9: "good", 0.7: "rough", 0.2: "poor"}  # by the least Q²
OVERESTIMATE = 2.0  # the factor by which an expected error may well be too high
MOST_WITH_BAD_RUNS = 0.9  # the Q² that a verdict may count on, since a discounted run may have been right


class History(struct.PyTreeNode):
    """The loss at each check during training, from epoch 0. Each field has the shape `(checks,)`."""

    epochs: Array
    training: Array
    validation: Array | None = None


class Diagnostics(struct.PyTreeNode):
    """`model.diagnostics`. A field that does not apply to the method is None.

    With several outputs, `q2` and `error` have an entry for each, and `model[name].diagnostics` has the rest.

    Attributes:
        method: the name of the method.
        q2: 1 less the mean square of the held-out residuals, over the variance of those runs. The mean alone has 0.
        rms_error: the root mean square of those residuals, in the output's units.
        expected_rms_error: the one to expect at new points between the runs, by the model's calibrated uncertainty.
            It is lower where each held-out run leaves a hole, and higher where parts of the box have no runs.
        error: that expected error as a relative l2 error, which is its share of the output's root mean square.
        error_source: how runs were held out, in words.
        held_out: `(count, 2)` true values beside the predictions made without them, in the output's units. For a curve
            or a field it is `(count, 2, m)`.
        held_out_inputs: `(count, n)` the inputs of those runs, if they are validation rows or were left out by refits.
        whole_q2: of a field, its Q² as a whole. Its verdict goes by this.
        expected_q2: the highest Q² on new points that `error` leaves plausible.
        held_out_rows, held_out_coordinates: `(count,)` the default fit's indices of those runs in `model.samples`,
            and their active coordinates when left out.
        held_out_sensitivity: `(n,)` as `Model.sensitivity`, with each run's active direction found without it.
        verdicts: `(rows,)` 0 for a trusted run, 1 if its gradient was discounted, 2 if all of it. See `suspects`.
        clustered: whether the runs cluster, so that neighbours were held out together.
        chains_agree: whether most of the sampler's chains ended nearly as likely as the best one.
        map_weight: the share of the prediction that comes from learned level-set maps, and not from the process.
        weights: the weight of each candidate in the default fit's mixture, by its name.
        cheap_weight: the slope of the prediction against that of the finest cheap level in use. It is 0 if none is.
        cheap_error_ratios: for each cheap level, from the cheapest: the error with it, over that with the finer ones
            alone. A level with 1 or more is not used. It is None if the finer ones are too few for a fit.
        value_noise: the standard deviation of the noise in the values, in the output's units.
        gradient_noise: the noise in the gradients, as a share of their root mean square.
        history: the losses during training.
        eigenvalues: `(n,)` of the active subspace, in scaled units, largest first.
        eigenvalue_ranges: `(n, 2)` lowest and highest of each over the bootstrap.
        warnings: the text of each warning that the fit gave.
        findings: any floor, ceiling, jump, kink, rounding or uneven noise. The summary has them in words.
        interrupted: whether Ctrl-C cut the fit short.

    For `update`, `settings` has those of the method that are plain values, `unheld_settings` the names of any others,
    and `memory` the state of the chains. These may change.
    """

    method: str = struct.field(pytree_node=False, default="")
    error: Array | None = None
    error_source: str | None = struct.field(pytree_node=False, default=None)
    held_out: Array | None = None
    value_noise: Array | None = None
    gradient_noise: Array | None = None
    history: History | None = None
    eigenvalues: Array | None = None
    eigenvalue_ranges: Array | None = None
    warnings: tuple[str, ...] = struct.field(pytree_node=False, default=())
    interrupted: bool = struct.field(pytree_node=False, default=False)
    q2: Array | None = None
    held_out_rows: Array | None = None
    held_out_coordinates: Array | None = None
    held_out_sensitivity: Array | None = None
    verdicts: Array | None = None
    clustered: Array | None = None
    cheap_weight: Array | None = None
    findings: Findings | None = None
    expected_q2: Array | None = None
    chains_agree: Array | None = None
    map_weight: Array | None = None
    weights: dict[str, Array] | None = None
    settings: tuple[tuple[str, str | float | None], ...] = struct.field(pytree_node=False, default=())
    unheld_settings: tuple[str, ...] = struct.field(pytree_node=False, default=())
    memory: Memory | None = None
    held_out_inputs: Array | None = None
    whole_q2: Array | None = None
    rms_error: Array | None = None
    expected_rms_error: Array | None = None
    cheap_error_ratios: tuple[float | None, ...] = struct.field(pytree_node=False, default=())

    @property
    def suspects(self) -> np.ndarray:
        """The indices into `model.samples` of the runs whose value or gradient the fit discounted."""
        return np.flatnonzero([] if self.verdicts is None else self.verdicts)

    def trusted(self, rows: int) -> np.ndarray:
        """`(rows,)` whether the fit took each run as it stands."""
        return np.ones(rows, bool) if self.verdicts is None else np.asarray(self.verdicts) == 0

    def has_good_value(self, rows: int) -> np.ndarray:
        """`(rows,)` whether the fit took each run's value, whatever it made of the gradient."""
        return np.ones(rows, bool) if self.verdicts is None else np.asarray(self.verdicts) < BAD_RUN

    def without_errors(self) -> "Diagnostics":
        held_out = dict.fromkeys(("held_out", "held_out_rows", "held_out_coordinates", "held_out_sensitivity"))
        return self.replace(error_source=None, expected_q2=None, **held_out, **dict.fromkeys(Errors._fields))

    def at_place(self, column: int, has_place: np.ndarray) -> "Diagnostics":
        """Those of one place of a field, whose model keeps only the runs `(rows,)` that have that place."""
        found = self.replace(verdicts=None if self.verdicts is None else self.verdicts[has_place], memory=None)
        if self.held_out is None:
            return found
        is_tested = ~np.isnan(self.held_out[:, 0, column])
        pairs = self.held_out[is_tested, :, column]
        size = held_out_errors(pairs[:, 0], 0 * pairs[:, 0]).rms_error
        errors = held_out_errors(pairs[:, 0], pairs[:, 1], expected=np.asarray(self.error)[column] * size)
        rows = None if self.held_out_rows is None else (np.cumsum(has_place) - 1)[self.held_out_rows[is_tested]]
        q2 = None if self.q2 is None else np.asarray(self.q2[column])
        return found.replace(held_out=pairs, held_out_rows=rows, **errors._asdict() | {"q2": q2})

    def with_standard_coordinates(self, scaling: Scaling) -> "Diagnostics":
        """For a model whose active coordinate is the standardised output."""
        if self.held_out is None or self.held_out_rows is None or self.held_out.ndim > 2:
            return self
        return self.replace(held_out_coordinates=scaling.standard(self.held_out[:, 1]))

    @property
    def residuals(self) -> np.ndarray:
        """`(count,)` or `(count, m)` predicted less true, for the held-out runs."""
        return np.diff(np.asarray(self.held_out), axis=1)[:, 0]

    def residuals_of(self, rows: np.ndarray) -> np.ndarray:
        """Those of some of `held_out_rows`, in rising order."""
        return self.residuals[np.isin(np.asarray(self.held_out_rows), rows)]

    @property
    def verdict(self) -> str | None:
        """The lower Q² in words. The worst of separate outputs decides. With discounted runs it is at most "good"."""
        if self.q2 is None:
            return None
        own = self.q2 if self.whole_q2 is None else self.whole_q2
        q2 = min(float(np.min(q2)) for q2 in (own, self.expected_q2) if q2 is not None)
        if self.verdicts is not None and np.any(np.asarray(self.verdicts) == BAD_RUN):
            q2 = min(q2, MOST_WITH_BAD_RUNS)
        return next((words for least, words in VERDICTS.items() if q2 >= least), "poor, it has learned nothing")


def highest_plausible_q2(expected_error: Array, deviation: Array) -> Array:
    """At new points, from the RMS error that a model expects there, and the standard deviation of its output."""
    return 1 - (expected_error / OVERESTIMATE) ** 2 / (deviation**2 + TINY)


def in_digits(q2: Scalar | np.floating) -> str:
    """Q², with enough digits to show how far it is from 1."""
    shortfall = max(1 - float(q2), 10.0 ** (1 - MOST_DIGITS))
    digits = int(np.clip(1 - np.floor(np.log10(shortfall)), 2, MOST_DIGITS))
    highest = 1 - 10.0**-digits if q2 < 1 else 1  # only a perfect model may round to 1
    return f"{min(float(q2), highest):.{digits}f}"
