"""One block, coded to each kind of target."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fctn_cli.arrays import Region
from fctn_cli.compression.coding.integers import pack_integers
from fctn_cli.compression.encoded import Block, Held, Work, coded_shape
from fctn_cli.compression.fitting import trial
from fctn_cli.compression.fitting.bound import Coded, correct
from fctn_cli.compression.fitting.factors import Fit, fit_error, fit_ranks
from fctn_cli.compression.fitting.rate import constant, quantize_fit, unrounded_error
from fctn_cli.compression.fitting.source import Source
from fctn_cli.compression.fitting.tolerance import find_tolerance
from fctn_cli.compression.layout import piece_counts
from fctn_cli.compression.missing import pack_mask
from fctn_cli.compression.options import FINEST_TOLERANCE, Learning

RANK_ERROR_GROWTH = 0.01  # What quantization may add to the squared error at fixed ranks: 0.5% of the error.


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
            least = unrounded_error(source, fit, fit.tucker.core, fit.tucker.factors)
            spare = max(RANK_ERROR_GROWTH * least, FINEST_TOLERANCE**2 * mean_square * source.count)
            return Coded(*quantize_fit(source, fit, least, least + spare, keep_ranks=True))

    def within(self, source: Source, budget: float) -> Coded:
        """Keep the squared error within `budget`. If nothing can, the result's misfit shows it."""
        least = source.least_error().squared
        if source.low == source.high or least >= budget:
            return self._constant(source, (1,) * source.values.ndim)
        with self.work.timing("Tucker decomposition"):
            fit = self._noted(fit_error(source, budget - least, self._learning, self._rng))
        with self.work.timing("quantization"):
            return Coded(*quantize_fit(source, fit, least, budget, keep_ranks=False))

    @np.errstate(all="ignore")  # Where a step overflows or is 0, the entries fail their check and are stored exactly.
    def bounded(self, source: Source, max_error: float, budget: float, shared: tuple[float, ...]) -> Coded:
        """Keep every entry within `max_error`, the `shared` values exact, and the squared error within `budget`."""
        with self.work.timing("Tucker decomposition"):
            body, fit = trial.without_spikes(source, max_error, shared), None
            tolerance = find_tolerance(body, max_error, may_snap=True)
            if reach := tolerance.reach / body.unit:
                allowed = (trial.SMALLEST_DEVIATION * reach) ** 2 * body.count
                finest_step = partial(trial.first_step, reach=reach)
                fit = self._noted(fit_error(body, allowed, self._learning, self._rng, finest_step))
        with self.work.timing("quantization"):
            prediction = trial.cheapest_prediction(body, fit, tolerance.reach, shared)
        del body, fit
        with self.work.timing("corrections"):
            coded = correct(source, prediction, tolerance, shared)
        if coded.misfit.squared > budget:
            # The budget is the stricter target. Corrections only lower the error; snapping could raise it.
            prediction = trial.Prediction(self.within(source, budget).quantized)
            with self.work.timing("corrections"):
                return correct(source, prediction, find_tolerance(source, max_error, may_snap=False), shared)
        self.work.predicted_blocks += prediction.from_neighbours
        return coded

    def pack(self, region: Region, source: Source, coded: Coded) -> Block:
        quantized, shape = coded.quantized, source.values.shape
        ranks, segments = quantized.core.shape, quantized.segments
        # A tile of the core has every frequency of some segments, about those of one piece.
        cuts = zip(piece_counts(shape, segments, ranks), segments, strict=True)
        tiles = [tiles for pieces, count in cuts for tiles in (1, min(pieces, max(1, count)))]
        with self.work.timing("entropy coding"):
            core = pack_integers(quantized.core.reshape(coded_shape(ranks, segments)), tiles)
            factors = (b"" if each is None or not core else pack_integers(each) for each in quantized.reflectors)
            streams = Held((core, *factors, pack_mask(source.missing), *coded.streams))
        start = tuple(part.start for part in region)
        return Block(start, shape, segments, ranks, quantized.scaling, streams, coded.corrections)

    def _noted(self, fit: Fit) -> Fit:
        self.work.solvers.update(fit.tucker.solvers)
        self.work.options_read.update(fit.options_read)
        return fit

    @staticmethod
    def _constant(source: Source, ranks: tuple[int, ...]) -> Coded:
        flat = constant(source, ranks, source.low)
        return Coded(flat, source.error_of(flat.product(source.values.shape)))
