"""How a cube is cut into blocks, and a block into the bands of rows that are expanded at once."""

import math
from itertools import pairwise, product

from fctn_cli.arrays import SLAB_ENTRIES, Region

MOST_AXES = 6
BLOCK_ENTRIES = 1 << 23  # Larger blocks compress a little better, and need more memory to expand.
LONGEST_SIDE = 1024  # Bases are dense matrices, so the time for each entry grows with the side.
SHORTEST_BAND = 32  # Blocks of whole rows stream best, but thinner ones than this compress badly.


def block_regions(shape: tuple[int, ...], entries: int, longest_side: int) -> list[Region]:
    """Cover `shape`, in C order, with near-equal boxes within both limits."""
    counts = [math.ceil(length / longest_side) for length in shape]
    while math.prod(sides := [math.ceil(n / count) for n, count in zip(shape, counts, strict=True)]) > entries:
        counts[0 if sides[0] > SHORTEST_BAND else sides.index(max(sides))] += 1
    edges = ([n * index // count for index in range(count + 1)] for n, count in zip(shape, counts, strict=True))
    return list(product(*([slice(*ends) for ends in pairwise(cuts)] for cuts in edges)))


def band_height(shape: tuple[int, ...]) -> int:
    """Return the rows in a band. It depends on the block's shape alone, so an entry is always rounded the same way."""
    return shape[0] if math.prod(shape) <= BLOCK_ENTRIES else max(1, SLAB_ENTRIES // math.prod(shape[1:]))


def bands(shape: tuple[int, ...]) -> list[slice]:
    height = band_height(shape)
    return [slice(start, min(start + height, shape[0])) for start in range(0, shape[0], height)]
