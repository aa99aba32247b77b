"""Compression of a whole cube, a block at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fctn_cli.arrays import Array, Grid, Region
from fctn_cli.compression.encoded import Encoded, Promise
from fctn_cli.compression.fitting.blocks import BlockEncoder
from fctn_cli.compression.fitting.shared import shared_values
from fctn_cli.compression.fitting.source import Source
from fctn_cli.compression.layout import BLOCK_ENTRIES, LONGEST_SIDE, block_regions
from fctn_cli.compression.options import Learning, check_target
from fctn_cli.errors import InputError
from fctn_cli.tensor.tucker import BLOCK, OVERSAMPLING, POWER

MARGIN = 1e-4  # Of the squared error, left unspent for a machine whose BLAS rounds differently.
BYTES_PER_ENTRY = 36  # Peak working memory for each entry of a block,
BYTES_PER_CORE_ENTRY = 40  # for each entry of its core,
BYTES_PER_FACTOR_ENTRY = 128  # and for each entry of its factors.
SAMPLE_ENTRIES = 1 << 17  # Of the whole cube, in which shared values are looked for.
SHRINKAGE = 0.8  # Of a block that does not fit, in one step of the search.
FEWEST_BLOCK_ENTRIES = 1 << 12  # Smaller blocks would be mostly tables.
COARSE_SHARE = 0.5  # An allowed error of this share of the data's standard deviation gets a note.
OFFSET_SHARE = 0.1  # So does this share, if the data's mean has made it
OFFSET_GAIN = 5  # this many times what --tol suggests.


@dataclass(frozen=True)
class _Survey:
    """The observed entries of the whole cube. Range, energy and standard deviation are in multiples of the unit."""

    count: int
    infinities: int
    unit: float
    range: float
    energy: float
    deviation: float
    sample: Array
    extremes: tuple[float, float] = (0.0, 1.0)


def encode(
    values: Grid,
    *,
    rank: Sequence[int] | None = None,
    tol: float | None = None,
    psnr: float | None = None,
    max_error: float | None = None,
    sketch: str | None = None,
    power: int = POWER,
    oversampling: int = OVERSAMPLING,
    block: int = BLOCK,
    order: Sequence[int] | None = None,
    seed: int = 0,
    as_stored: Callable[[Array], Array] = np.asarray,
    max_bytes: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Encoded:
    """Compress float32 or float64 values, rows × columns × the rest, to given ranks or a given error.

    `rank` gives Tucker ranks. `tol` guarantees ‖X − X̂‖ ≤ tol·‖X‖, and `psnr` a PSNR against the range. `max_error`,
    alone or with one of those two, guarantees max|X − X̂| ≤ max_error, keeps every sign, and keeps exact the values
    that many entries share. All are over the observed entries, with
    X̂ = as_stored(decoded values). `as_stored` acts entry by entry, never swaps the order of two values, and must not
    write to its argument. Entries that are not finite come back as NaN.

    `order` counts axes from 0. `max_bytes` bounds the working memory, beside the compressed result.
    `progress` is given the share of the work that is done.
    """
    shape, promise = tuple(values.shape), Promise(*(None if x is None else float(x) for x in (tol, psnr, max_error)))
    check_target(shape, rank, tol, psnr, max_error)
    learning = Learning(sketch, power, oversampling, block, tuple(range(len(shape)) if order is None else order))
    learning.check(len(shape))
    regions = _plan(shape, rank, max_bytes)
    survey = _survey(values, regions)
    allowed = (1 - MARGIN) * _allowed_error(survey, tol, psnr)

    encoder = BlockEncoder(learning, seed)
    encoder.work.observed, encoder.work.extremes = survey.count, survey.extremes
    shared = () if max_error is None else shared_values(survey.sample, max_error)
    blocks, spent, largest, entries_left = [], 0.0, 0.0, survey.count
    for region in regions:
        source = Source(values[region], survey.unit, as_stored)
        # What a block leaves unspent is shared among the rest.
        budget = (allowed - spent) * source.count / entries_left if source.count else 0.0
        if rank is not None:
            coded = encoder.at_ranks(source, rank, survey.energy / max(1, survey.count))
        elif max_error is not None:
            coded = encoder.bounded(source, max_error, budget, shared)
        else:
            coded = encoder.within(source, budget)
        spent, largest = spent + coded.misfit.squared, max(largest, coded.misfit.largest)
        entries_left -= source.count
        if max_error is not None and largest > max_error:
            raise InputError("Rounding to the output's type loses more than --max-error allows. Ask for less accuracy.")
        if spent > allowed:
            flag = "--tol" if psnr is None else "--psnr"
            raise InputError(f"Rounding to the output's type loses more than {flag} allows. Ask for less accuracy.")
        blocks.append(encoder.pack(region, source, coded))
        del source, coded
        if progress:
            progress(len(blocks) / len(regions))

    relative_error = math.sqrt(spent / survey.energy) if survey.energy else 0.0
    reached = 10 * math.log10(survey.range**2 * survey.count / spent) if spent and survey.range else math.inf
    encoded = Encoded(
        shape, np.dtype(values.dtype).name, tuple(blocks), relative_error, reached, (), largest, promise, encoder.work
    )
    return replace(encoded, notes=tuple(_notes(encoded, survey, rank)))


def _plan(shape: tuple[int, ...], rank: Sequence[int] | None, max_bytes: int | None) -> list[Region]:
    # Ranks describe the whole cube, so only a lack of memory splits it.
    entries, side = (BLOCK_ENTRIES, LONGEST_SIDE) if rank is None else (math.prod(shape), max(shape))
    while True:
        regions = block_regions(shape, entries, side)
        largest = [part.stop - part.start for part in regions[-1]]
        core = largest if rank is None else list(map(min, rank, largest))
        needed = (
            BYTES_PER_ENTRY * math.prod(largest)
            + BYTES_PER_CORE_ENTRY * math.prod(core)
            + BYTES_PER_FACTOR_ENTRY * int(np.dot(largest, core))
        )
        if max_bytes is None or needed <= max_bytes or entries <= FEWEST_BLOCK_ENTRIES:
            return regions
        entries = max(FEWEST_BLOCK_ENTRIES, int(SHRINKAGE * math.prod(largest)))


def _survey(values: Grid, regions: list[Region]) -> _Survey:
    count, infinities, low, high, parts, samples = 0, 0, math.inf, -math.inf, [], []
    for region in regions:
        source = Source(values[region], None)
        count += source.count
        infinities += int(np.count_nonzero(np.isinf(source.values))) if source.has_gaps else 0
        if source.count:
            low, high = min(low, source.low), max(high, source.high)
            mean, deviation = source.moments()
            norm = math.sqrt(source.count) * math.hypot(mean, deviation)
            parts.append((source.count, source.unit, norm, mean, deviation))
            samples.append(source.sample(SAMPLE_ENTRIES * source.count // math.prod(values.shape) + 1))
    if not count:
        return _Survey(0, infinities, 1.0, 0.0, 0.0, 0.0, np.empty(0))
    unit = max(-low, high) or 1.0
    sizes, peaks, *moments = np.array(parts).T
    # A part that is all zeros has a peak of 1, however small the unit is.
    norms, means, deviations = np.array(moments) * (np.minimum(peaks, unit) / unit)
    variance = np.average(deviations**2 + (means - np.average(means, weights=sizes)) ** 2, weights=sizes)
    span = (high / 2 - low / 2) / unit * 2
    return _Survey(
        count, infinities, unit, span, math.fsum(norms**2), math.sqrt(variance), np.concatenate(samples), (low, high)
    )


def _allowed_error(survey: _Survey, tol: float | None, psnr: float | None) -> float:
    if tol is not None:
        return tol**2 * survey.energy
    return math.inf if psnr is None else survey.count * survey.range**2 * 10 ** (-psnr / 10)


def _notes(encoded: Encoded, survey: _Survey, rank: Sequence[int] | None) -> Iterator[str]:
    if survey.infinities:
        yield f"Infinite entries ({survey.infinities}) are stored as missing."
    if (tol := encoded.promise.tol) and survey.deviation:
        allowed = tol * math.sqrt(survey.energy / survey.count)
        if encoded.promise.max_error is not None:
            allowed = min(allowed, encoded.promise.max_error / survey.unit)
        if allowed / survey.deviation > min(COARSE_SHARE, max(OFFSET_SHARE, OFFSET_GAIN * tol)):
            yield (
                f"--tol {tol:g} is measured from zero, so it allows an error of {allowed * survey.unit:.3g} (root mean "
                f"square) in data whose standard deviation is {survey.deviation * survey.unit:.3g}. "
                "To keep the detail, use --psnr or --max-error."
            )
    if rank is None:
        return
    if len(encoded.blocks) > 1:
        yield f"To fit in memory, the cube is split into {len(encoded.blocks)} blocks. The ranks apply to each."
    for axis, (asked, used, length) in enumerate(zip(rank, encoded.ranks, encoded.shape, strict=True)):
        if used < asked:
            reason = "its length" if used == length else "the most that its size and the other ranks allow"
            yield f"The rank of axis {axis} is lowered from {asked} to {used}, {reason}."
