"""The seven penalties Φ, each with its exact proximal map.

Each is concave on [0, ∞) with Φ(0) = 0, and is written in units of its `scale`: the size
beyond which a value counts as signal, and is shrunk less or not at all.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fctn_cli.arrays import Array

Q = 0.5  # the exponent of ℓq and capped-ℓq; this one has a closed-form prox
SCAD_A = 3.7  # Fan and Li's ratio of SCAD's two knees
MCP_GAMMA = 3.0  # Zhang's concavity; firm is the same curve with its knee at 1


@dataclass(frozen=True)
class Penalty:
    """`value(x)` is Φ at scale 1. `candidates(v, weight)` holds every possible positive minimiser of the prox."""

    value: Callable[[Array], Array]
    candidates: Callable[[Array, Array], list[Array]]

    def prox(self, values: Array, weight: float | Array, scale: float = 1.0) -> Array:
        """Return the x that minimises weight·scale·Φ(|x| / scale) + ½(x − v)², for each v in `values`."""
        size, strength = np.abs(values) / scale, np.asarray(weight / scale, values.dtype)
        best, least = np.zeros_like(size), size * size / 2
        for candidate in self.candidates(size, strength):
            cost = strength * self.value(candidate) + (candidate - size) ** 2 / 2
            best, least = np.where(cost < least, candidate, best), np.minimum(cost, least)
        return np.copysign(best * scale, values)


def _ratio(top: Array, bottom: Array) -> Array:
    """A quadratic piece's stationary point. A concave piece has its minimum at an end, which is tried anyway."""
    return top / np.where(bottom > 1e-9, bottom, 1)


def _log_root(size: Array, weight: Array) -> Array:
    root = np.sqrt(np.maximum((size + 1) ** 2 - 4 * weight, 0))
    # The two forms are equal; each avoids the other's cancellation.
    return np.maximum(np.where(size > 1, (size - 1 + root) / 2, _ratio(2 * (size - weight), 1 - size + root)), 0)


def _half_root(size: Array, weight: Array) -> Array:
    """The largest root of x − v + weight / (2√x), a cubic in √x."""
    cosine = np.minimum(weight / 4, (size / 3) ** 1.5) / np.maximum((size / 3) ** 1.5, 1e-30)
    return 2 / 3 * size * (1 + np.cos(2 / 3 * (np.pi - np.arccos(cosine))))


def _minimax(knee: float) -> Penalty:
    return Penalty(
        lambda x: np.minimum(x, knee) - np.minimum(x, knee) ** 2 / (2 * knee),
        lambda v, w: [np.clip(_ratio(v - w, 1 - w / knee), 0, knee), np.maximum(v, knee)],
    )


def _scad(x: Array) -> Array:
    bend = np.clip(x, 1, SCAD_A) - 1
    return np.minimum(x, SCAD_A) - bend**2 / (2 * (SCAD_A - 1))


def _scad_candidates(size: Array, weight: Array) -> list[Array]:
    middle = _ratio((SCAD_A - 1) * size - SCAD_A * weight, SCAD_A - 1 - weight)
    return [np.clip(size - weight, 0, 1), np.clip(middle, 1, SCAD_A), np.maximum(size, SCAD_A)]


PENALTIES: dict[str, Penalty] = {
    "l1": Penalty(lambda x: x, lambda v, w: [np.maximum(v - w, 0)]),
    "firm": _minimax(1.0),
    "log": Penalty(np.log1p, lambda v, w: [_log_root(v, w)]),
    "lq": Penalty(lambda x: x**Q, lambda v, w: [_half_root(v, w)]),
    "capped-lq": Penalty(
        lambda x: np.minimum(x, 1) ** Q, lambda v, w: [np.minimum(_half_root(v, w), 1), np.maximum(v, 1)]
    ),
    "scad": Penalty(_scad, _scad_candidates),
    "mcp": _minimax(MCP_GAMMA),
}
