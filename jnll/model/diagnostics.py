"""What a fit found out about itself."""

from typing import Any

from flax import struct


class History(struct.PyTreeNode):
    """The loss at each check during training, from epoch 0. Each field has the shape `(checks,)`."""

    epochs: Any
    training: Any
    validation: Any = None


class Diagnostics(struct.PyTreeNode):
    """`model.diagnostics`. A field that does not apply to the method is None.

    Attributes:
        method: the name of the method.
        error: the relative l2 error to expect on new points, as a fraction.
        error_source: how that was measured, in words.
        held_out: `(count, 2)` true values beside the predictions made without them, in the output's units.
            The default method widens these misses, to allow for the optimism of its leave-one-out formula.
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
