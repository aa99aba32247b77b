"""How a cube is cut into blocks, and a block into the pieces that are coded and expanded at once."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise, product

from fctn_cli.arrays import SLAB_ENTRIES, Region

MOST_AXES = 6
BLOCK_ENTRIES = 1 << 23  # Larger blocks compress a little better, and need more memory to expand.
LONGEST_SIDE = 1024  # Bases are dense matrices, so the time for each entry grows with the side.
SHORTEST_BAND = 32  # Blocks of whole rows stream best, but thinner ones than this compress badly.
PIECE_ENTRIES = 1 << 18  # Smaller pieces make a small region cheaper, and lose more context at their edges.
BAND_PIECES = 4  # A band that needs the whole core is this much larger, since it has to read all of that.


def grid_regions(shape: Sequence[int], counts: Sequence[int]) -> list[Region]:
    """Cover `shape`, in C order, with `counts` near-equal parts along each axis."""
    edges = ([n * index // count for index in range(count + 1)] for n, count in zip(shape, counts, strict=True))
    return list(product(*([slice(*ends) for ends in pairwise(cuts)] for cuts in edges)))


def block_regions(shape: tuple[int, ...], entries: int, longest_side: int) -> list[Region]:
    """Cover `shape`, in C order, with near-equal boxes within both limits."""
    counts = [math.ceil(length / longest_side) for length in shape]
    while math.prod(sides := _sides(shape, counts)) > entries:
        counts[0 if sides[0] > SHORTEST_BAND else sides.index(max(sides))] += 1
    return grid_regions(shape, counts)


def even_counts(shape: Sequence[int], entries: int, most: Sequence[int] | None = None) -> tuple[int, ...]:
    """Return the parts along each axis, up to `most`, that leave near-cubic boxes of about `entries` or fewer."""
    counts, limits = [1] * len(shape), most or shape
    while math.prod(shape) > entries * math.prod(counts):
        if not (open_axes := [axis for axis, count in enumerate(counts) if count < limits[axis]]):
            break
        axis = max(open_axes, key=lambda axis: shape[axis] / counts[axis])
        counts[axis] = min(limits[axis], counts[axis] + 1 + counts[axis] // 64)
    return tuple(counts)


def piece_counts(
    shape: Sequence[int], segments: Sequence[int], ranks: Sequence[int], entries: int | None = None
) -> tuple[int, ...]:
    """Return the pieces along each axis of a block. They depend on nothing else, so an entry always rounds alike.

    A piece needs only the segments of the core that it meets. Along any other axis it needs them all.
    """
    entries = entries or PIECE_ENTRIES
    if math.prod(ranks) <= entries // BAND_PIECES:
        return even_counts(shape, entries)
    counts = even_counts(shape, entries, [max(1, count) for count in segments])
    bands = math.ceil(math.prod(_sides(shape, counts)) / (BAND_PIECES * entries))
    return min(shape[0], counts[0] * bands), *counts[1:]


def early_band_counts(shape: Sequence[int]) -> tuple[int, ...]:
    """Return the pieces of a block of version 1 or 2: one, as when it was written, unless it is very large."""
    bands = 1 if math.prod(shape) <= BLOCK_ENTRIES else min(shape[0], math.prod(shape) // SLAB_ENTRIES)
    return bands, *[1] * (len(shape) - 1)


def overlaps(regions: Iterable[Region], wanted: Region) -> Iterator[tuple[int, Region, Region]]:
    """Yield the index of each region that meets `wanted`, and their common box in its indices and in `wanted`'s."""
    for index, region in enumerate(regions):
        source, target = [], []
        for span, part in zip(wanted, region, strict=True):
            start, stop = max(span.start, part.start), min(span.stop, part.stop)
            if start >= stop:
                break
            source.append(slice(start - part.start, stop - part.start))
            target.append(slice(start - span.start, stop - span.start))
        else:
            yield index, tuple(source), tuple(target)


def _sides(shape: Sequence[int], counts: Sequence[int]) -> list[int]:
    return [math.ceil(length / count) for length, count in zip(shape, counts, strict=True)]
