"""Tells from the values whether they wrap round, and after how much."""

import math

import numpy as np

from fctn_cli.arrays import Array, Grid
from fctn_cli.recovery.measurement.circle import Circle

DEGREES = 360.0
# The periods that wrapped data comes in: turns, half turns of undirected lines, hours, and scanners' whole numbers.
PERIODS = (1.0, math.pi, math.tau, 24.0, 180.0, DEGREES, 2000 * math.pi, *(2.0**bits for bits in range(8, 17)))
NEAR = 0.03  # of a period: wind directions are often given in steps of 10°
OVERSHOOT = 1.25  # noise that was added after the wrapping widens the range
SIDE, MOST_PICTURES = 128, 4  # of each of the nine parts that are looked at
SMALL_STEP, FEWEST_JUMPS = 0.1, 20  # the former of the range


def looks_wrapped(values: Grid, low: float, high: float) -> bool:
    """Whether smooth runs of samples leave the range at one end and go on at the other.

    A picture of two tones does that too. But its range is no turn, and hardly any value lies between its tones.
    """
    span = high - low
    if not 0 < span < math.inf:
        return False
    counts = sum(_steps((part - low) / span) for part in _parts(values))
    jumps, edges, between, inside = np.asarray(counts)
    is_turn = any(abs(span / turn - 1) < NEAR for turn in (math.tau, DEGREES))
    return bool(jumps > FEWEST_JUMPS and (is_turn or (jumps > 2 * edges and between > inside / 10)))


def circle_of(values: Grid, low: float, high: float, period: float | None) -> Circle:
    """The circle of angles that range from `low` to `high`. Without a `period`, it is guessed from them."""
    span = high - low
    if period is None:
        fitting = [each for each in PERIODS if abs(span / each - 1) < NEAR and looks_wrapped(values, low, high)]
        turns = [each for each in (math.tau, DEGREES) if span <= OVERSHOOT * each]
        period = [*fitting, *turns, *sorted(each for each in PERIODS if each >= span), span][0]
    if low >= 0 and high <= period * (1 + NEAR):
        return Circle(0.0, period)
    return Circle(round((low + high) / period - 1) * period / 2, period)


def _parts(values: Grid) -> list[Array]:
    rest = [slice(n // 2, n // 2 + (1 if axis else MOST_PICTURES)) for axis, n in enumerate(values.shape[2:])]
    rows, columns = (
        [slice(start, start + SIDE) for start in sorted({0, max(n - SIDE, 0) // 2, max(n - SIDE, 0)})]
        for n in values.shape[:2]
    )
    return [values[(row, column, *rest)] for row in rows for column in columns]


def _steps(shares: Array) -> Array:
    """Among values from 0 to 1, count four things.

    Of the steps between two small ones: those across the whole range, and the other large ones. Then the values in
    the middle half of the range, and all. Values at the very ends are left out: clipping and outliers lie there.
    """
    shares, counts = np.where((shares > 0) & (shares < 1), shares, np.nan), np.zeros(4)
    for axis in (0, 1):
        steps = np.abs(np.diff(shares.swapaxes(0, axis), axis=0))
        lone = steps[1:-1][(steps[:-2] < SMALL_STEP) & (steps[2:] < SMALL_STEP)]
        jumps = np.count_nonzero(lone > 1 - 1.5 * SMALL_STEP)
        counts[:2] += jumps, np.count_nonzero(lone > 3 * SMALL_STEP) - jumps
    counts[2:] = np.count_nonzero(np.abs(shares - 0.5) < 0.25), np.count_nonzero(np.isfinite(shares))
    return counts
