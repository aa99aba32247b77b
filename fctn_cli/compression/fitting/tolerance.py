"""How far a decoded value may stray from the original, and still come back within a bound once it is stored.

That distance is the *reach*. It is the bound itself for finely spaced floats, and ⌊bound⌋ + ½ for integers. It is
measured on a sample through the output's own rounding, so one rule serves every type, packing and offset.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.compression.corrections import snap
from fctn_cli.compression.encoded import Lattice
from fctn_cli.compression.fitting.source import Source

SAMPLE_ENTRIES = 1 << 12  # An entry with less reach than all of these is rare enough to be stored exactly.
REACH_BITS = 31  # Leading bits of a float64 that are searched for: the exponent, and a part in a million.
FINEST_REACH = 2.0**-46  # Of the largest magnitude. Finer steps would drown in float64's rounding.
WIDEST_REACH = 2.0**1000  # Leaves a step, and its multiples, within float64's range.
POSITION_BITS = 8  # About what an exact entry costs beyond its value.
LATTICE_GAIN = 0.005  # Bits for each entry that a lattice must save, to be worth its passes over the block.


@dataclass(frozen=True)
class Tolerance:
    """The `bound` on the stored values, and the `reach` that keeps it. A reach of 0 leaves only exact values."""

    bound: float
    reach: float
    lattice: Lattice | None = None


def find_tolerance(source: Source, bound: float, *, may_snap: bool) -> Tolerance:
    """Return the reach that costs the fewest bits.

    Floats often hold scaled counts. If `may_snap`, rounding to their lattice gives them the reach of integers.
    """
    if source.low == source.high:
        return Tolerance(bound, 0.0)
    levels = np.unique([source.low, source.high, *source.sample(SAMPLE_ENTRIES)])
    bits, reach = _cheapest_reach(source, levels, bound, None)
    if may_snap and (lattice := _lattice_of(levels)):
        lattice_bits, lattice_reach = _cheapest_reach(source, levels, bound, lattice)
        if lattice_bits < bits - LATTICE_GAIN and _lies_on(source, lattice, bound):
            return Tolerance(bound, lattice_reach, lattice)
    return Tolerance(bound, reach)


def _cheapest_reach(source: Source, levels: Array, bound: float, lattice: Lattice | None) -> tuple[float, float]:
    """Return the bits for each entry, up to a constant, and the reach that gives the fewest.

    Doubling the reach saves a bit on every entry. An entry whose own reach r is less than the chosen R has to be
    stored exactly with a chance of 1 − r/R.
    """

    def holds(distance: Array) -> Array:
        ends = (snap(levels + sign * distance, lattice).astype(source.values.dtype) for sign in (-1, 1))
        return np.all([np.abs(source.as_stored(end) - levels) <= bound for end in ends], axis=0)

    reaches = np.sort(_largest_where(holds, len(levels))).clip(0, min(source.high / 2 - source.low / 2, WIDEST_REACH))
    usable = reaches > FINEST_REACH * source.peak
    if not usable.any():
        return math.inf, 0.0
    scaled = reaches / source.peak
    exact_shares = (np.arange(1, len(scaled) + 1) - np.cumsum(scaled) / scaled) / len(scaled)
    bits = np.where(usable, exact_shares * (8 * source.values.itemsize + POSITION_BITS) - np.log2(scaled), math.inf)
    return float(bits.min()), float(reaches[bits.argmin()])


def _largest_where(holds: Callable[[Array], Array], count: int) -> Array:
    """Bisect for `count` floats at once. Positive floats are ordered as their bits are, so no scale need be known."""
    found = np.zeros(count, np.int64)
    for bit in range(62, 62 - REACH_BITS, -1):
        trial = found | 1 << bit
        found = np.where(holds(trial.view(np.float64)), trial, found)
    return found.view(np.float64)


def _lattice_of(levels: Array) -> Lattice | None:
    """Return the evenly spaced points that these sorted, distinct values would lie on, if they lay on any."""
    gaps = np.diff(levels)
    spacing = gaps.sum() / np.rint(gaps / gaps[gaps <= 1.5 * gaps.min()].mean()).sum()
    return Lattice(float(levels[0]), float(spacing)) if 0 < spacing < math.inf else None


def _lies_on(source: Source, lattice: Lattice, bound: float) -> bool:
    @np.errstate(all="ignore")
    def holds(run: Array) -> bool:
        values = run.astype(np.float64)
        return bool((np.abs(snap(values, lattice).astype(run.dtype) - values) <= bound).all())

    return all(source.each_run(holds))
