"""The compiler's settings for the default fit's programs. A first fit spends more time compiling them than in them."""

from collections.abc import Callable
from functools import cache
from importlib.metadata import version

import jax

OPTIMISATION_LEVEL = 2  # the third makes them no faster
HAS_OLDER_GENERATOR = version("jaxlib").startswith("0.10.")


@cache
def tuned(function: Callable, is_elementwise: bool) -> jax.stages.Wrapped:
    """JAX takes such settings only for an outermost `jit`, so the result must not be traced.

    XLA's older code generator takes half the time. Its code is slower only where elementwise work prevails.
    """
    options: dict[str, int | bool | str] = {
        "xla_backend_optimization_level": OPTIMISATION_LEVEL,
        "xla_disable_hlo_passes": "tree_reduction_rewriter",  # it splits each short sum into several programs
    }
    if HAS_OLDER_GENERATOR:
        options["xla_cpu_use_fusion_emitters"] = is_elementwise
    return jax.jit(function, compiler_options=options)
