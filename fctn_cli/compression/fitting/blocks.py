"""One block, coded to each kind of target."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fctn_cli.arrays import Region
from fctn_cli.compression.coding.integers import pack_integers
from fctn_cli.compression.encoded import Block, Corrections, Work, coded_shape
from fctn_cli.compression.fitting import bound
from fctn_cli.compression.fitting.factors import Fit, fit_error, fit_ranks
from fctn_cli.compression.fitting.rate import Quantized, constant, quantize_fit
from fctn_cli.compression.fitting.source import Misfit, Source
from fctn_cli.compression.fitting.tolerance import find_tolerance
from fctn_cli.compression.missing import pack_mask
from fctn_cli.compression.options import FINEST_TOLERANCE, Learning

RANK_ERROR_GROWTH = 0.01  # What quantization may add to the squared error at fixed ranks: 0.5% of the error.


@dataclass(frozen=True)
class Coded:
    """A block before its core and factors are packed, and its measured error."""

    quantized: Quantized
    misfit: Misfit
    corrections: Corrections | None = None


class BlockEncoder:
    """Codes the blocks of one cube, in turn. Squared errors are in multiples of a source's unit."""

    def __init__(self, learning: Learning, seed: int) -> None:
        self._learning, self._rng, self.work = learning, np.random.default_rng(seed), Work()

    def at_ranks(self, source: Source, ranks: Sequence[int], mean_square: float) -> Coded:
        if source.low == source.high:
            return self._constant(source, tuple(map(min, ranks, source.values.shape)))
        with self.work.timing("Tucker decomposition"):
            fit = self._noted(fit_ranks(source, ranks, self._learning, self._rng))
        with self.work.timing("quantization"):
            least = source.error_of(fit.tucker.core, fit.tucker.factors, source.scaling(fit.offset)).squared
            spare = max(RANK_ERROR_GROWTH * least, FINEST_TOLERANCE**2 * mean_square * source.count)
            return Coded(*quantize_fit(source, fit, least, least + spare, keep_ranks=True))

    def within(self, source: Source, budget: float) -> Coded:
        """Keep the squared error within `budget`. If nothing can, the result's misfit shows it."""
        least = source.least_error()
        if source.low == source.high or least >= budget:
            return self._constant(source, (1,) * source.values.ndim)
        with self.work.timing("Tucker decomposition"):
            fit = self._noted(fit_error(source, budget - least, self._learning, self._rng))
        with self.work.timing("quantization"):
            return Coded(*quantize_fit(source, fit, least, budget, keep_ranks=False))

    @np.errstate(all="ignore")  # Where a step overflows or is 0, the entries fail their check and are stored exactly.
    def bounded(self, source: Source, max_error: float, budget: float) -> Coded:
        """Keep every entry within `max_error`, and the squared error within `budget`."""
        with self.work.timing("Tucker decomposition"):
            body, fit = bound.without_spikes(source, max_error), None
            tolerance = find_tolerance(body, max_error, may_snap=True)
            if reach := tolerance.reach / body.unit:
                allowed = (bound.SMALLEST_DEVIATION * reach) ** 2 * body.count
                finest_step = partial(bound.first_step, reach=reach)
                fit = self._noted(fit_error(body, allowed, self._learning, self._rng, finest_step))
        with self.work.timing("quantization"):
            quantized, differenced = bound.cheapest_prediction(body, fit, tolerance.reach)
        del body, fit
        with self.work.timing("corrections"):
            corrections, misfit = bound.correct(source, quantized, tolerance, differenced)
        if misfit.squared > budget:
            # The budget is the stricter target. Corrections only lower the error; snapping could raise it.
            quantized = self.within(source, budget).quantized
            with self.work.timing("corrections"):
                corrections, misfit = bound.correct(
                    source, quantized, find_tolerance(source, max_error, may_snap=False)
                )
        return Coded(quantized, misfit, corrections)

    def pack(self, region: Region, source: Source, coded: Coded) -> Block:
        quantized, ranks = coded.quantized, coded.quantized.core.shape
        core = quantized.core.reshape(coded_shape(ranks, quantized.segments))
        with self.work.timing("entropy coding"):
            return Block(
                start=tuple(part.start for part in region),
                shape=source.values.shape,
                segments=quantized.segments,
                ranks=ranks,
                scaling=quantized.scaling,
                core=pack_integers(core, hasty=coded.corrections is not None),
                factors=tuple(b"" if each is None else pack_integers(each) for each in quantized.reflectors),
                mask=pack_mask(source.missing),
                corrections=coded.corrections,
            )

    def _noted(self, fit: Fit) -> Fit:
        self.work.solvers.update(fit.tucker.solvers)
        self.work.options_read.update(fit.options_read)
        return fit

    @staticmethod
    def _constant(source: Source, ranks: tuple[int, ...]) -> Coded:
        misfit = source.misfit(np.broadcast_to(source.values.dtype.type(source.low), source.values.shape))
        return Coded(constant(source, ranks, source.low), misfit)
