"""A candidate for an output with places: its principal components in some basis, with a model of their scores.

One kriging, whose kernel they share, takes all the scores. The default fit of a number then takes over those that err
most, for as long as the held-out runs show that it gains.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from jnll.data.samples import Samples, changed
from jnll.fitting.places.bases import Basis
from jnll.fitting.places.data import MOST_KRIGED, PlacesData
from jnll.gp.kriging import Conditioned
from jnll.model.memory import Memory
from jnll.model.model import Model
from jnll.model.predictor import Predictor
from jnll.numerics.arrays import Array
from jnll.numerics.loops import Loops
from jnll.numerics.precision import Precise

ROUNDING = 1e-13  # a component this much smaller than the first is nothing else
LEAST_SHARE = 0.015  # of the squared error that a component must have, for a fit of its own to be tried
SAME_DIRECTION = 0.9  # the cosine from which a component counts as one that an earlier model had

NumberFit = Callable[[Samples, Memory | None], Model]  # the default fit, which may carry on from a memory


class Components(NamedTuple):
    """Arrays of scores are `(rows, components)`."""

    basis: Basis  # with a direction for each component
    scores: np.ndarray
    held_out_scores: np.ndarray
    kriging: Conditioned  # of all scores
    own_fits: dict[int, Model]  # by the index of each component that has one
    is_finest: Array  # (rows,) the runs whose errors count

    @classmethod
    def of(cls, kind: type[Basis], data: PlacesData, filled: np.ndarray, loops: Loops) -> Self | None:
        """With every score kriged; or None, if that kind of basis does not suit. `filled` is `data.y` without gaps."""
        coded = kind.coded(filled, data.s, float(data.chart.scaling.standard(np.zeros(()))))
        if coded is None:
            return None
        basis, codes = coded[0], coded[1] - coded[0].centre
        _, sizes, directions = np.linalg.svd(codes[data.kriged_rows], full_matrices=False)
        directions = directions[sizes > ROUNDING * sizes[0]][:MOST_KRIGED]
        scores = codes @ directions.T
        kriging, held_out, _ = data.kriged(scores, loops)
        if data.s is None:
            # Any rotation of the components is kriged alike. This one gathers the errors into a few of them.
            turn = np.linalg.svd((held_out - scores)[data.kriged_rows], full_matrices=False)[2].T
            directions, scores, held_out = turn.T @ directions, scores @ turn, held_out @ turn
            kriging = kriging.replace(weights=kriging.weights @ turn)
        return cls(basis.replace(directions=directions), scores, held_out, kriging, {}, data.folds.is_finest)

    @property
    def errors(self) -> np.ndarray:
        """`(components,)` the mean square of each one's held-out residuals."""
        return np.mean((self.held_out_scores - self.scores)[self.is_finest] ** 2, axis=0)

    def held_out(self, s: np.ndarray | None) -> np.ndarray:
        """`(rows, m)` each run's prediction by the others."""
        codes = self.basis.centre + self.held_out_scores @ self.basis.directions
        return np.array([self.basis.decoded(code, s) for code in codes])

    def refined(
        self, data: PlacesData, filled: np.ndarray, fit: NumberFit, most: int, earlier: dict, loops: Loops
    ) -> Self:
        """With up to so many components fitted alone, the worst first, and the kriging tuned anew to the rest.

        It stops after two fits in a row have gained nothing. `earlier` is the `memory` of a model of most of the runs.
        """
        held_out, errors, fits, failures = self.held_out_scores.copy(), self.errors, {}, 0
        for k in np.argsort(-errors)[:most].tolist():
            if loops.stopped or failures == 2 or errors[k] < LEAST_SHARE * errors.sum():
                break
            sign, memory = _recalled(self.basis.directions[k], earlier)
            model = fit(self._score_runs(data, filled, k, sign), memory)
            found, own = model.diagnostics, held_out[:, k].copy()
            if found.held_out is not None:
                own[found.held_out_rows] = sign * found.held_out[:, 1]
            error = np.mean((own - self.scores[:, k])[self.is_finest] ** 2)
            failures = 0 if error < errors[k] else failures + 1
            if error < errors[k]:
                fits[k], held_out[:, k], errors[k] = (sign, model), own, error

        signs = np.ones(len(errors))
        signs[list(fits)] = [sign for sign, _ in fits.values()]
        refined = self._replace(
            basis=self.basis.replace(directions=signs[:, None] * self.basis.directions),
            scores=signs * self.scores,
            held_out_scores=signs * held_out,
            own_fits={k: model for k, (_, model) in fits.items()},
        )
        return refined._retuned(data, loops) if 0 < len(fits) < len(errors) else refined

    def parts(self) -> tuple[Basis, list[Predictor]]:
        """The basis with its kriging, and the predictors of its first scores."""
        rest = self._kriged_indices
        directions = self.basis.directions[[*self.own_fits, *rest]]
        kriging = Precise.of(self.kriging.replace(weights=self.kriging.weights[:, rest])) if rest else None
        predictors = [fit.predictor for fit in self.own_fits.values()]
        return self.basis.replace(directions=directions, kriging=kriging), predictors

    @property
    def loadings(self) -> np.ndarray:
        """`(components, rows)` the directions of `parts`, as weighted sums of the runs' centred codes."""
        return np.linalg.pinv(self.scores[:, [*self.own_fits, *self._kriged_indices]], rcond=1e-10)

    @property
    def memory(self) -> dict[str, tuple[Array, Memory | None]]:
        """For each component with a fit of its own: its direction, and where that fit's chains ended."""
        return {str(k): (self.basis.directions[k], fit.diagnostics.memory) for k, fit in self.own_fits.items()}

    @property
    def _kriged_indices(self) -> list[int]:
        return [k for k in range(self.scores.shape[1]) if k not in self.own_fits]

    def _retuned(self, data: PlacesData, loops: Loops) -> Self:
        """With a kernel for only the components that are still kriged, if that predicts them better."""
        is_kriged = np.isin(np.arange(self.scores.shape[1]), self._kriged_indices)
        kriging, held_out, _ = data.kriged(self.scores * is_kriged, loops)
        retuned = self._replace(kriging=kriging, held_out_scores=np.where(is_kriged, held_out, self.held_out_scores))
        return min(self, retuned, key=lambda one: one.errors.sum())

    def _score_runs(self, data: PlacesData, filled: np.ndarray, k: int, sign: float) -> Samples:
        """The runs of one component's score, with its gradients and stated noise where the basis can give them."""
        slopes, grad, noise = self.basis.slopes(filled), None, None
        if slopes is not None:
            by_value = sign * slopes * self.basis.directions[k]
            noise = None if data.noise is None else np.sqrt(np.sum(by_value**2 * data.noise, axis=1))
            grad = None if data.grad is None else _projected(data.grad, by_value, self.basis.directions[k])
        return changed(data.samples, y=sign * self.scores[:, k], grad=grad, noise=noise, target="score", curves=())


def _projected(grad: np.ndarray, by_value: np.ndarray, direction: Array) -> np.ndarray | None:
    """A score's gradients `(rows, n)`, from those of the values and its derivatives `(rows, m)` by them.

    A gradient counts as known if the places that lack theirs have next to no part in the direction.
    """
    lacking = np.einsum("rmn,m->rn", np.isnan(grad), direction**2)
    projected = np.where(lacking < LEAST_SHARE**2, np.einsum("rmn,rm->rn", np.nan_to_num(grad), by_value), np.nan)
    return None if np.isnan(projected).all() else projected


def _recalled(direction: Array, earlier: dict) -> tuple[float, Memory | None]:
    """The memory of an earlier component with nearly this direction or its opposite, and the sign between the two."""
    for other, memory in earlier.values():
        if other.shape == direction.shape and abs(other @ direction) > SAME_DIRECTION:
            return np.sign(other @ direction), memory
    return 1.0, None
