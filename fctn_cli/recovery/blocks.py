"""Cuts a large array into overlapping blocks that are restored one by one, and joins them again."""

import math
from collections.abc import Callable

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.cube import Cube
from fctn_cli.recovery.measurement.averaging import Averaging
from fctn_cli.recovery.measurement.instrument import Operator
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.priors.table import PRIORS
from fctn_cli.recovery.problem import Method
from fctn_cli.recovery.tiles import Tiling

# Peak working memory for each entry, measured at the worst sampling rate, with a tenth to spare.
PAPER_BYTES = 190
OUTLIER_BYTES = 55  # on top of the priors' own
TABLE_BYTES = 48  # for each pair of positions along the longest axis past rows and columns: its basis, and the like
# The default method gains nothing from larger blocks, and its transforms cost more for each entry.
MOST_ENTRIES, LONGEST_SIDE, USEFUL_SIDE = 1 << 23, 640, 96
OVERLAP = 16  # pixels: a block's estimate is poor only this near to its edge
WRAP_MARGIN = 32  # pixels at most: a wider one reaches across wider gaps, and is restored twice
SHORTEST_SIDE = 32  # below this, the other axes are cut instead
GUIDED_RATE = 0.3  # with denser samples a block learns well enough alone
OTHER_OVERLAP, SHORTEST_OTHER = 2, 8
# Bases and tables of pictures grow with the square of a block's other axes. This many days hold three years of seasons.
LONGEST_OTHER = 1200
OTHER_MARGIN = 1 / 32  # of a block's length along those axes, read beyond each end so that gaps there have two sides


def working_bytes(shape: tuple[int, ...], likelihood: Likelihood, method: Method) -> int:
    """An upper estimate of the memory that restoring one block takes."""
    default = max(row.bytes_per_entry for row in PRIORS) + OUTLIER_BYTES * bool(likelihood.outliers)
    return math.prod(shape) * (PAPER_BYTES if method.paper else default) + TABLE_BYTES * max(shape[2:], default=0) ** 2


def plan_blocks(
    shape: tuple[int, ...], likelihood: Likelihood, method: Method, budget: float, operator: Operator | None = None
) -> Tiling:
    """Blocks of an array, rows × columns × the rest, that need at most `budget` bytes, or else the smallest."""
    sides = list(shape)

    def too_large() -> bool:
        longest = max(sides[:2])
        slow = longest > LONGEST_SIDE or (math.prod(sides) > MOST_ENTRIES and longest > USEFUL_SIDE)
        return working_bytes(tuple(sides), likelihood, method) > budget or (slow and not method.paper)

    overlaps, counts = _overlaps(len(shape), operator), [1] * len(shape)

    def cut(axis: int) -> None:
        counts[axis] += 1
        sides[axis] = math.ceil((shape[axis] + (counts[axis] - 1) * overlaps[axis]) / counts[axis])

    for axis in range(2, len(shape)):
        while sides[axis] > max(LONGEST_OTHER, 2 * overlaps[axis]):
            cut(axis)
    while too_large():
        pictures = [axis for axis in (0, 1) if sides[axis] > max(SHORTEST_SIDE, 2 * overlaps[axis])]
        axes = pictures or [a for a in range(2, len(shape)) if sides[a] > max(SHORTEST_OTHER, 2 * overlaps[a])]
        if not axes:
            break
        cut(max(axes, key=sides.__getitem__))
    return blocks_of(shape, tuple(sides), operator)


def blocks_of(shape: tuple[int, ...], sides: tuple[int, ...], operator: Operator | None) -> Tiling:
    cells = operator.cells(shape) if isinstance(operator, Averaging) else None
    return Tiling(shape, sides, _overlaps(len(shape), operator), cells)


def _overlaps(order: int, operator: Operator | None) -> tuple[int, ...]:
    needed = operator.overlaps if operator else {}
    return tuple(max(OVERLAP if axis < 2 else OTHER_OVERLAP, needed.get(axis, 0)) for axis in range(order))


def needs_guide(tiling: Tiling, likelihood: Likelihood, method: Method, samples: int) -> bool:
    """Whether memory has cut sparse pictures smaller than the method would, so that blocks should share a basis."""
    shape, block = tiling.shape, tiling.tile_shape
    if method.paper or samples > GUIDED_RATE * math.prod(shape) or min(shape[:2]) < 2 or math.prod(block[2:]) == 1:
        return False
    return block[:2] != plan_blocks(shape, likelihood, method, math.inf).tile_shape[:2]


def with_margins(region: Region, shape: tuple[int, ...]) -> Region:
    """What is read for the block at `region`: a little more along the axes past rows and columns."""
    margins = (int(OTHER_MARGIN * (part.stop - part.start)) for part in region[2:])
    others = zip(region[2:], margins, shape[2:], strict=True)
    return (*region[:2], *(slice(max(part.start - more, 0), min(part.stop + more, end)) for part, more, end in others))


def read_block(cube: Cube, region: Region) -> tuple[Array, tuple[slice | Array, ...], Region]:
    """A block's values, their positions along each axis of `cube`, and the part of them that is `region` itself.

    At either end of a longitude that spans the globe, the block gets a margin from the other end.
    """
    asked, region = region, with_margins(region, cube.values.shape)
    own = [slice(part.start - read.start, part.stop - read.start) for part, read in zip(asked, region, strict=True)]
    axis = next((axis for axis in (0, 1) if cube.axes[axis].wraps), None)
    if axis is None:
        return cube.values[region], region, tuple(own)
    part, length, head, tail = region[axis], cube.values.shape[axis], region[:axis], region[axis + 1 :]
    margin = min(WRAP_MARGIN, (part.stop - part.start) // 6)
    before, after = margin * (part.start == 0), margin * (part.stop == length)
    pieces = [piece for piece in (slice(length - before, length), part, slice(0, after)) if piece.stop > piece.start]
    values = np.concatenate([cube.values[(*head, piece, *tail)] for piece in pieces], axis)
    positions = np.arange(part.start - before, part.stop + after) % length
    own[axis] = slice(before, len(positions) - after)
    return values, (*head, positions, *tail), tuple(own)


class Mosaic:
    """The grid that restored blocks make together. `read(index, region)` returns that region of a block."""

    def __init__(self, tiling: Tiling, read: Callable[[int, Region], Array], dtype: np.dtype) -> None:
        self.shape, self.dtype, self._tiling, self._read = tiling.shape, dtype, tiling, read

    def __getitem__(self, region: Region, /) -> Array:
        padded = (*region, *[slice(None)] * (len(self.shape) - len(region)))
        wanted = [range(length)[part] for length, part in zip(self.shape, padded, strict=True)]
        pieces = []
        for index, block in enumerate(self._tiling.regions):
            shared = [range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(wanted, block, strict=True)]
            if all(shared):
                inner = tuple(slice(s.start - b.start, s.stop - b.start) for s, b in zip(shared, block, strict=True))
                outer = tuple(slice(s.start - a.start, s.stop - a.start) for s, a in zip(shared, wanted, strict=True))
                window = np.broadcast_to(self._tiling.window(index, self.dtype), self._tiling.tile_shape)
                pieces.append((outer, self._read(index, inner), window[inner]))
        # Blend differences from one of the blocks, so that a value on which all agree stays exact.
        base = np.empty([len(part) for part in wanted], self.dtype)
        for outer, values, _ in pieces:
            base[outer] = values
        total = base.copy()
        for outer, values, window in pieces:
            total[outer] += window * (values - base[outer])
        return total
