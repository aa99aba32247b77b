"""What a line should show, going by the lines beside it and by the pictures that are like its own."""

from dataclasses import dataclass

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.calibration.lines.profiles import WIDEST
from fctn_cli.recovery.calibration.lines.response import Surroundings
from fctn_cli.recovery.calibration.medians import middle

NEARBY = np.array([[-1], [1]]) * np.arange(1, 2 * WIDEST + 1)  # the distances at which neighbours are sought
PEERS, LAG = 3, 6  # the pictures that predict a picture's detail, chosen by their differences over this many entries
PEER_PIXELS = 4096  # about so many of each picture are compared


@dataclass(frozen=True)
class Suspects:
    """Lines, and for each the two nearest sound lines on either side."""

    picture: Array
    line: Array
    around: Array  # 4 × suspects, nearest in the middle; at an edge of the picture, the other side stands in

    @classmethod
    def between(cls, picture: Array, line: Array, sound: Array) -> "Suspects":
        """Those of the lines that are in no band broader than `WIDEST`. `sound` is lines × the shape of `NEARBY`."""
        nearest = np.argsort(~sound, kind="stable")[..., :2]
        near, has = line[:, None, None] + (1 + nearest) * NEARBY[:, :1], np.take_along_axis(sound, nearest, -1)
        near = np.where(has, near, near[..., :1])
        before, after = (np.where(has[:, side, :1], near[:, side], near[:, 1 - side]) for side in (0, 1))
        width = np.maximum(after[:, 0], line + 1) - np.minimum(before[:, 0], line - 1) - 1
        narrow = has[..., 1].any(1) & (width <= WIDEST)
        return cls(picture[narrow], line[narrow], np.c_[before[:, ::-1], after][narrow].T)

    @property
    def at_edge(self) -> Array:
        """Where a line has sound neighbours on one side only, and so cannot be told from an edge of the scene."""
        return np.asarray(self.around[1] == self.around[2])

    def surroundings(self, filled: Array, picture: Array) -> Surroundings:
        """Those of each line in `picture`, which need not be its own."""
        beside, (before, after) = filled[picture, self.around], self.around[1:3]
        share = np.where(after > before, (self.line - before) / np.maximum(after - before, 1), 0).astype(np.float32)
        steps, distances = np.diff(beside, axis=0), np.maximum(np.abs(np.diff(self.around, axis=0)), 1)
        bends = np.diff(steps / distances[..., None].astype(np.float32), axis=0)
        return Surroundings(beside[1] + share[:, None] * steps[1], bends, (beside[0] + beside[3]) / 2)


@dataclass(frozen=True)
class Peers:
    """For each picture, the others that are most like it, and its slopes on them: both are peers × pictures."""

    pictures: Array
    slopes: Array

    @classmethod
    def of(cls, filled: Array) -> "Peers":
        """Pictures are compared by differences along their lines, in which offsets play no part."""
        stride = 2 + filled[0].size // PEER_PIXELS
        one, other = (
            np.nan_to_num(some[..., LAG::2] - some[..., :-LAG:2]).reshape(len(filled), -1).clip(-1, 1)
            for some in (filled[:, :-1:stride], filled[:, 1::stride])
        )
        # Noise would flatten the slopes, and the scene's lines would then pass for each picture's own.
        # So each line is multiplied by the next, which shares its scene and not its noise.
        products = one @ other.T
        products, power = (products + products.T) / 2, np.vecdot(one, one) + 1e-12
        slopes = products / np.maximum(np.diag(products), power / 20)
        likeness = products**2 / power - np.diag(np.full(len(filled), np.inf))
        best = np.argsort(-likeness, 1, kind="stable")[:, : min(PEERS, len(filled) - 1)]
        return cls(best.T, np.take_along_axis(slopes, best, 1).T)

    def detail(self, suspects: Suspects, filled: Array) -> Array:
        """3 × suspects × entries: each line's excess over its interpolation, and its two bends, as its peers have them.

        A peer may be striped too, so the median is taken. Of two peers, that is what both show.
        """
        details = []
        for peer, slope in zip(self.pictures[:, suspects.picture], self.slopes[:, suspects.picture], strict=True):
            scene, bends, _ = suspects.surroundings(filled, peer)
            details.append(np.nan_to_num([filled[peer, suspects.line] - scene, *bends]) * slope[:, None])
        return middle(*[*details, np.zeros_like(details[0])][:3]) if len(details) > 1 else details[0]
