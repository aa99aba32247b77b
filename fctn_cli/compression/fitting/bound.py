"""A bound on every entry: what a prediction misses is rounded to whole steps, and every entry is checked.

Entries keep their signs too, and shared values stay exact.
"""

from dataclasses import dataclass, replace

import numpy as np

from fctn_cli.arrays import Region
from fctn_cli.compression.coding.integers import pack_integers
from fctn_cli.compression.corrections import add_counts, pack_exact, pin, settle
from fctn_cli.compression.encoded import Corrections
from fctn_cli.compression.fitting.rate import Quantized
from fctn_cli.compression.fitting.source import Misfit, Source
from fctn_cli.compression.fitting.tolerance import Tolerance
from fctn_cli.compression.fitting.trial import PRODUCT_ROUNDING, Prediction, count_steps, marks_of, rounding
from fctn_cli.compression.layout import piece_counts
from fctn_cli.parallel import each

SPARE_REACH = 2.0**-10  # A margin beyond the product's rounding error. It costs a thousandth of a bit for each entry.


@dataclass(frozen=True)
class Coded:
    """A block before its core and factors are packed, and its measured error."""

    quantized: Quantized
    misfit: Misfit
    corrections: Corrections | None = None
    streams: tuple[bytes, ...] = ()  # those of the corrections


def correct(source: Source, prediction: Prediction, tolerance: Tolerance, shared: tuple[float, ...]) -> Coded:
    """Return the block with the corrections that bring every entry within the bound on any machine.

    Another machine's prediction differs from this one's by less than a margin, and all that follows it keeps the order
    of values. So an entry is safe if it is right at both ends of the margin. Any other is marked, or stored exactly.
    """
    shape, dtype, quantized = source.values.shape, source.values.dtype, prediction.quantized
    kept = [value for value in shared if source.low <= value <= source.high]
    below, above = source.nearest(0.0) if source.low <= 0 <= source.high else (-np.inf, np.inf)
    # An entry that would cross zero takes the block's nearest value on its own side, which is no further off.
    pins = (*kept, *(float(value) for value in (above, below) if np.isfinite(value)))
    margin = PRODUCT_ROUNDING * max(-quantized.scaling.low, quantized.scaling.high) if tolerance.reach else 0.0
    if has_product := quantized.core.any():
        largest_step = quantized.scaling.step * (1 + abs(quantized.scaling.bias))  # for each unit of an integer
        margin += rounding(quantized.core.astype(np.float32), largest_step, shape)
        margin += SPARE_REACH * tolerance.reach
        quantized = _kept_off_zero(quantized, below, above, tolerance.bound)
    scaling, product = quantized.scaling, quantized.product(shape)
    step = max(0.0, 2 * (tolerance.reach - (1 + SPARE_REACH) * margin))
    corrections = Corrections(step, tolerance.lattice, prediction.bias or 0.0, pins)
    is_narrow = step and (scaling.high - scaling.low) / step < 2**30
    counts = np.empty(shape, np.int32 if is_narrow else np.int64)
    marks, is_exact = np.zeros(shape, np.uint8), np.zeros(shape, bool)

    @np.errstate(all="ignore")  # Where a step overflows or is 0, the entries fail their check and are stored exactly.
    def check(piece: Region) -> tuple[Misfit, set[int]]:
        """Fill in a piece. Return its error, and the marks that it cannot do without."""
        truth, predicted = np.ascontiguousarray(source.values[piece]), product[piece]
        count = count_steps(truth, predicted, step, scaling, prediction.bias)
        corrected = add_counts(predicted, count, corrections)
        decoded, needed = settle(corrected, tolerance.lattice, scaling, dtype), set()
        if has_product:
            ends = (settle(corrected + shift, tolerance.lattice, scaling, dtype) for shift in (-margin, margin))
            least, most = map(source.as_stored, ends)
        else:  # every machine gets the same values
            least = most = source.as_stored(decoded).copy()
        fails = np.subtract(truth, least, dtype=np.float64) > tolerance.bound
        fails |= np.subtract(most, truth, dtype=np.float64) > tolerance.bound
        if source.has_gaps:
            fails &= ~source.missing[piece]
            count[source.missing[piece]] = 0
        if pins:
            mark = marks_of(truth, kept)
            fails &= mark == 0
            if np.isfinite(above):
                mark[(least <= 0) & (truth > 0) & (mark == 0) & ~fails] = len(kept) + 1
            if np.isfinite(below):
                mark[(most >= 0) & (truth < 0) & (mark == 0) & ~fails] = len(pins)
            if source.has_gaps:
                mark[source.missing[piece]] = 0
            needed = set(np.flatnonzero(np.bincount(mark[(mark > 0) & ((least != truth) | (most != truth))])).tolist())
            pin(decoded, mark, pins)
            marks[piece] = mark
        if fails.any():
            is_exact[piece] = fails
            np.copyto(decoded, truth, where=fails)
        counts[piece] = count
        return source.misfit(decoded, piece), needed

    misfits, needs = zip(*each(check, product.pieces), strict=True)
    # A shared value is marked everywhere or nowhere, since whole areas cost less than scattered entries.
    needed, tiles = sorted(set().union(*needs)), piece_counts(shape, quantized.segments, quantized.core.shape)
    renumbered = np.zeros(len(pins) + 1, np.uint8)
    renumbered[needed] = range(1, len(needed) + 1)
    marks = renumbered[marks] if pins and len(needed) < len(pins) else marks
    free = is_exact | source.missing | (marks > 0)
    counts *= ~free
    streams = (
        pack_integers(counts, tiles, predicted=prediction.from_neighbours, free=free),
        *pack_exact(source.values, is_exact),
        pack_integers(marks, tiles),
    )
    if not (tolerance.lattice or any(streams)):
        return Coded(quantized, Misfit.total(misfits))
    corrections = replace(corrections, pins=tuple(pins[mark - 1] for mark in needed))
    return Coded(quantized, Misfit.total(misfits), corrections, streams)


def _kept_off_zero(quantized: Quantized, below: float, above: float, bound: float) -> Quantized:
    """Where zero ends the range, clip short of it. Then only the zeros need marks, and not the values beside them."""
    scaling = quantized.scaling
    if scaling.low == 0 and above <= min(bound, scaling.high):
        scaling = replace(scaling, low=above)
    elif scaling.high == 0 and below >= max(-bound, scaling.low):
        scaling = replace(scaling, high=below)
    return replace(quantized, scaling=scaling)
