"""The draws of a calibration: an array that can also say what was found."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jnll.numerics.digits import in_figures, interval_in_figures, to_width
from jnll.studies.calibration.experiments import Experiment

ENDS = (0.025, 0.5, 0.975)
MOST_LABELS = 4


class Calibration(np.ndarray):
    """`(count, n)` draws of the inputs. Known inputs are those of the first experiment. Printed, it is a summary.

    Attributes:
        names: of the inputs.
        noise: by output, the standard deviation of one measured value, as given or inferred.
        discrepancy: by output, the typical size of the smooth gap between simulation and reality, if one could show.
        experiments: each with its known `settings`, and what was `measured`.
    """

    names: Sequence[str] = ()
    noise: Mapping[str, float] = {}
    discrepancy: Mapping[str, float] = {}
    experiments: Sequence[Experiment] = ()

    def summary(self) -> dict[str, str]:
        """Labelled phrases: each calibrated input with its 95 % interval, the noise, and the discrepancy."""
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
        return lines | {
            f"Discrepancy in {name}": f"about {in_figures(size)}" for name, size in self.discrepancy.items()
        }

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
