"""Each picture's own level and scale. Bands differ a hundredfold in both, and the models assume that they do not."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.parallel import each

WIDEST_RATIO = 100  # of a picture's scale to the typical one; a blank picture must not be magnified without end


def _moments(residual: Array, weight: Array) -> Array:
    """Σ weight·residualᵏ over each picture, for k = 0, 1, 2 and 4."""
    residuals, weights = (array.reshape(-1, array.shape[-2] * array.shape[-1]) for array in (residual, weight))

    def of_pictures(part: slice) -> Array:
        weighted = weights[part] * residuals[part]
        squares = weighted * residuals[part]
        return np.stack([weights[part].sum(1), weighted.sum(1), squares.sum(1), np.vecdot(squares, squares)])

    step = max(1, (1 << 18) // residuals.shape[1])
    sums = each(of_pictures, (slice(start, start + step) for start in range(0, len(residuals), step)))
    return np.concatenate(list(sums), 1, dtype=np.float64).reshape(4, *residual.shape[:-2], 1, 1)


@dataclass(frozen=True)
class Levels:
    """data = level + scale·standard. The scale is a product of one factor for each non-spatial axis."""

    level: Array
    factors: tuple[Array, ...]

    @property
    def scale(self) -> Array:
        return reduce(np.multiply.outer, self.factors, np.ones((), np.float32))[..., None, None]

    def remove(self, data: Array, out: Array | None = None) -> Array:
        standard: Array = np.subtract(data, self.level, out=out)
        standard *= 1 / self.scale
        return standard

    def apply(self, standard: Array, out: Array | None = None) -> Array:
        data: Array = np.multiply(standard, self.scale, out=out)
        data += self.level
        return data


def picture_means(values: Array, weight: Array) -> Array:
    """Each picture's weighted mean, drawn toward the common one as far as it has too few samples to be trusted."""
    counts, sums, squares, _ = _moments(values, weight)
    common = sums.sum() / (counts.sum() + 1e-9)
    means = (sums + 1e-9 * common) / (counts + 1e-9)
    spread = max(squares.sum() / (counts.sum() + 1e-9) - common**2, 1e-12)
    doubt = (np.maximum(squares - sums * means, 0) + spread) / (counts + 1e-9) / (counts + 1)
    real = max(float(np.average((means - common) ** 2 - doubt, weights=counts + 1e-30)), 0)
    return (common + (means - common) * real / (real + doubt)).astype(np.float32)


def scale_factors(residual: Array, weight: Array) -> tuple[Array, ...]:
    """The factors that even out `residual`'s variance. Differences that chance explains are left alone."""
    counts, _, squares, fourths = _moments(residual, weight)
    variance, factors = np.ones_like(squares), []
    for axis in range(residual.ndim - 2):
        rest = tuple(a for a in range(residual.ndim) if a != axis)
        parts = counts + 1e-9, squares / variance + 1e-30, fourths / variance**2
        count, total, fourth = (part.sum(rest, keepdims=True) for part in parts)
        log = np.log(np.maximum(total / count, total.sum() / count.sum() / WIDEST_RATIO**2))
        log -= np.average(log, weights=count)
        doubt = np.maximum(fourth / total**2 - 1 / count, 2 / count)
        real = max(float(np.average(log**2 - doubt, weights=count)), 0)
        factor = np.exp(log * real / (real + doubt))
        variance = variance * factor
        factors.append(np.sqrt(factor).ravel().astype(np.float32))
    return tuple(factors)


def levels_of(values: Array, weight: Array) -> Levels:
    level = picture_means(values, weight)
    return Levels(level, scale_factors(values - level, weight))
