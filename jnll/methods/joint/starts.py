"""Where the members start, and their priors."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jnll.methods.active_subspace import principal_directions
from jnll.methods.joint.architecture import flatten, in_groups, shapes
from jnll.methods.joint.member import Member
from jnll.methods.joint.observations import Observations
from jnll.model.maps.scaling import Scaling
from jnll.numerics.gauss_newton import Prior

# Prior standard deviations at the start. The evidence then sets those of the learned groups.
LEARNED = {"bend": 0.3, "ripple": 0.3, "mix": 0.05, "gains": 0.3, "c": 0.3, "q": 0.1, "bumps": 0.3, "waves": 1.0}
FIXED = {"matrices": 0.5, "biases": 0.5, "offset": 3.0, "trend": (3.0, 3.0, 0.9)}
HIGHEST_BEND = 1.2
SHALLOW = {"plain": (), "warped": ("bend", "ripple"), "wavy": ("bend", "waves")}  # free beside the quadric


class Scales(NamedTuple):
    """A guess at how log-like the inputs and the output are."""

    bend: np.ndarray
    k: float


def scale_guesses(scaling: Scaling, y: np.ndarray) -> tuple[Scales, Scales]:
    """Everything straight; and the logarithm of whatever keeps one sign, as suits a power law."""
    low, high = scaling.origin, scaling.origin + scaling.width
    signed = (np.sign(low) * np.sign(high) > 0) & (scaling.floor == 0)
    bend = np.clip(np.log(np.where(signed, high, 1) / np.where(signed, low, 1)) / 2, -HIGHEST_BEND, HIGHEST_BEND)
    zero = -scaling.mean / scaling.deviation
    k = -1 / zero if not y.min() + 1e-6 < zero < y.max() - 1e-6 else 0.0
    return Scales(0 * bend, 0.0), Scales(bend.astype(np.float32).astype(float), float(np.float32(k)))


def shallow_start(data: Observations, scales: Scales, kind: str) -> Member:
    """A sum of one term per input under a fixed link, of a kind in `SHALLOW`. The kernel term does the rest."""
    return _sum_of_terms(data, scales, np.eye(data.x.shape[1]), SHALLOW[kind])


def turned_start(data: Observations, grad: np.ndarray, scales: Scales) -> Member:
    """A sum of one wavy term per direction. The directions start at the principal ones of gradients `(rows, n)`."""
    directions = principal_directions(_on_bent_inputs(data.x, grad, scales)[1])[1]
    return _sum_of_terms(data, scales, directions, ("mix", *SHALLOW["wavy"]))


def deep_start(data: Observations, grad: np.ndarray, kind: str, scales: Scales, rng: np.random.Generator) -> Member:
    """The whole map, started on a "plane", a "quadric" or the "axes", to match gradients `(rows, n)`."""
    n, y = data.x.shape[1], data.seen[:, 0]
    w, grad = _on_bent_inputs(data.x, grad, scales)
    normals = grad / np.maximum(np.linalg.norm(grad, axis=1, keepdims=True), 1e-300)
    rotation, c, q = {"plane": _plane, "quadric": _quadric, "axes": _axes}[kind](w, normals)

    z = w @ rotation.T
    s = z @ c + 0.5 * z**2 @ q
    scale = (1 if (s - s.mean()) @ y >= 0 else -1) / max(s.std(), 1e-3)
    u = np.log(np.maximum(1 + scales.k * y, 1e-4)) / scales.k if scales.k else y
    layout = shapes(n)
    groups = {
        "bend": scales.bend,
        "matrices": rng.normal(0, 0.3 / np.sqrt((n + 1) // 2), layout["matrices"]),
        "biases": rng.normal(0, 0.5, layout["biases"]),
        "c": scale * c,
        "q": scale * q,
        "offset": -scale * s.mean(),
        "trend": (u.mean(), u.std(), scales.k),
    }
    return _member(data, groups, rotation, set(layout) - {"waves"}, head_scale=abs(scale))


def _on_bent_inputs(x: np.ndarray, grad: np.ndarray, scales: Scales) -> tuple[np.ndarray, np.ndarray]:
    rate = np.where(abs(scales.bend) < 1e-5, 1e-5, scales.bend)
    argument = np.cosh(rate) + (2 * x - 1) * np.sinh(rate)
    return np.log(argument) / rate, grad * argument * rate / np.sinh(rate)


def _sum_of_terms(data: Observations, scales: Scales, rotation: np.ndarray, free: tuple[str, ...]) -> Member:
    groups = {"bend": scales.bend, "trend": (0, 1, scales.k)}
    return _member(data, groups, rotation, ("c", "q", "offset", *free), head_scale=2.0)


def _member(
    data: Observations, groups: dict[str, Any], rotation: np.ndarray, free: Iterable[str], head_scale: float
) -> Member:
    n = len(rotation)
    theta = flatten(groups | {"mix": np.eye(n)}, shapes(n)).astype(float)
    chosen = np.flatnonzero(in_groups(free, n))
    derivatives = data.seen[:, 1:][data.known[:, 1:]]
    size = np.sqrt(np.mean(derivatives**2)) if derivatives.any() else 1.0
    return Member(theta, rotation, chosen, _prior(theta, n, head_scale)[chosen], 0.3 * np.r_[1, np.full(n, size)])


def _prior(theta: np.ndarray, n: int, head_scale: float) -> Prior:
    """Each coordinate's waves are a group of their own. Most are not needed, so they may fade far and fast."""
    layout, wave = shapes(n), in_groups(["waves"], n)
    variance = flatten(LEARNED | FIXED | {name: LEARNED[name] * head_scale for name in ("c", "q")}, layout) ** 2
    numbers = {name: 1 + i for i, name in enumerate(LEARNED)} | {"waves": 1 + len(LEARNED) + np.arange(n)[:, None]}
    return Prior(
        theta, 1 / variance, flatten(numbers, layout), np.where(wave, 1e-9, variance / 20), np.where(wave, 10, 2)
    )


