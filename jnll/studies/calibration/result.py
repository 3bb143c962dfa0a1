"""The draws of a calibration: an array that can also say what was found."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jnll.data.curves import Curves
from jnll.model.model import Model
from jnll.model.predictor import Predictor
from jnll.numerics.digits import in_figures, interval_in_figures, to_width
from jnll.studies.calibration.checks import Misfit
from jnll.studies.calibration.evidence import FIELD
from jnll.studies.calibration.experiments import Experiment

ENDS = (0.025, 0.5, 0.975)
MOST_LABELS = 4


class Calibration(np.ndarray):
    """`(count, n)` draws of the inputs. Known inputs are those of the first experiment. Printed, it is a summary.

    Attributes:
        names: of the inputs.
        noise: by output, the standard deviation of one measured value, as given or inferred.
        discrepancy: by output, the typical size of the smooth gap between simulation and reality, if one could show.
        misfits: by output, where the measurement lies farther from the calibrated model than its noise explains.
        warnings: the text of each warning that was given.
        experiments: each with its known `settings`, and what was `measured`.
    """

    names: Sequence[str] = ()
    noise: Mapping[str, float] = {}
    discrepancy: Mapping[str, float] = {}
    misfits: Mapping[str, Misfit] = {}
    warnings: Sequence[str] = ()
    experiments: Sequence[Experiment] = ()

    def summary(self) -> dict[str, str]:
        """Labelled phrases: each calibrated input with its 95 % interval, the noise, and what is unexplained."""
        lines = {}
        for name, draws in zip(self.names, np.asarray(self).T, strict=True):
            values, counts = np.unique(draws[draws == draws], return_counts=True)
            if len(values) > 1 and isinstance(values[0], str):
                likeliest = np.argsort(-counts)[:MOST_LABELS]
                lines[name] = ", ".join(f"{values[k]} {counts[k] / len(draws):.0%}" for k in likeliest)
            elif len(values) > 1:
                low, middle, high = np.nanquantile(draws.astype(float), ENDS)
                lines[name] = f"{to_width(middle, high - low)}, and with 95 % from {interval_in_figures(low, high)}"
        lines |= {f"Noise in {name}": in_figures(size) for name, size in self.noise.items()}
        lines |= {f"Discrepancy in {name}": f"about {in_figures(size)}" for name, size in self.discrepancy.items()}
        for name, (rms, worst, place, _) in self.misfits.items():
            is_curve = any(isinstance(one.measured.get(name), Curves) for one in self.experiments)
            where = f"at {place:g}" if is_curve or name == FIELD else f"in experiment {place:g}"
            lines[f"Misfit in {name}"] = (
                f"the calibrated model is off by an RMS of {in_figures(rms)}, and by {in_figures(worst)} {where}. "
                "The noise does not explain that."
            )
        return lines

    def __repr__(self) -> str:
        if not self.names:
            return repr(np.asarray(self))
        lines = self.summary()
        return "\n".join(f"{label:<{max(map(len, lines))}}  {text}" for label, text in lines.items())

    __str__ = __repr__

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        """What is computed from the draws is a plain array."""
        return np.asarray(array)[()]


def posterior_points(model: Model, draws: Calibration, count: int = 256) -> np.ndarray:
    """`(rows, n)` about so many of the draws, shared out among the experiments' settings."""
    parts = np.array_split(np.array(model.points(draws[: max(count, len(draws.experiments))])), len(draws.experiments))
    for part, experiment in zip(parts, draws.experiments, strict=True):
        is_set = np.isin(model.names, list(experiment.settings))
        part[:, is_set] = model.space.fixing(model.names, experiment.settings).lower[is_set]
    return np.vstack(parts)


def measured_predictors(model: Model, draws: Calibration) -> list[tuple[Predictor, float]]:
    """A number for each measured output, with its noise. The place that varies most stands for a curve or a field."""
    found = []
    for name, noise in draws.noise.items():
        own = model if name == FIELD and model.is_field else model[name]
        own.require_error()
        y = own.samples.y
        found.append(
            (own.predictor.at_place(int(np.nanstd(y, axis=0).argmax())) if y.ndim > 1 else own.predictor, noise)
        )
    return found
