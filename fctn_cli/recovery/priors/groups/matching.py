"""Groups of similar patches, found in the same picture and along the optical flow in the frames around it."""

import math
from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.parallel import each
from fctn_cli.recovery.priors.groups.loops import nearest_patches
from fctn_cli.recovery.priors.motion.flow import as_bytes, flow, has_flow

COMPARED_SHARE = 0.3  # of the channels: the leading ones, by which patches are compared
PIECE_GROUPS = 512  # about as many make one piece of work for a thread
FLOW_STEP = 4  # the flow is kept at every so many pixels
SHIFTS = (0.7549, 0.5698)  # multiples of these fractions spread evenly over the unit square (the R₂ sequence)


@dataclass(frozen=True)
class Search:
    """What is looked for, and how widely."""

    side: int  # of a patch, and even: smaller ones find closer matches, and larger ones hold more samples
    members: int  # of a group
    frames: int  # that are searched, with the reference's own in the middle
    candidates: int  # about as many patches are compared with a reference, in all those frames together


@dataclass(frozen=True)
class Piece:
    """Some groups, and the `box` of frames, rows and columns that holds them.

    `corners` is groups × members: each patch's flat position in that box of a frames × channels × rows × columns array.
    """

    box: Region
    corners: Array

    def offsets(self, channels: int, side: int) -> Array:
        """The flat positions of a patch's entries, from its corner: channels × rows × columns."""
        height, width = (part.stop - part.start for part in self.box[2:])
        channel, row, column = np.ogrid[:channels, :side, :side]
        return ((channel * height + row) * width + column).ravel()


@dataclass(frozen=True)
class Groups:
    """`cover` counts the patches that each pixel is in: frames × 1 × rows × columns. It is at least 1."""

    pieces: list[Piece]
    cover: Array
    search: Search


class Matcher:
    """Finds groups in a clip of frames × channels × rows × columns, whose flow it measures once, from `clip`."""

    def __init__(self, clip: Array, search: Search) -> None:
        self.shape, self.search, self._side = clip.shape, search, search.side
        self._flows = _flows(clip[:, 0]) if len(clip) > 1 and has_flow(clip.shape) else None
        self._frames = min(search.frames, len(clip))
        reach = round((math.sqrt(search.candidates / self._frames) - 1) / 2)
        self._window = np.minimum(2 * reach + self._side, clip.shape[2:])

    def match(self, clip: Array, turn: int) -> Groups:
        """The references tile each picture. Each `turn` and frame shifts that tiling, so no seam stays in place."""
        guide = np.ascontiguousarray(clip[:, : math.ceil(COMPARED_SHARE * clip.shape[1])])
        length, _, height, width = self.shape
        run = min(length, 8)
        side = self._side * round(math.sqrt(PIECE_GROUPS / run))
        blocks = product(
            _cuts(length, run), _cuts(height, min(side, max(height // 2, 4 * self._side))), _cuts(width, side)
        )
        pieces, corners = [], np.zeros((length, 1, height, width), np.float32)
        for piece, counts in each(lambda block: self._piece(guide, self._references(block, turn)), blocks):
            pieces.append(piece)
            corners[piece.box] += counts
        for axis in (2, 3):
            corners = reduce(np.add, (np.roll(corners, step, axis) for step in range(self._side)))
        return Groups(pieces, corners, self.search)

    def _references(self, block: tuple[range, ...], turn: int) -> Array:
        """The frame, row and column of each reference that belongs to `block`."""
        frames, side, lines = np.array(block[0])[:, None], self._side, []
        for part, shift, length in zip(block[1:], SHIFTS, self.shape[2:], strict=True):
            at, first = np.array(part), (side * ((turn + frames) * shift % 1)).astype(int)
            lines.append((at == 0) | (at == length - side) | (at % side == first) & (at < length - side))
        return np.argwhere(lines[0][:, :, None] & lines[1][:, None]) + [part.start for part in block]

    def _piece(self, guide: Array, references: Array) -> tuple[Piece, Array]:
        """The groups of `references`, and how many patches have their corner at each pixel of the box."""
        members = np.empty((len(references), self.search.members, 3), np.int64)
        nearest_patches(guide, references, self._windows(references), np.array([*self._window, self._side]), members)
        places = np.moveaxis(members, 2, 0).copy()
        first = places.min((1, 2))
        length, height, width = places.max((1, 2)) + np.array([1, self._side, self._side]) - first
        frame, row, column = places - first[:, None, None]
        pixel, channels = row * width + column, self.shape[1]
        counts = np.bincount((frame * height * width + pixel).ravel(), minlength=length * height * width)
        frames, rows, columns = (slice(at, at + size) for at, size in zip(first, (length, height, width), strict=True))
        corners = (frame * channels * height * width + pixel).astype(np.int32)
        return Piece((frames, slice(None), rows, columns), corners), counts.reshape(length, 1, height, width)

    def _windows(self, references: Array) -> Array:
        """The corner of each reference's search window in each frame: references × frames × 3, the nearest first."""
        count, own, last = len(references), references[:, 0], np.array(self.shape[2:]) - 1
        first = np.clip(own - self._frames // 2, 0, self.shape[0] - self._frames)
        frames = first[:, None] + np.arange(self._frames)
        centres = np.repeat(references[:, None, 1:] + self._side / 2, self._frames, 1)
        for direction, flows in zip((1, -1), self._flows or (), strict=False):
            for place in range(self._frames)[::direction][1:]:
                on = np.flatnonzero(direction * (frames[:, place] - own) > 0)
                before = centres[on, place - direction]
                row, column = (before.clip(0, last) // FLOW_STEP).astype(int).T
                centres[on, place] = before + flows[frames[on, place] - (direction > 0), :, row, column]
        corners = np.rint(centres - self._window / 2).astype(np.int64).clip(0, last + 1 - self._window)
        windows = np.concatenate([frames[..., None], corners], 2)
        return windows[np.arange(count)[:, None], np.argsort(abs(frames - own[:, None]), kind="stable")]


def _cuts(length: int, size: int) -> list[range]:
    count = max(round(length / size), 1)
    return [range(length * k // count, length * (k + 1) // count) for k in range(count)]


def _flows(grey: Array) -> tuple[Array, Array]:
    """For each pair of consecutive frames, the flow from the first to the second, and the flow back."""
    pictures = as_bytes(grey)

    def between(pair: tuple[int, int]) -> Array:
        return flow(pictures[pair[0]], pictures[pair[1]], fine=False)[:, ::FLOW_STEP, ::FLOW_STEP].copy()

    pairs = [(frame, frame + 1) for frame in range(len(grey) - 1)]
    return np.stack([*each(between, pairs)]), np.stack([*each(between, [pair[::-1] for pair in pairs])])
