"""Compression of a whole cube, a block at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from fctn_cli.arrays import Array, Grid, Region
from fctn_cli.compression.coding.integers import pack_integers
from fctn_cli.compression.encoded import LEARNED, Block, Encoded, coded_shape
from fctn_cli.compression.fitting.factors import fit_error, fit_ranks
from fctn_cli.compression.fitting.rate import Quantized, quantize_fit
from fctn_cli.compression.fitting.source import Source
from fctn_cli.compression.layout import BLOCK_ENTRIES, LONGEST_SIDE, block_regions
from fctn_cli.compression.missing import pack_mask
from fctn_cli.compression.options import FINEST_TOLERANCE, Learning, check_target
from fctn_cli.errors import InputError
from fctn_cli.tensor.tucker import BLOCK, OVERSAMPLING, POWER

MARGIN = 1e-4  # Of the squared error, left unspent for a machine whose BLAS rounds differently.
RANK_ERROR_GROWTH = 0.01  # What quantization may add to the squared error at fixed ranks: 0.5% of the error.
BYTES_PER_ENTRY = 36  # Peak working memory for each entry of a block,
BYTES_PER_CORE_ENTRY = 40  # for each entry of its core,
BYTES_PER_FACTOR_ENTRY = 128  # and for each entry of its factors.
SHRINKAGE = 0.8  # Of a block that does not fit, in one step of the search.
FEWEST_BLOCK_ENTRIES = 1 << 12  # Smaller blocks would be mostly tables.


@dataclass(frozen=True)
class _Survey:
    """The observed entries of the whole cube. Range and energy are in multiples of the unit."""

    count: int
    infinities: int
    unit: float
    range: float
    energy: float


def encode(
    values: Grid,
    *,
    rank: Sequence[int] | None = None,
    tol: float | None = None,
    psnr: float | None = None,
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
    """Compress float32 or float64 values, rows × columns × the rest, to one of three targets.

    `rank` gives Tucker ranks. `tol` guarantees ‖X − X̂‖ ≤ tol·‖X‖, and `psnr` a PSNR against the range, both
    over the observed entries and with X̂ = as_stored(decoded values). `as_stored` acts entry by entry, is never
    given NaN, and must not write to its argument. Entries that are not finite come back as NaN.

    `order` counts axes from 0. `max_bytes` bounds the working memory, beside the compressed result.
    `progress` is given the share of the work that is done.
    """
    shape = tuple(values.shape)
    check_target(shape, rank, tol, psnr)
    learning = Learning(sketch, power, oversampling, block, tuple(range(len(shape)) if order is None else order))
    learning.check(len(shape))
    regions = _plan(shape, rank, max_bytes)
    survey = _survey(values, regions)
    allowed = (1 - MARGIN) * _allowed_error(survey, tol, psnr)

    rng = np.random.default_rng(seed)
    blocks, spent, entries_left = [], 0.0, survey.count
    for region in regions:
        source = Source(values[region], survey.unit, as_stored)
        if rank is not None:
            quantized = _at_ranks(source, rank, survey.energy / max(1, survey.count), learning, rng)
        else:
            # What a block leaves unspent is shared among the rest.
            quantized = _within(source, (allowed - spent) * source.count / max(1, entries_left), learning, rng)
        spent, entries_left = spent + quantized.error, entries_left - source.count
        if spent > allowed:
            flag = "--tol" if psnr is None else "--psnr"
            raise InputError(f"Rounding to the output's type loses more than {flag} allows. Ask for less accuracy.")
        blocks.append(_pack(region, quantized, source.missing))
        del source, quantized
        if progress:
            progress(len(blocks) / len(regions))

    relative_error = math.sqrt(spent / survey.energy) if survey.energy else 0.0
    reached = 10 * math.log10(survey.range**2 * survey.count / spent) if spent and survey.range else math.inf
    encoded = Encoded(shape, np.dtype(values.dtype).name, tuple(blocks), relative_error, reached)
    return replace(encoded, notes=tuple(_notes(encoded, survey, rank, sketch)))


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
    count, infinities, low, high, norms = 0, 0, math.inf, -math.inf, []
    for region in regions:
        part = values[region]
        observed = part[np.isfinite(part)].astype(np.float64, copy=False)
        count, infinities = count + observed.size, infinities + int(np.count_nonzero(np.isinf(part)))
        if observed.size:
            low, high = min(low, float(observed.min())), max(high, float(observed.max()))
            peak = max(-low, high) or 1.0
            observed /= peak
            norms.append((peak, float(np.linalg.norm(observed))))
    if not count:
        return _Survey(0, infinities, 1.0, 0.0, 0.0)
    unit = max(-low, high) or 1.0
    energy = math.fsum((peak / unit * norm) ** 2 for peak, norm in norms if norm)
    return _Survey(count, infinities, unit, (high / 2 - low / 2) / unit * 2, energy)


def _allowed_error(survey: _Survey, tol: float | None, psnr: float | None) -> float:
    if tol is not None:
        return tol**2 * survey.energy
    return math.inf if psnr is None else survey.count * survey.range**2 * 10 ** (-psnr / 10)


def _at_ranks(
    source: Source, ranks: Sequence[int], mean_square: float, learning: Learning, rng: Generator
) -> Quantized:
    if source.low == source.high:
        return _constant(source, tuple(map(min, ranks, source.values.shape)))
    fit = fit_ranks(source, ranks, learning, rng)
    least = source.error_of(fit.tucker.core, fit.tucker.factors, source.scaling(fit.offset))
    spare = max(RANK_ERROR_GROWTH * least, FINEST_TOLERANCE**2 * mean_square * source.count)
    return quantize_fit(source, fit, least, least + spare, keep_ranks=True)


def _within(source: Source, budget: float, learning: Learning, rng: Generator) -> Quantized:
    least = source.least_error()
    if source.low == source.high or least >= budget:  # In the second case nothing would fit, and `encode` says so.
        return _constant(source, (1,) * source.values.ndim)
    return quantize_fit(source, fit_error(source, budget - least, learning, rng), least, budget, keep_ranks=False)


def _constant(source: Source, ranks: tuple[int, ...]) -> Quantized:
    """A block whose streams are all empty."""
    core, scaling = np.zeros(ranks, np.int8), source.scaling(source.low)
    zeros = [np.zeros((length, 1)) for length in source.values.shape]
    error = source.error_of(np.zeros((1,) * len(ranks)), zeros, scaling)
    return Quantized((LEARNED,) * len(ranks), core, [None] * len(ranks), scaling, error)


def _pack(region: Region, quantized: Quantized, missing: Array) -> Block:
    ranks = quantized.core.shape
    return Block(
        start=tuple(part.start for part in region),
        shape=missing.shape,
        segments=quantized.segments,
        ranks=ranks,
        scaling=quantized.scaling,
        core=pack_integers(quantized.core.reshape(coded_shape(ranks, quantized.segments))),
        factors=tuple(b"" if integers is None else pack_integers(integers) for integers in quantized.reflectors),
        mask=pack_mask(missing),
    )


def _notes(encoded: Encoded, survey: _Survey, rank: Sequence[int] | None, sketch: str | None) -> Iterator[str]:
    if survey.infinities:
        yield f"Infinite entries ({survey.infinities}) are stored as missing."
    if rank is None:
        if sketch and set(encoded.bases) == {"cosine"}:
            yield "Cosine bases suit every axis best, so --sketch had no effect."
        return
    if len(encoded.blocks) > 1:
        yield f"To fit in memory, the cube is split into {len(encoded.blocks)} blocks. The ranks apply to each."
    for axis, (asked, used, length) in enumerate(zip(rank, encoded.ranks, encoded.shape, strict=True)):
        if used < asked:
            reason = "its length" if used == length else "the most that its size and the other ranks allow"
            yield f"The rank of axis {axis} is lowered from {asked} to {used}, {reason}."
