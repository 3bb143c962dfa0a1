"""The parts of format 1's default model. They exist only so that its files still open."""

from jnll.io.format1.bumps import BumpCurve, Quadric
from jnll.io.format1.kernel import Expansion, Kernel
from jnll.io.format1.shears import Shears
from jnll.io.format1.spread import KernelSpread, LinkDoubt
from jnll.io.format1.warp import Warp

__all__ = ["BumpCurve", "Expansion", "Kernel", "KernelSpread", "LinkDoubt", "Quadric", "Shears", "Warp"]
