"""Programs that are traced and compiled once for each shape of their arguments, and kept between processes."""

import secrets
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import jax
import jaxlib
import numpy as np
from cachetools import LRUCache, cached
from jax.experimental import serialize_executable

from jnll.numerics.cache import kept
from jnll.numerics.precision import float64_is_on

HAS_OLDER_GENERATOR = jaxlib.__version__.startswith("0.10.")
OPTIMISED = {"xla_backend_optimization_level": 2}  # for a long loop, whatever XLA_FLAGS says. More gains nothing.
ONE_THREAD = {"xla_cpu_multi_thread_eigen": False}

# Multiplications in a matrix product, below which threads, and then XLA's library of kernels, cost more than they save.
SMALL_PRODUCT = 1e6
TINY_PRODUCT = 2e4

MOST_PROGRAMS = 256  # in memory: each takes hundreds of mappings, of the 65,530 that Linux allows a process


@dataclass
class _Slot:
    program: jax.stages.Compiled | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)  # or threads would each compile a new shape


def run(function: Callable, *arguments: object, is_elementwise: bool = False, **static: object) -> Any:
    """`function(*arguments, **static)` as NumPy arrays, from pytrees of arrays and hashable settings.

    Say if its time goes on elementwise work, and not on linear algebra.
    """
    leaves, structure = jax.tree.flatten(arguments)
    return jax.tree.map(np.asarray, program(function, structure, leaves, is_elementwise, **static)(*leaves))


def program(
    function: Callable, structure: object, leaves: list, is_elementwise: bool = False, **static: object
) -> jax.stages.Compiled:
    """That function, as one of the leaves of its arguments."""
    description = function, structure, types_of(leaves), is_elementwise, tuple(static.items())
    slot = _slot(description, float64_is_on(), default_device())
    with slot.lock:
        if slot.program is None:
            device = jax.device_put(0).device
            slot.program = kept(
                (description, str(device)),
                partial(_compiled, partial(function, **static), structure, leaves, is_elementwise),
                serialize_executable.serialize,
                partial(_loaded, device),
            )
        return slot.program


@cached(LRUCache(MOST_PROGRAMS), lock=threading.Lock())
def _slot(*signature: object) -> _Slot:
    return _Slot()


def for_products(function: Callable, static: tuple[int, ...], size: float) -> jax.stages.Wrapped:
    """`jax.jit`, for a long chain of matrix products of that size. The result must not be traced."""
    return _jitted(function, static, is_small=size < SMALL_PRODUCT, is_tiny=size < TINY_PRODUCT)


@cache
def _jitted(function: Callable, static: tuple[int, ...], is_small: bool, is_tiny: bool) -> jax.stages.Wrapped:
    options: dict[str, int | bool | str] = {**OPTIMISED, **(ONE_THREAD if is_small else {})}
    if is_tiny and HAS_OLDER_GENERATOR:
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    return jax.jit(function, static_argnums=static, compiler_options=options)


def types_of(leaves: list) -> tuple:
    """All that tracing sees of them."""
    return tuple((leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else type(leaf) for leaf in leaves)


def forget_programs() -> None:
    """Free their memory, as `jax.clear_caches` does for JAX's own."""
    _slot.cache_clear()


def default_device() -> object:
    """The one that this thread has chosen, if any, for other threads to take on."""
    return getattr(jax.config, "jax_default_device", None)


def _compiled(function: Callable, structure: Any, leaves: list, is_elementwise: bool) -> jax.stages.Compiled:
    """XLA's older code generator takes half the time. Its code is slower only where elementwise work prevails."""
    options: dict[str, int | bool | str] = {
        "xla_backend_optimization_level": 2 if is_elementwise else 1,  # more makes them no faster
        "xla_disable_hlo_passes": "tree_reduction_rewriter",  # it splits each short sum into several programs
        **ONE_THREAD,  # the callers use every core themselves
    }
    if HAS_OLDER_GENERATOR:
        options["xla_cpu_use_fusion_emitters"] = is_elementwise

    def of_leaves(*leaves: object) -> object:
        return function(*jax.tree.unflatten(structure, leaves))

    # Under a new name it is never read from JAX's own cache, whose programs lose their code when they are stored again.
    of_leaves.__name__ = f"jnll_{secrets.token_hex(8)}"
    return jax.jit(of_leaves, compiler_options=options).lower(*leaves).compile()


def _loaded(device: Any, parts: tuple) -> jax.stages.Compiled:
    serialised, in_tree, out_tree = parts
    if b"lapack" in serialised:
        _link_lapack()
    return serialize_executable.deserialize_and_load(serialised, in_tree, out_tree, device.client, [device])


@cache
def _link_lapack() -> None:
    """JAX does so only as it lowers a factorisation. A stored program that called one before that would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))