def _plane(w: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The active subspace, with the leading directions dealt to both halves of the Verlet layers."""
    n = w.shape[1]
    return principal_directions(normals)[1][np.r_[0:n:2, 1:n:2]], np.eye(n)[0], np.zeros(n)


def _axes(w: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n = w.shape[1]
    return np.eye(n), principal_directions(normals)[1][0], np.zeros(n)


def _quadric(w: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The quadric whose normals line up best with these.

    Where the link turns back, the gradients flip. So they are also tried all facing one way, if that is far better.
    """
    facing = np.where(normals @ principal_directions(normals)[1][0] < 0, -1, 1)[:, None]
    plain, flipped = _aligned_quadric(w, normals), _aligned_quadric(w, facing * normals)
    slope, hessian, _ = flipped if flipped[2] < 0.25 * plain[2] else plain
    curvatures, axes = np.linalg.eigh(hessian)
    order = np.argsort(-abs(axes.T @ slope))
    return axes.T[order], axes.T[order] @ slope, curvatures[order]


def _aligned_quadric(w: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Its slope at the centre, its Hessian and its misalignment, by alternating least squares."""
    design, lengths = np.column_stack([np.ones(len(w)), w]), np.ones(len(w))
    projector = np.linalg.solve(design.T @ design + 1e-6 * np.eye(design.shape[1]), design.T)
    for _ in range(20):
        affine = projector @ (normals * lengths[:, None])
        hessian = (affine[1:] + affine[1:].T) / 2
        fitted = affine[0] + w @ hessian
        along = np.sum(fitted * normals, axis=1)
        lengths = abs(along) + 1e-12
        lengths /= lengths.mean()
    return affine[0], hessian, float(1 - along @ along / (np.sum(fitted**2) + 1e-300))
