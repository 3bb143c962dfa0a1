"""How good a model is, measured on rows that it has not seen."""

import warnings
from typing import Any

import numpy as np

from jnll.api.fit import fit
from jnll.data.samples import Samples, without_repeats
from jnll.errors import InputError, JnllWarning, require_count, warn
from jnll.fitting.folds import Folds
from jnll.fitting.requirements import FEWEST_ROWS
from jnll.model.assembly import with_measured_error
from jnll.model.model import Model
from jnll.nll.method import Method

FOLDS = 5
ROWS_FOR_ONE_FOLD = 100  # from here on, one held-out fifth gives enough errors


def fit_and_measure(samples: Samples, method: Method, folds: int | None, checkpoint: Any, **settings: Any) -> Model:
    """A model of all rows. If it has no estimate of its error, or `folds` is given, refits provide one."""
    if folds is not None:
        require_count("--folds", folds, least=2)
    model = fit(samples, method=method, checkpoint=checkpoint, **settings)
    if model.diagnostics.interrupted or (folds is None and model.diagnostics.error is not None):
        return model
    runs = without_repeats(model.samples[model.diagnostics.has_good_value(len(model.samples))])
    outputs = np.nansum(runs.y.reshape(len(runs), -1), axis=1)
    labels = np.asarray(Folds.of(model.space.unit(runs.x), outputs).labels(folds or FOLDS))
    parts = [np.flatnonzero(labels == fold) for fold in np.unique(labels)]
    source = f"{len(parts)}-fold cross-validation"
    if len(runs) - max(map(len, parts)) < FEWEST_ROWS:
        warn("There are too few rows to hold any out, so the error is not known.")
        return model
    if folds is None and len(runs) >= ROWS_FOR_ONE_FOLD:
        parts, source = parts[:1], f"{len(parts[0])} held-out rows"

    predictions = []
    try:
        for part in parts:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", JnllWarning)  # the fit of all rows has given them
                refit = fit(runs[np.delete(np.arange(len(runs)), part)], method=method, **settings)
                predictions.append(refit.in_columns(refit.predict(runs.x[part])).reshape(runs.y[part].shape))
            if refit.diagnostics.interrupted:
                raise KeyboardInterrupt
        return with_measured_error(model, runs[np.concatenate(parts)], np.concatenate(predictions), source)
    except KeyboardInterrupt:
        return model.replace(diagnostics=model.diagnostics.replace(interrupted=True))
    except InputError as error:
        warn(f"The error is not known, since a refit failed: {error}")
        return model
