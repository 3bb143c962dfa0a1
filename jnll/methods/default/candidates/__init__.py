"""The candidates, in the order in which they are tried after the warped process, which seeks outliers."""

from jnll.methods.default.candidates.angle import Angle
from jnll.methods.default.candidates.base import Candidates
from jnll.methods.default.candidates.learned_maps import AdditiveCoordinate, Networks
from jnll.methods.default.candidates.outliers import ClearedGradients, EveryRun, WithoutOutliers
from jnll.methods.default.candidates.process import Censored, NoisyRegimes, Plain, ValuesOnly, VaryingNoise
from jnll.methods.default.candidates.regimes import Reassigned, Regimes
from jnll.methods.default.candidates.rough import RoughKriging

CANDIDATES: Candidates = (
    WithoutOutliers,
    ClearedGradients,
    ValuesOnly,
    Censored,
    VaryingNoise,
    Regimes,
    Reassigned,
    Angle,
    EveryRun,
    NoisyRegimes,
    Plain,
    RoughKriging,
    AdditiveCoordinate,
    Networks,
)
