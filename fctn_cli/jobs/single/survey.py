"""What must be known of all the samples before any block of them is restored."""

import zlib
from dataclasses import dataclass

import numpy as np

from fctn_cli.arrays import SLAB_ENTRIES, Array, Grid, Region, slabs
from fctn_cli.errors import InputError
from fctn_cli.parallel import each

MOST_LEVELS = 1 << 16
OFF_LEVEL = 0.02  # the share of a step by which rounding may have moved a sample


@dataclass(frozen=True)
class Survey:
    samples: int
    low: float
    high: float
    means: Array  # of each picture; that of all samples where a picture has none
    seen: Array  # rows × columns: whether any picture has a sample there
    checksum: int  # the CRC-32 of all the values in C order


def survey(grid: Grid, entries: int = SLAB_ENTRIES) -> Survey:
    """A file is read so many `entries` at a time, and an array in slabs that stay in cache."""
    counts, sums, seen = np.zeros(grid.shape[2:]), np.zeros(grid.shape[2:]), np.zeros(grid.shape[:2], bool)
    low, high, checksum = np.array(np.inf), np.array(-np.inf), 0

    def look(region: Region) -> tuple[Array, ...]:
        values = np.ascontiguousarray(grid[region])
        known = ~np.isnan(values)
        count, total = known.sum(0, dtype=np.int32).sum(0), np.where(known, values, 0).sum(0, dtype=np.float64).sum(0)
        shown = known.any(tuple(range(2, known.ndim)))
        return values, count, total, shown, np.fmin.reduce(values, None), np.fmax.reduce(values, None)

    in_memory = isinstance(grid, np.ndarray)
    regions = list(slabs(grid.shape, SLAB_ENTRIES if in_memory else entries))
    looks = each(look, regions, ahead=2) if in_memory else map(look, regions)
    for region, (values, count, total, shown, least, greatest) in zip(regions, looks, strict=True):
        checksum = zlib.crc32(values.data, checksum)
        counts[region[2:]] += count
        sums[region[2:]] += total
        seen[region[:2]] |= shown
        low, high = np.fmin(low, least), np.fmax(high, greatest)
    means = np.where(counts > 0, sums / np.maximum(counts, 1), sums.sum() / max(counts.sum(), 1))
    return Survey(int(counts.sum()), float(low), float(high), means, seen, checksum)


def find_step(grid: Grid) -> float:
    """The distance between the evenly spaced levels that the samples lie on."""
    no_levels = InputError(
        "The input's values lie on no evenly spaced levels, so it is not a quantized measurement. "
        "Simulate one with --delta or --one-bit, or use fctn robust."
    )
    levels = np.empty(0)
    for region in slabs(grid.shape):
        values = grid[region]
        levels = np.union1d(levels, np.unique(values[~np.isnan(values)]))
        if len(levels) > MOST_LEVELS:
            raise no_levels
    if len(levels) < 2:
        return 0.0
    gaps, span = np.diff(levels), levels[-1] - levels[0]
    rounding = 4 * np.finfo(grid.dtype).eps * np.abs(levels).max()
    gaps = gaps[gaps > min(rounding, span / MOST_LEVELS / 2)]  # one level may have been computed in two ways
    steps = np.round(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).sum()
    positions = (levels - levels[0]) / span * steps
    # Floats far from zero lie on the levels of their own precision.
    if steps > MOST_LEVELS or span / steps < rounding or np.abs(positions - positions.round()).max() > OFF_LEVEL:
        raise no_levels
    return float(span / steps)
