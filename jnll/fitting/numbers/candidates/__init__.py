"""The candidates beside the warped process, in the order of their fits, by their names in `diagnostics.weights`.

A quick check of the runs may skip a candidate that cannot win, but only the score makes one count.
`python -m benchmarks.ablation` shows what each of them gains.
"""

from jnll.fitting.numbers.candidates import angle, outliers, process, regimes, rivals
from jnll.fitting.numbers.candidates.base import Rival, Variant

VARIANTS: dict[str, Variant] = {
    "WithoutOutliers": outliers.without_outliers,
    "RejudgedGradients": outliers.rejudged_gradients,
    "ValuesOnly": process.values_only,
    "Censored": process.censored,
    "VaryingScale": process.varying_scale,
    "VaryingNoise": process.varying_noise,
    "Regimes": regimes.regimes,
    "Reassigned": regimes.reassigned,
    "Angle": angle.angle,
    "NoisyRegimes": process.noisy_regimes,
}
RIVALS: dict[str, Rival] = {
    "AdditiveCoordinate": rivals.additive_coordinate,
    "Networks": rivals.networks,
}
