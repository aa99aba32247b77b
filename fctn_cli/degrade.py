"""Simulated damage: outliers, then noise, then dithered quantization, then sampling."""

import math
from dataclasses import dataclass

import numpy as np

from fctn_cli.arrays import Array, Grid, Region
from fctn_cli.parallel import in_pieces


def dithered(values: Array, step: float, rng: np.random.Generator) -> Array:
    """step·(⌊(x + ξ) / step⌋ + ½) with ξ uniform on ±step / 2, whose mean is x."""
    return step * (np.floor(values / step + rng.uniform(-0.5, 0.5, values.shape)) + 0.5)


@dataclass(frozen=True)
class Degradation:
    """`sigma` and `delta` are shares of the data's range. Outliers are its ends, or with `uniform` any value in it."""

    sampling_rate: float = 1.0
    outlier_rate: float = 0.0
    tubes: bool = False
    uniform: bool = False
    sigma: float = 0.0
    delta: float = 0.0
    one_bit: bool = False
    seed: int = 0


class Degraded:
    """The grid `truth`, whose range is `low` to `high`, as it would be measured.

    Each row has its own random numbers, so an entry is the same whichever region asks for it.
    """

    def __init__(self, truth: Grid, low: float, high: float, how: Degradation) -> None:
        self.shape, self.dtype = truth.shape, truth.dtype
        self._truth, self._low, self._span, self._how = truth, low, high - low, how
        rows, width = self.shape[0], math.prod(self.shape[1:])
        rng, samples = np.random.default_rng(how.seed), round(how.sampling_rate * rows * width)
        if rows * width < 10**9:  # numpy's limit for a draw with an exact total
            self._kept = rng.multivariate_hypergeometric(np.full(rows, width), samples)
        else:
            self._kept = rng.binomial(width, how.sampling_rate, rows)

    def __getitem__(self, region: Region, /) -> Array:
        rows = range(self.shape[0])[region[0] if region else slice(None)]
        values = np.array(self._truth[region])

        def degrade(part: slice) -> None:
            for line, row in zip(values[part], rows[part], strict=True):
                self._degrade(line, np.random.default_rng([self._how.seed, 1, row]), self._kept[row], region[1:])

        in_pieces(degrade, len(rows), math.prod(self.shape[1:]))
        return values

    def _degrade(self, line: Array, rng: np.random.Generator, kept: int, part: Region) -> None:
        """Damage, in place, that `part` of a row."""
        how, shape = self._how, self.shape[1:]
        lost = np.ones(shape, bool)
        lost.ravel()[rng.choice(lost.size, kept, replace=False, shuffle=False)] = False
        lost = lost[part] | np.isnan(line)
        if self._span and (how.sigma or how.delta or how.one_bit or how.outlier_rate):
            unit = np.zeros(shape)
            unit[part] = (line - self._low) / self._span
            changed = np.full(shape, bool(how.sigma or how.delta or how.one_bit))
            if how.outlier_rate:
                hit = rng.random((shape[0], *[1] * (len(shape) - 1)) if how.tubes else shape) < how.outlier_rate
                unit = np.where(hit, rng.random(shape) if how.uniform else rng.integers(0, 2, shape), unit)
                changed |= hit
            if how.sigma:
                unit += how.sigma * rng.standard_normal(shape)
            if how.delta:
                unit = dithered(unit, how.delta, rng)
            if how.one_bit:
                unit = (unit > rng.random(shape)).astype(float)
            np.copyto(line, self._low + self._span * unit[part], where=changed[part])
        line[lost] = np.nan
