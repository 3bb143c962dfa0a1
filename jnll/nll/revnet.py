"""The paper's reversible network: Verlet steps of a Hamiltonian system."""

from collections.abc import Callable, Mapping

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import struct

from jnll.errors import InputError, require_count, require_positive
from jnll.numerics.arrays import Array

__all__ = ["RevNet"]

Activation = Callable[[Array], Array]
Weights = dict[str, Array]
Params = Mapping[str, Mapping[str, Array]]  # as Flax keeps them: the weights, under "params"

ACTIVATIONS: dict[str, Activation] = {
    "tanh": jnp.tanh,
    "sigmoid": jax.nn.sigmoid,
    "softplus": jax.nn.softplus,
    "silu": jax.nn.silu,
    "gelu": jax.nn.gelu,
    "elu": jax.nn.elu,
    "sin": jnp.sin,
}


class RevNet(nn.Module):
    """An invertible, volume-preserving map of ℝⁿ, for any n ≥ 2. Each layer splits x into (u, v) and does

        u += τ K₁ᵀ σ(K₁ v + b₁),    v -= τ K₂ᵀ σ(K₂ u + b₂).

    Attributes:
        layers: the number of layers.
        tau: the step τ.
        activation: σ, as an elementwise function or one of the names in `ACTIVATIONS`.

    Inputs and outputs have the shape `(..., n)`.

    >>> net, x = RevNet(layers=3), jnp.ones((10, 5))
    >>> params = net.init(jax.random.key(0), x)
    >>> z = net.apply(params, x)
    >>> bool(jnp.allclose(net.apply(params, z, method="inverse"), x, atol=1e-5))
    True
    """

    layers: int = 15
    tau: float = 0.25
    activation: str | Activation = "tanh"

    def __post_init__(self) -> None:
        require_count("layers", self.layers)
        require_positive("tau", self.tau)
        if not callable(self.activation) and self.activation not in ACTIVATIONS:
            raise InputError(f"activation must be a function or one of {', '.join(ACTIVATIONS)}.")
        super().__post_init__()

    def __call__(self, x: Array) -> Array:
        """z = g(x)."""
        return self._through_layers(x, reverse=False)

    def inverse(self, z: Array) -> Array:
        """x = h(z), which undoes g."""
        return self._through_layers(z, reverse=True)

    @nn.compact
    def _through_layers(self, x: Array, reverse: bool) -> Array:
        x = jnp.asarray(x)
        if x.ndim == 0 or x.shape[-1] < 2:
            raise InputError(f"A RevNet needs at least 2 inputs on the last axis, but the shape is {x.shape}.")
        half = (x.shape[-1] + 1) // 2

        def uniform(key: Array, shape: tuple[int, ...]) -> Array:
            return jax.random.uniform(key, shape, minval=-(half**-0.5), maxval=half**-0.5)

        matrices = (self.layers, 2 * half, half)
        biases = (self.layers, 2 * half)
        shapes = {"K1": matrices, "b1": biases, "K2": matrices, "b2": biases}
        weights = {name: self.param(name, uniform, shape) for name, shape in shapes.items()}
        return verlet(self, weights, x.astype(jnp.result_type(x, weights["K1"])), reverse)


def sigma(net: RevNet) -> Activation:
    return net.activation if callable(net.activation) else ACTIVATIONS[net.activation]


def split(x: Array) -> tuple[Array, Array]:
    """The last axis as two equal halves. For odd n, the second ends in a pad of zero."""
    n = x.shape[-1]
    half = (n + 1) // 2
    pad = [(0, 0)] * (x.ndim - 1) + [(0, n % 2)]
    return x[..., :half], jnp.pad(x[..., half:], pad)


def sparing_pad(matrix: Array, n: int) -> Array:
    """The K whose transpose updates the second half. The pad stays zero, so the map is a bijection of ℝⁿ."""
    return matrix * (jnp.arange(matrix.shape[-1]) < n // 2) if n % 2 else matrix


def verlet(net: RevNet, weights: Weights, x: Array, reverse: bool) -> Array:
    """All layers, on `(..., n)`."""
    n = x.shape[-1]

    def kick(matrix: Array, bias: Array, back: Array, half: Array) -> Array:
        return back @ sigma(net)(matrix @ half + bias.reshape(-1, *[1] * (half.ndim - 1)))

    def kick_u(w: Weights, v: Array) -> Array:
        return kick(w["K1"], w["b1"], w["to_u"], v)

    def kick_v(w: Weights, u: Array) -> Array:
        return kick(w["K2"], w["b2"], w["to_v"], u)

    def layer(state: tuple[Array, Array], w: Weights) -> tuple[tuple[Array, Array], None]:
        u, v = state
        if reverse:
            v = v + kick_v(w, u)
            return (u - kick_u(w, v), v), None
        u = u + kick_u(w, v)
        return (u, v - kick_v(w, u)), None

    # Small matrix products are fastest with the points on the last axis.
    halves = split(x) if x.ndim == 1 else tuple(half.T for half in split(x.reshape(-1, n)))
    ways_back = {"to_u": net.tau * weights["K1"].mT, "to_v": sparing_pad(net.tau * weights["K2"], n).mT}

    # At one point, redoing a layer in the backward pass is cheaper than storing a Jacobian's worth of activations.
    step: Callable = jax.checkpoint(layer, prevent_cse=False) if x.ndim == 1 else layer
    u, v = jax.lax.scan(step, halves, weights | ways_back, reverse=reverse)[0]
    return jnp.concatenate([u, v])[:n].T.reshape(x.shape)


class TrainedRevNet(struct.PyTreeNode):
    """A RevNet with its weights, as a map of a model."""

    weights: Weights
    tau: float = struct.field(pytree_node=False)
    activation: str | Activation = struct.field(pytree_node=False)

    @classmethod
    def of(cls, net: RevNet, params: Params) -> "TrainedRevNet":
        names = {function: name for name, function in ACTIVATIONS.items()} | {jax.nn.tanh: "tanh"}
        activation = names.get(net.activation, net.activation) if callable(net.activation) else net.activation
        return cls(dict(params["params"]), float(net.tau), activation)

    def forward(self, x: Array) -> Array:
        return verlet(self._net(), self.weights, x, reverse=False)

    def inverse(self, z: Array) -> Array:
        return verlet(self._net(), self.weights, z, reverse=True)

    def _net(self) -> RevNet:
        return RevNet(len(self.weights["K1"]), self.tau, self.activation)
