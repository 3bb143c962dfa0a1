"""The parts of JointNLL. docs/method.md explains how they fit together.

They run in float64. Derivatives come from JAX, and the large factorisations from LAPACK, so that their
changing sizes cause no compilation.
"""
