"""What models of curves and of fields share: their features, such as `max(sag)`, which are models of one number."""

from functools import cached_property
from typing import cast

import numpy as np

from jnll.data.features import Feature, features_in
from jnll.data.samples import changed
from jnll.model.assembly import side_by_side
from jnll.model.model import Model, output_index
from jnll.numerics.arrays import on_host


class WithFeatures(Model, repr=False, eq=False):
    """A model with a curve or a field among its outputs."""

    @property
    def targets(self) -> tuple[str, ...]:
        return self.samples.outputs

    def __getitem__(self, target: str | int) -> Model:
        """The model of one output by its name or index, or of a feature such as `"max(sag)"`."""
        is_output = not isinstance(target, str) or target.casefold() in map(str.casefold, self.targets)
        if is_output or (feature := self._features(target).get(text := str(target).strip())) is None:
            return self.fits[output_index(self.targets, target)]
        return cast(WithFeatures, self[feature.curve])._model_of(feature, text)

    def about(self, *texts: object) -> Model:
        """A model of the plain outputs, and of the features that these texts name."""
        features = self._features(*texts)
        columns = {name: cast(np.ndarray, self.samples.output(name)) for name in self.samples.plain_outputs}
        for name, feature in features.items():
            columns[name] = np.full(len(self.samples), np.nan)
            curve = cast(WithFeatures, self[feature.curve])
            columns[name][self.samples.has_output(feature.curve)] = curve._values_of(feature)
        if len(columns) < 2:
            return self[next(iter(columns))] if columns else self.about(*self.targets)  # which says how to name one
        y = np.column_stack(list(columns.values()))
        runs = changed(self.samples, y=y, grad=None, noise=None, target=tuple(columns), curves=())
        return side_by_side(runs[~np.isnan(y).all(axis=1)], [self[name] for name in columns])

    def _features(self, *texts: object) -> dict[str, Feature]:
        return features_in(texts, list(self.samples.axes), self.samples.plain_outputs)

    def _model_of(self, feature: Feature, name: str) -> Model:
        if feature not in self._fitted:
            from jnll.fitting.places.feature_fit import feature_model  # not needed to predict

            self._fitted[feature] = feature_model(on_host(self), feature, self._values_of(feature))
        model = self._fitted[feature]
        return model.replace(samples=changed(model.samples, target=name))

    @cached_property
    def _fitted(self) -> dict[Feature, Model]:
        return {}

    def _values_of(self, feature: Feature) -> np.ndarray:
        """`(rows,)` in the runs, with NaN for one that is an outlier or is too short."""
        values = feature.of_runs(self.samples.curves[0], self.samples.y)
        return np.where(self.diagnostics.has_good_value(len(values)), values, np.nan)
