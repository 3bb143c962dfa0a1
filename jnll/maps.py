"""Invertible maps that a method of your own can return, and a model file can hold.

`Linear(matrix)` multiplies by a matrix `(n, n)`. `TrainedRevNet.of(net, params)` is a `jnll.RevNet` with its
parameters. `Chain((first, second))` applies maps in turn.
"""

from jnll.model.maps import Chain, Linear
from jnll.nll.revnet import TrainedRevNet

__all__ = ["Chain", "Linear", "TrainedRevNet"]
