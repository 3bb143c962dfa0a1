"""What models of curves and of fields share: their features, such as `max(sag)`, which are models of one number."""

from functools import cached_property
from typing import cast

from jnll.data.samples import changed
from jnll.expressions.tree import Node
from jnll.model.finest import finest, multilevel
from jnll.model.model import Model
from jnll.numerics.arrays import on_host


class WithFeatures(Model, repr=False, eq=False):
    """A model with a curve or a field among its outputs."""

    @property
    def targets(self) -> tuple[str, ...]:
        return self.samples.outputs

    def _of_expression(self, tree: Node) -> Model:
        if not tree.is_feature:
            return super()._of_expression(tree)
        if len(self.targets) > 1 and len(tree.names) == 1 and tree.names[0] in self.samples.axes:
            return cast(WithFeatures, self[tree.names[0]])._of_expression(tree)
        if tree not in self._fitted:
            from jnll.fitting.places.feature_fit import feature_model  # not needed to predict

            own = feature_model(multilevel(on_host(self)), tree)
            self._fitted[tree] = finest(own) if self.multilevel else own
        model = self._fitted[tree]
        return model.replace(samples=changed(model.samples, target=tree.text))

    @cached_property
    def _fitted(self) -> dict[Node, Model]:
        return {}
