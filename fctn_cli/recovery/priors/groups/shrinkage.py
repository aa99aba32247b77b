"""The low-rank step on groups: each group's randomized core is shrunk, and overlapping patches are averaged.

A group is a matrix X with one patch in each row. Its core is QX, where the few orthonormal rows of Q span the constant
and the leading singular vectors of the centred X. They come from a Gaussian sketch and power steps, as in the paper's
Algorithm 1 (Halko et al., 2011). The core's rows are close to orthogonal, so their lengths stand for singular values.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.parallel import each
from fctn_cli.recovery.priors.groups.loops import gather, orthonormalise, scatter
from fctn_cli.recovery.priors.groups.matching import Groups, Piece
from fctn_cli.tensor.penalties import Penalty
from fctn_cli.tensor.transforms import dct_matrix

POWER_STEPS = 2  # one loses 0.15 dB, and more gain nothing
RIDGE = 1e-5  # of a Gram matrix's trace; it keeps the power steps from losing rank in float32
SINGULAR = 0.52  # the threshold on singular values, as a share of the largest that noise of the given level has
SOFTNESS = 0.3  # the penalty's scale, as a share of that threshold
BATCH_ENTRIES = 200_000  # of the groups that are shrunk together: as many as stay in cache


class Batch(NamedTuple):
    """Groups × members × entries, less each group's mean patch; and those means."""

    patches: Array
    means: Array


class GroupShrinker:
    """Shrinks the `groups` of a clip, through cores of `rank` rows."""

    def __init__(self, groups: Groups, rank: int, rng: np.random.Generator) -> None:
        self.groups, self._sketch = groups, rng.standard_normal((rank, groups.search.members), np.float32)
        self._dct = np.kron(*[dct_matrix(groups.search.side)] * 2)
        self._inverse_dct = self._dct.T.copy()

    def shrink(self, penalty: Penalty, clip: Array, level: float) -> Array:
        """Remove from each group what looks like noise with the standard deviation `level`.

        The `penalty` acts on the singular values of each channel's part of the core. The mean patch is kept.
        """

        def change(batch: Batch) -> Array:
            basis = self.basis(batch)
            core = _core(basis, batch).reshape(*basis.shape[:2], -1, len(self._dct))
            gains = singular_gains(np.sqrt(np.vecdot(core, core)), (basis.shape[2], len(self._dct)), penalty, level)
            gains[:, 0] = 1
            core *= gains[..., None]
            return np.matmul(basis.mT, core.reshape(*basis.shape[:2], -1), out=batch.patches)

        return average_groups(change, self.groups, clip)

    def filter(self, clip: Array, pilot: Array, noise: float) -> Array:
        """A Wiener filter for noise of that variance, with the basis and the powers of `pilot` (Dabov et al., 2007).

        It acts on the cosine coefficients of the core's rows, which are patches.
        """

        def change(noisy: Batch, clean: Batch) -> Array:
            basis = self.basis(clean)
            known, cosines = (
                _core(basis, each).reshape(-1, len(self._dct)) @ self._inverse_dct for each in (clean, noisy)
            )
            cosines *= known**2 / (known**2 + noise)
            return np.matmul(basis.mT, (cosines @ self._dct).reshape(*basis.shape[:2], -1), out=noisy.patches)

        return average_groups(change, self.groups, clip, pilot)

    def basis(self, batch: Batch) -> Array:
        """Orthonormal rows: the constant, and then about the leading left singular vectors."""
        gram = batch.patches @ batch.patches.mT
        diagonal = np.einsum("gii->gi", gram)
        diagonal += RIDGE * diagonal.sum(1, keepdims=True) + 1e-12
        basis = self._sketch
        for _ in range(POWER_STEPS):
            basis = basis @ gram
            basis[:, 0] = 1
            orthonormalise(basis)
        return basis


def average_groups(change: Callable[..., Array], groups: Groups, *clips: Array) -> Array:
    """Give `change` a batch of the same groups from each clip, and average the patches that it returns."""
    members = groups.search.members

    def add_up(piece: Piece) -> Array:
        boxes = [np.ascontiguousarray(clip[piece.box]) for clip in clips]
        offsets, total = piece.offsets(clips[0].shape[1], groups.search.side), np.zeros_like(boxes[0])
        size = max(BATCH_ENTRIES // (members * len(offsets)), 1)
        patches = np.empty((len(clips), size, members, len(offsets)), np.float32)
        means = np.empty((len(clips), size, len(offsets)), np.float32)
        for first in range(0, len(piece.corners), size):
            corners = piece.corners[first : first + size]
            batches = [Batch(patches[k, : len(corners)], means[k, : len(corners)]) for k in range(len(clips))]
            for box, batch in zip(boxes, batches, strict=True):
                gather(box.ravel(), corners, offsets, *batch)
            scatter(total.ravel(), corners, offsets, change(*batches))
        return total

    result = np.zeros_like(clips[0])
    for piece, total in zip(groups.pieces, each(add_up, groups.pieces), strict=True):
        result[piece.box] += total
    result /= groups.cover
    return result


def singular_gains(values: Array, sides: tuple[int, ...], penalty: Penalty, level: float) -> Array:
    """The factors by which the penalty's prox shrinks the singular `values` of matrices with those two `sides`."""
    threshold = SINGULAR * level * sum(map(math.sqrt, sides))
    return penalty.prox(values, _unit_weight(penalty) * threshold, SOFTNESS * threshold) / (values + 1e-30)


def _core(basis: Array, batch: Batch) -> Array:
    core = basis @ batch.patches
    core[:, 0] = batch.means * math.sqrt(basis.shape[2])
    return core


@cache
def _unit_weight(penalty: Penalty) -> float:
    """The least weight at which the penalty's prox takes 1 to 0, so that all penalties share one threshold."""
    weights = np.geomspace(0.1, 30, 400)
    return float(weights[np.argmax(penalty.prox(np.ones_like(weights), weights, SOFTNESS) == 0)])
