"""What one attempt at a fit assumes."""

from typing import NamedTuple

from jnll.numerics.arrays import Array, Flag, Scalar


class Settings(NamedTuple):
    """They change no shape, so all attempts share one compiled program."""

    has_value: Array  # (rows,) of the table
    has_gradient: Array  # (rows,)
    sides: Array  # (rows,) True for a run in a second regime
    seeks_outliers: Flag
    uses_gradients: Flag = True
    known_gradient_noise: Scalar = 0.0  # what an earlier attempt found, for one that does without them
    is_plain: Flag = False  # with no warps
    is_censored: Flag = False  # the process does not see the runs on a floor or a ceiling
    noise_varies: Flag = False
