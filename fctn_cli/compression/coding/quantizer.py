"""The core's quantizer: one step for every entry, with a bin at zero that is widest among other zeros."""

import math

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.compiled import kernel
from fctn_cli.compression.coding.integers import MAGNITUDE_LIMIT
from fctn_cli.compression.coding.neighbours import candidates, offsets_of
from fctn_cli.parallel import in_pieces

# A 1 among zeros costs three times the bits of a 1 among larger integers. So the least size that is rounded to 1 falls
# with the support: the sum of the neighbours' integers along each axis. That saves about 3% of an archive.
THRESHOLDS = np.array([1.1, 0.9, 0.8, 0.73, 0.68, 0.64, 0.6, 0.58])
STRONGEST_SUPPORT = 3.0  # of one neighbour
LARGE_ROUNDING = 0.4  # Added to larger sizes before rounding down. Below ½ it saves more than it adds in error.
ROUNDING = 0.33  # One such number for all sizes, which comes close where the neighbours are not known.
SAMPLE_ENTRIES = 1 << 16  # Entries from which a step's error is predicted, to about 1%.
BISECTIONS = 18  # Narrow the 47 octaves of possible steps to a part in 8000.


def quantize(core: Array, step: float) -> tuple[Array, float]:
    """Return the integers, and the mean by which the nonzero ones fall short of the core, in steps.

    `core` is in its coded shape, so that an entry's neighbours are those that will give its context.
    """
    flat = core.reshape(-1)
    peak = max(in_pieces(lambda part: _peak(flat[part]), flat.size))
    integers = np.empty(flat.size, np.int32 if peak < step * 2**30 else np.int64)
    offsets = offsets_of(candidates(core.shape, 1, diagonals=False), core.shape)

    def rounded(part: slice) -> tuple[float, int]:
        shortfall = _round(flat, part.start, part.stop, 1 / step, offsets, integers)
        return shortfall, int(np.count_nonzero(integers[part]))

    shortfall, count = np.sum(in_pieces(rounded, flat.size), axis=0)
    return integers.reshape(core.shape), float(shortfall / max(1, count))


@kernel
def _round(core: Array, start: int, stop: int, scale: float, offsets: Array, integers: Array) -> float:
    """Fill in a part of `integers`. Return the nonzero ones' total shortfall."""
    shortfall = 0.0
    for at in range(start, stop):
        size, rounded = abs(core[at]) * scale, 0
        if size >= THRESHOLDS[0]:
            rounded = int(size + LARGE_ROUNDING)
        elif size >= THRESHOLDS[-1]:
            support = 0
            for offset in offsets:
                for other in (at - offset, at + offset):
                    if 0 <= other < len(core):
                        support += int(min(abs(core[other]) * scale + ROUNDING, STRONGEST_SUPPORT))
            rounded = int(size >= THRESHOLDS[min(support, len(THRESHOLDS) - 1)])
        if rounded:
            shortfall += size - rounded
        integers[at] = rounded if core[at] > 0 else -rounded
    return shortfall


def dequantize(integers: Array, bias: float) -> Array:
    """Return float64 values, in steps."""
    core = np.sign(integers) * bias
    core += integers
    return core


class StepModel:
    """Predicts the step that adds a given squared error to a core."""

    def __init__(self, core: Array) -> None:
        flat = core.reshape(-1)
        sample = flat if flat.size <= SAMPLE_ENTRIES else np.random.default_rng(0).choice(flat, SAMPLE_ENTRIES)
        self._magnitudes, self._entries = np.abs(sample, dtype=np.float64), flat.size
        self._coarsest = 2 * (_peak(core) or 1.0)

    def step_for(self, squared_error: float) -> float:
        fine, coarse = 2 * self._coarsest / MAGNITUDE_LIMIT, self._coarsest
        for _ in range(BISECTIONS):
            step = math.sqrt(fine * coarse)
            fine, coarse = (step, coarse) if self.error(step) <= squared_error else (fine, step)
        return fine

    def step_leaving(self, share: float) -> float:
        """Return the step that leaves about this share of the entries nonzero."""
        return float(np.quantile(self._magnitudes, 1 - share)) / (1 - ROUNDING)

    def error(self, step: float) -> float:
        """Return the squared error that `step` adds."""
        scaled = self._magnitudes / step
        rounded = np.floor(scaled + ROUNDING)
        residuals, nonzero = scaled - rounded, rounded > 0
        removed_by_bias = (residuals @ nonzero) ** 2 / max(1, np.count_nonzero(nonzero))
        # The sample may miss a sparse core's few large entries, so at least one is assumed.
        return step**2 * max((residuals @ residuals - removed_by_bias) * self._entries / scaled.size, 1 / 12)


def _peak(core: Array) -> float:
    return float(max(core.max(), -core.min()))
