"""A model as an OpenMDAO component. It needs the extra `jnll[openmdao]`."""

import re
from typing import Any

import numpy as np
import openmdao.api as om

from jnll.data.categories import labelled
from jnll.errors import InputError
from jnll.model.model import Model

__all__ = ["ModelComponent"]


class ModelComponent(om.ExplicitComponent):
    """`ModelComponent(model=model)` has a scalar for each input and output of the model, with exact partials.

    A category is a discrete input that takes its label. In a name, each run of other signs than letters and digits
    becomes `_`, so that "Tip sag [mm]" is `Tip_sag_mm`. The inputs start mid-box.

    >>> import jnll
    >>> model = jnll.fit(jnll.problems.r0.sample(30), method=jnll.ActiveSubspace())
    >>> problem = om.Problem(reports=False)
    >>> _ = problem.model.add_subsystem("ebola", ModelComponent(model=model), promotes=["*"])
    >>> problem.setup().run_model()
    >>> problem["R0"].shape
    (1,)
    """

    def initialize(self) -> None:
        self.options.declare("model", types=Model, recordable=False, desc="From jnll.fit or jnll.load.")

    def setup(self) -> None:
        model = self.options["model"]
        space, names = model.space, [_variable(name) for name in (*model.names, *model.targets)]
        if len(set(names)) < len(names):
            raise InputError(f"Two variables would be named {max(names, key=names.count)!r} in OpenMDAO.")
        self._x_names, self._y_names = names[: len(model.names)], names[len(model.names) :]
        middle = labelled(space.inputs(space.free / 2), space.levels)
        for name, value, is_label in zip(self._x_names, middle, space.categorical, strict=True):
            (self.add_discrete_input if is_label else self.add_input)(name, val=value)
        sizes = [one.in_columns(one.predict([middle])).size for one in model.fits] if model.samples.curves else []
        sizes = sizes or [1] * len(model.targets)
        self._starts = np.cumsum(sizes)[:-1]
        for name, size in zip(self._y_names, sizes, strict=True):
            self.add_output(name, shape=size)
        self.declare_partials("*", "*")

    def compute(self, inputs: Any, outputs: Any, discrete_inputs: Any = None, discrete_outputs: Any = None) -> None:
        model, point = self.options["model"], self._point(inputs, discrete_inputs)
        values = model.in_columns(model.predict([point]))[0]
        if self.under_complex_step:  # the step is so small that the first derivative carries all of it
            steps = [inputs[name].imag.item() if name in inputs else 0 for name in self._x_names]
            values = values + 1j * self._slopes(point) @ steps
        for name, value in zip(self._y_names, np.split(values, self._starts), strict=True):
            outputs[name] = value

    def compute_partials(self, inputs: Any, partials: Any, discrete_inputs: Any = None) -> None:
        jacobian = self._slopes(self._point(inputs, discrete_inputs))
        for output, rows in zip(self._y_names, np.split(jacobian, self._starts), strict=True):
            for name, slope in zip(self._x_names, rows.T, strict=True):
                if name in inputs:
                    partials[output, name] = slope

    def _slopes(self, point: list) -> np.ndarray:
        """With a row for each output, and for each place of a curve or a field."""
        gradient = self.options["model"].gradient(point)
        by_output = gradient.values() if isinstance(gradient, dict) else [gradient]
        return np.vstack([own.reshape(-1, len(point)) for own in by_output])

    def _point(self, inputs: Any, labels: Any) -> list:
        return [inputs[name].real.item() if name in inputs else labels[name] for name in self._x_names]


def _variable(name: str) -> str:
    return name if name.isidentifier() else re.sub(r"\W+", "_", name).strip("_") or "unnamed"
