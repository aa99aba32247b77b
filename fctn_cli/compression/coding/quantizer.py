"""The core's quantizer: one step for every entry, with a wider bin at zero."""

import math

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.compression.coding.integers import MAGNITUDE_LIMIT
from fctn_cli.parallel import in_pieces

ROUNDING = 0.33  # Added before rounding down. Below ½ it makes more zeros, which save more than they add in error.
SAMPLE_ENTRIES = 1 << 16  # Entries from which a step's error is predicted, to about 1%.
BISECTIONS = 18  # Narrow the 47 octaves of possible steps to a part in 8000.


def quantize(core: Array, step: float) -> tuple[Array, float]:
    """Return the integers, and the mean by which the nonzero ones fall short of the core, in steps."""
    flat = core.reshape(-1)
    peak = max(in_pieces(lambda part: _peak(flat[part]), flat.size))
    integers = np.empty(flat.size, np.int32 if peak < step * 2**30 else np.int64)

    def piece(part: slice) -> tuple[float, int]:
        scaled = np.abs(flat[part], dtype=np.float64 if peak > step * 2**20 else None)
        scaled /= step
        rounded = np.floor(scaled + ROUNDING)
        scaled -= rounded
        nonzero = rounded > 0
        integers[part] = np.copysign(rounded, flat[part], out=rounded)
        return float((scaled * nonzero).sum()), int(np.count_nonzero(nonzero))

    shortfall, count = np.sum(in_pieces(piece, flat.size), axis=0)
    return integers.reshape(core.shape), float(shortfall / max(1, count))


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
