"""The fit of a curve or a field: its candidates are fitted, bad runs are screened out, and the model is assembled."""

import jax
import numpy as np

from jnll.data.fields.places import Sites
from jnll.data.joining import on_axes
from jnll.data.samples import Samples
from jnll.data.space import Space
from jnll.data.wild import wild_values
from jnll.fitting.joint_nll import JointNLL
from jnll.fitting.places.assembly import assembled
from jnll.fitting.places.candidates import NETWORKS, Candidates, fitted_candidates, refined, trained_on
from jnll.fitting.places.components import NumberFit
from jnll.fitting.places.network import Start
from jnll.fitting.places.outliers import without_an_outlier
from jnll.fitting.places.predictor import PlacesPredictor
from jnll.model.diagnostics import BAD_RUN
from jnll.model.memory import Memory
from jnll.model.model import Model
from jnll.numerics.arrays import Array
from jnll.numerics.loops import Loops

OWN_FITS = {"quick": 2, "normal": 12, "thorough": 24}  # the most components that get the default fit of a number


def places_model(
    key: Array,
    samples: Samples,
    space: Space,
    method: JointNLL,
    loops: Loops,
    fit_number: NumberFit,
    earlier: Model | None,
) -> Model:
    """The model of distinct runs whose `y` is `(rows, m)`. It may carry on from an `earlier` model of most of them.

    If only outliers reach some of a curve's places, the model's axis ends short of those.
    """
    memory = earlier.diagnostics.memory if earlier else None
    has_networks = not (memory and NETWORKS in memory.losers)

    def candidates_of(is_good: np.ndarray, start: Start | None = None) -> Candidates:
        runs = samples[is_good] if is_good.all() else _without_unknown_ends(samples[is_good])
        return fitted_candidates(key, runs, space, method.effort, loops, has_networks, start)

    identities = np.column_stack([samples.x, np.nansum(samples.y, axis=1)])  # by which a memory knows its outliers
    was_outlier = np.any(np.all(identities[:, None] == (memory.outliers if memory else identities[:0]), axis=2), axis=1)
    is_wild = method.robust & np.asarray(wild_values(np.nanmax(abs(samples.y), axis=1)))
    is_good = ~(was_outlier | is_wild)
    candidates = candidates_of(is_good, _start_from(earlier))
    while method.robust and not loops.stopped:
        screened = without_an_outlier(samples, is_good, candidates, candidates_of, loops)
        if screened is None:
            break
        is_good, candidates = screened
    if np.any(~is_good & ~was_outlier & ~is_wild) and not loops.stopped:  # the networks have learned from those runs
        candidates = candidates_of(is_good)
    if earlier is None and method.effort != "quick" and not loops.stopped:
        candidates = trained_on(jax.random.split(key)[0], candidates, method.effort, loops)

    # Only a fit of its own uses a component's gradients, so with those even a quick fit has the normal number.
    most_fits = max(OWN_FITS[method.effort], 0 if samples.grad is None else OWN_FITS["normal"])
    candidates = refined(candidates, fit_number, most_fits, loops, memory)
    model = assembled(candidates, loops)
    losers = () if (model.diagnostics.weights or {}).get(NETWORKS) else (NETWORKS,)
    found = model.diagnostics.replace(
        verdicts=(BAD_RUN * ~is_good).astype(np.int8),
        held_out_rows=np.flatnonzero(is_good & space.is_finest(samples.x)),
        interrupted=loops.stopped,
        memory=Memory(candidates.memory, identities[~is_good], losers, memory.rows if memory else len(samples)),
    )
    return model.replace(samples=on_axes(samples, model.samples.curves), diagnostics=found)


def _start_from(earlier: Model | None) -> Start | None:
    """That model's networks, if it has any."""
    if earlier is None or earlier.diagnostics.memory is None or not isinstance(earlier.predictor, PlacesPredictor):
        return None
    members = earlier.predictor.candidates.networks
    return None if members is None else Start(members, *earlier.diagnostics.memory.chains[NETWORKS])


def _without_unknown_ends(runs: Samples) -> Samples:
    """With any curve's axis cut to what these runs reach, and without the places of a field that none of them has."""
    is_known = ~np.isnan(runs.y).all(axis=0)
    first, last = np.flatnonzero(is_known)[[0, -1]]
    if is_known.all() or not runs.curves:
        return runs
    (own,) = runs.curves
    kept = own.places[is_known] if isinstance(own, Sites) else own.places[first : last + 1]
    return on_axes(runs, [own._replace(places=kept)])  # type: ignore[arg-type]
