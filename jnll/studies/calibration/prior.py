"""What is known of the inputs beforehand, as a map from the unit cube."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from jnll.data.arrays import listing
from jnll.data.space import Fixed, Space, even_points
from jnll.data.uncertain import EDGE, Uncertain
from jnll.errors import InputError
from jnll.expressions.limits import GivenLimits, parse_limits
from jnll.expressions.tree import Vocabulary
from jnll.model.model import Model
from jnll.numerics.tempering import moved
from jnll.studies.calibration.experiments import Experiment
from jnll.studies.domain import space_of
from jnll.studies.region import AWAY_FROM_FAILURES, Region
from jnll.studies.uncertainty.scatter import Scatter, input_columns, warn_of_strays


@dataclass(frozen=True)
class Prior:
    space: Space  # in which all inputs are held but those that are spread evenly
    stated: Scatter | None  # the distributions of others
    stated_columns: list[int]
    known_columns: list[int]
    known: np.ndarray  # (experiments, known columns)
    unit_settings: np.ndarray  # the same, in the unit cube
    region: Region  # of any constraints

    @classmethod
    def of(
        cls,
        model: Model,
        experiments: Sequence[Experiment],
        fixed: Fixed,
        given: Uncertain | None,
        subject_to: GivenLimits,
    ) -> Self:
        whole, names = space_of(model), list(experiments[0].settings)
        known_columns = input_columns(model, names)
        points = np.array([whole.fixing(model.names, one.settings).lower for one in experiments])
        space = space_of(model, fixed).fixing(model.names, experiments[0].settings)
        space = space.replace(logged=space.logged & ~space.ties.any(axis=0))  # ties stay linear in the unit cube
        stated, columns = None, []
        if given is not None:
            if not isinstance(given, Uncertain):
                raise InputError(f"prior must be a jnll.Uncertain, not {type(given).__name__}.")
            columns = input_columns(model, given.names)
            if tied := [model.names[j] for j in columns if space.ties[:, j].any()]:
                raise InputError(f"{listing(tied)} is tied to other inputs, so it takes no prior of its own.")
            rest = np.isin(range(len(model.names)), columns, invert=True)
            stated = Scatter.of(
                model.replace(space=whole.replace(upper=np.where(rest, whole.lower, whole.upper))), given
            )
            warn_of_strays(model, stated)
            columns = [j for j in columns if space.free[j]]
            space = space.replace(upper=np.where(rest, space.upper, space.lower))
        if not (space.free.any() or (stated and set(stated.columns) & set(columns))):
            raise InputError("Every input is fixed, so there is nothing to calibrate.")
        region = Region.of(model, limits=parse_limits(subject_to, Vocabulary.of(model.samples)))
        region = region.keeping(lambda limit: limit.text != AWAY_FROM_FAILURES)
        if region.is_equality.any():
            raise InputError("No draw can meet an equality exactly. Give it a tolerance, or fix an input.")
        known, unit_settings = points[:, known_columns], whole.unit(points)[:, known_columns]
        return cls(space, stated, columns, known_columns, known, unit_settings, region)

    def excess(self, x: np.ndarray) -> np.ndarray:
        """`(rows,)` by how much the points `(rows, experiments, n)` break the constraints."""
        if not self.region.limits:
            return np.zeros(len(x))
        return self.region.excess(x.reshape(-1, x.shape[-1])).reshape(x.shape[:2]).sum(axis=1)

    @property
    def dimension(self) -> int:
        return int(self.space.free.sum()) + (len(self.stated.columns) if self.stated else 0)

    def split(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points `(rows, experiments, n)` that the cube's first dimensions stand for, and its other dimensions."""
        space = self.space
        even, stated, further = np.hsplit(cube, [space.free.sum(), self.dimension])
        x = np.array(space.rounded(space.relaxed(self._unit(even))))
        if self.stated:
            x[:, self.stated_columns] = self.stated(ndtri(stated.clip(EDGE, 1 - EDGE)))[:, self.stated_columns]
        x = np.repeat(x[:, None], len(self.known), axis=1)
        x[..., self.known_columns] = self.known
        return space.filled(x), further

    def _unit(self, even: np.ndarray) -> np.ndarray:
        """Points of the space's own unit cube, from the coordinates of the inputs that are spread evenly."""
        return even @ np.eye(len(self.space.free))[self.space.free]

    def particles(
        self,
        count: int,
        more: int,
        rng: np.random.Generator,
        moves: int = 300,  # that spread the particles evenly along ties
    ) -> np.ndarray:
        """Points of the cube, with so many more dimensions. They keep the ties."""
        space, even = self.space, int(self.space.free.sum())
        cube = even_points(count, self.dimension + more, int(rng.integers(2**31)))
        if not len(space.ties):
            return cube
        unit = self._unit(cube[:, :even])
        tied = space.unit(space.onto_ties(np.asarray(space.relaxed(unit))))
        tied = (tied + tied.mean(axis=0)) / 2  # off the faces, where projecting has piled them up
        cube[:, :even] = np.where(space.ties.any(axis=0), tied, unit)[:, space.free]
        for _ in range(moves):
            cube = moved(rng, lambda cube: np.zeros(len(cube)), cube, np.zeros(len(cube)), power=1.0)[0]
        return cube
