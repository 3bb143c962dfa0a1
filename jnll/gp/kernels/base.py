"""What a kernel is. A new one needs only `prior` and `evaluate`: the rest comes by automatic differentiation."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from flax import struct
from jax.tree_util import Partial

from jnll.gp.quadric import Quadric
from jnll.numerics.arrays import Array, Index, xp
from jnll.numerics.symmetric import among

# From points `(rows, n)` to values `(rows,)`. It is a pytree, which holds whatever does not depend on the points.
Expansion = Callable[[Array], Array]


class KernelHyperparameters(struct.PyTreeNode):
    """What the sampler sees of a kernel. A simple kernel is its own hyperparameters."""

    @classmethod
    def prior(cls, inputs: int) -> Self:
        """The class with a distribution from `gp.priors` in each field."""
        raise NotImplementedError

    def kernel(self, relevance: Array) -> "Kernel":
        """`relevance (n,)` is what is expected of each input before the runs are seen. It is 0 for a constant one."""
        raise NotImplementedError

    def metric(self, relevance: Array) -> Array:
        """`(n,)` weights of unit length, under which runs count as neighbours."""
        return relevance / jnp.linalg.norm(relevance)

    def scattered(self, key: Array) -> Self:
        """Where a chain without gradients starts, from the centre of the prior."""
        return self

    def aligned(self, quadric: Quadric, varies: Array) -> Self:
        """Where a chain with gradients starts, from the centre of the prior."""
        return self

    def narrowed(self, misalignment: Array) -> Self:
        """That start, for a chain that takes the quadric to explain all but this share of the gradients."""
        return self


class Kernel(KernelHyperparameters):
    """A covariance function of the warped inputs, which have mean 0 and standard deviation 1.

    Sets of points are `(rows, n)`. Derivatives are taken along some `columns`.
    """

    def evaluate(self, a: Array, b: Array) -> Array:
        """The covariance between the values at two points `(n,)`. It must be twice differentiable where they meet."""
        raise NotImplementedError

    def kernel(self, relevance: Array) -> "Kernel":
        return self

    def directions(self, inputs: int) -> Array:
        """`(n, count)` along which the process varies most, if the kernel learns any."""
        return xp.zeros((inputs, 0))

    def diagonal(self, a: Array) -> Array:
        return jax.vmap(self.evaluate)(a, a)

    def value_value(self, a: Array, b: Array) -> Array:
        """Between the values at a and at b, `(i, j)`."""
        return _pairwise(self.evaluate, a, b)

    def among_values(self, a: Array) -> Array:
        """`value_value(a, a)`, for `cholesky_of`."""
        return among(Partial(type(self).value_value, self), a)

    def gradient_value(self, a: Array, b: Array, columns: Index) -> Array:
        """Between the derivatives at a and the values at b, `(i, column, j)`."""
        return _pairwise(jax.grad(self.evaluate), a, b)[..., columns].transpose(0, 2, 1)

    def gradient_gradient(self, a: Array, columns: Index) -> Array:
        """Among the derivatives at a, `(i, column, j, column)`."""
        mixed = _pairwise(jax.jacfwd(jax.grad(self.evaluate), argnums=1), a, a)
        return mixed[:, :, columns][..., columns].transpose(0, 2, 1, 3)

    def expansion(self, centres: Array, value_weights: Array, gradient_weights: Array | None) -> Expansion:
        """At each point, the covariances with the values and gradients at the centres, times their weights."""
        return Partial(Kernel._weighted, self, centres, value_weights, gradient_weights)

    def _weighted(self, centres: Array, value_weights: Array, gradient_weights: Array | None, a: Array) -> Array:
        if gradient_weights is None:
            return self.value_value(a, centres) @ value_weights
        values, derivatives = jax.jvp(lambda b: self.value_value(a, b), (centres,), (gradient_weights,))
        return values @ value_weights + derivatives.sum(axis=1)


class Sum(Kernel):
    terms: tuple[Kernel, ...]

    def evaluate(self, a: Array, b: Array) -> Array:
        return self._total(lambda term: term.evaluate(a, b))

    def directions(self, inputs: int) -> Array:
        return xp.concatenate([term.directions(inputs) for term in self.terms], axis=1)

    def diagonal(self, a: Array) -> Array:
        return self._total(lambda term: term.diagonal(a))

    def value_value(self, a: Array, b: Array) -> Array:
        return self._total(lambda term: term.value_value(a, b))

    def among_values(self, a: Array) -> Array:
        return self._total(lambda term: term.among_values(a))

    def gradient_value(self, a: Array, b: Array, columns: Index) -> Array:
        return self._total(lambda term: term.gradient_value(a, b, columns))

    def gradient_gradient(self, a: Array, columns: Index) -> Array:
        return self._total(lambda term: term.gradient_gradient(a, columns))

    def expansion(self, centres: Array, value_weights: Array, gradient_weights: Array | None) -> Expansion:
        return Partial(_total_at, [term.expansion(centres, value_weights, gradient_weights) for term in self.terms])

    def _total(self, of_term: Callable[[Kernel], Array]) -> Array:
        first, *rest = map(of_term, self.terms)
        return sum(rest, start=first)


def within_columns(covariance: Array) -> Array:
    """`(i, column, j, column)`, from a covariance `(i, column, j)` that only derivatives by the same input share."""
    return covariance[..., None] * xp.eye(covariance.shape[1])[:, None]


def outer_per_pair(one: Array) -> Array:
    """`(i, r, j, s)` with `one[i, r, j] × one[j, s, i]`."""
    return one[..., None] * one.transpose(2, 0, 1)[:, None]


def _total_at(expansions: list[Expansion], a: Array) -> Array:
    first, *rest = (expansion(a) for expansion in expansions)
    return sum(rest, start=first)


def _pairwise(function: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
    return jax.vmap(jax.vmap(function, (None, 0)), (0, None))(a, b)
