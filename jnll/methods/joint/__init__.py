"""The parts of JointNLL. docs/method.md explains how they fit together.

They run in float64. Derivatives come from JAX, and the large factorisations from LAPACK, so that their
changing sizes cause no compilation.
"""

from functools import partial

import jax

# These functions run some hundred times a fit, so compiling them well would cost more than it saves.
quick_jit = partial(
    jax.jit, compiler_options={"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
)
