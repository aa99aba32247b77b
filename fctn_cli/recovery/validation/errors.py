"""Each entry's standard error, from a model that is fitted to the errors at held-out samples.

The logarithm of the variance is linear in the clues of `clues.py`: multiplicative heteroscedasticity (Harvey, 1976).
A factor then makes ±1.96 standard errors hold 95% of the errors, as in normalised conformal prediction (Lei et al.,
2018). The model knows nothing of the priors, so it serves any mix of them, under any pattern of missing entries.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.parallel import each
from fctn_cli.recovery.validation.clues import Clues
from fctn_cli.recovery.validation.hiding import HeldOut

COVERAGE, WIDTH = 0.95, 1.96
FOLDS = 4
MOST_SAMPLES = 12_000  # that the model is fitted to
PRIOR_SAMPLES = 500  # independent samples, that the prior on the coefficients counts as
FEWEST_CLUMPS = 150  # errors vary within even a lost picture, so validation counts as at least this many samples
STEPS = 12  # of Fisher scoring
NOISE_DOUBT, MODEL_DOUBT = 0.03, 0.4  # the relative errors of a measured noise variance, and of a model's own variance
EVEN_SHARE = 0.3  # of the variance is spread evenly under noise, which hides how small the smallest errors are
MOST_HOPE = 0.7  # by which the logarithm of the variance may fall on clues beyond the range that was validated
LEAST_VARIANCE = 1e-14


@dataclass(frozen=True)
class ErrorModel:
    """variance = floor + exp(intercept + Σ coefficient · clue), for clues between `low` and `high`.

    Beyond that range, which validation has seen, the coefficients are the `expected` ones.
    """

    intercept: float
    coefficients: Array
    expected: Array
    floor: float
    low: Array
    high: Array
    hope: float  # by which the logarithm of the variance may fall beyond that range
    widening: float  # the factor on the variance that gives the coverage; without it, the mean square is right
    coverage: float  # of held-out samples, by models and factors that were fitted to the other folds

    def variance(self, clues: Sequence[Array] | Array) -> Array:
        """The first of the `clues` has the result's shape, and the others broadcast against it."""
        total = np.full(clues[0].shape, self.intercept, np.float32)
        beyond, terms = np.zeros_like(total), np.column_stack([self.coefficients, self.expected, self.low, self.high])
        for clue, (learned, expected, low, high) in zip(clues, terms.astype(np.float32), strict=True):
            within = clue.clip(low, high)
            total += learned * within
            if expected:
                beyond += expected * (clue - within)
        total += np.maximum(beyond, np.float32(-self.hope))
        return np.exp(total.clip(-60, 30)) + np.float32(self.floor)


def fit_errors(
    clues: Clues, held: HeldOut, residual: Array, noise: float, expected: float, for_map: bool
) -> ErrorModel:
    """Fit the `residual` of each `held` sample.

    `noise` is the samples' own variance, which is no error. With it comes the variance that a model `expected`.
    Only a model `for_map` is cross-validated, and so has a widening and a coverage.
    """
    chosen = np.unique(np.linspace(0, len(residual) - 1, MOST_SAMPLES).astype(int))
    # The clues account for depth already, and full weights would leave the fit to a few deep gaps.
    index, weight = held.index[chosen], np.sqrt(held.weight[chosen].astype(np.float64)) + 1e-12
    squares, seen = residual[chosen].astype(np.float64) ** 2 + LEAST_VARIANCE, clues.at(index).astype(np.float64)
    centre, spread = seen.mean(1), seen.std(1)
    design = np.vstack([np.ones(len(index)), (seen - centre[:, None]) / np.maximum(spread, 0.3)[:, None]]).T
    # What the prior expects stays outside the fit, and so holds even for a clue that hardly varies in the validation.
    offset = clues.prior @ (seen - centre[:, None])
    fewest = FEWEST_CLUMPS * (held.pictures is None)  # a few dates must not teach what makes a date err
    ridge = PRIOR_SAMPLES * weight.sum() / min(len(index), max(len(residual) / held.clump, fewest))

    def fit(part: Array) -> Array:
        return _score(design[part], offset[part], squares[part], weight[part], noise, ridge)

    def calibration() -> tuple[float, float]:
        """The factor on the variance that gives the coverage, and the coverage of such factors in other folds."""
        folds, variance = clues.regions(index) % FOLDS, np.empty(len(index))
        if np.bincount(folds).max() > 0.8 * len(folds):
            folds = np.arange(len(index)) * FOLDS // len(index)
        parts = [folds == fold for fold in np.unique(folds)]
        for part, others in zip(parts, each(fit, [~part for part in parts]), strict=True):
            variance[part] = np.exp(design[part] @ others + offset[part])
        ratios, covered = squares / (variance + noise), np.empty(len(index), bool)

        def factor(part: Array | slice) -> float:
            """Noisy samples do not show the errors' own tails."""
            quantile = np.quantile(ratios[part], COVERAGE, weights=weight[part], method="inverted_cdf")
            return 1.0 if noise else float(quantile) / WIDTH**2

        for part in parts:
            covered[part] = ratios[part] <= WIDTH**2 * factor(~part)
        return factor(slice(None)), float(np.average(covered, weights=weight))

    widening, coverage = calibration() if for_map else (1.0, COVERAGE)
    if held.pictures is not None:  # a scale that is learned from few dates is in doubt itself, as in Student's law
        widening *= (1 + 2 * held.clump / len(residual)) ** 2
    fitted = fit(np.ones(len(index), bool))
    coefficients = fitted[1:] / np.maximum(spread, 0.3) + clues.prior
    mean = float(np.average(squares, weights=weight))
    if noise:  # a small difference of two large variances, each in doubt
        doubts = noise**2 * (2 / len(index) + NOISE_DOUBT**2), (MODEL_DOUBT * expected) ** 2
        mean = float(np.average([max(mean - noise, expected / 2), expected], weights=doubts[::-1]))
    even = EVEN_SHARE * bool(noise)
    level = (1 - even) * mean / np.average(np.exp(design @ fitted + offset), weights=weight)
    return ErrorModel(
        float(fitted[0] - coefficients @ centre + np.log(level)),
        coefficients,
        clues.prior,
        even * mean,
        seen.min(1),
        seen.max(1),
        0.0 if held.form == "lone" else MOST_HOPE,  # lone samples show no aliasing, and so are no harder than gaps
        1.0 if noise else widening / float(level),
        coverage,
    )


def _score(design: Array, offset: Array, squares: Array, weight: Array, noise: float, ridge: float) -> Array:
    """Maximise the Gaussian likelihood of residuals of variance noise + exp(design·β + offset), by Fisher scoring."""
    penalty = np.diag([1e-9 * weight.sum(), *[ridge] * (design.shape[1] - 1)])
    fitted, mean = np.zeros(design.shape[1]), weight @ squares / weight.sum()
    least = noise / 100  # below this, the errors are lost in the noise
    fitted[0] = np.log(max(mean - noise, least) / np.average(np.exp(offset), weights=weight))
    for _ in range(STEPS):
        variance = np.exp((design @ fitted + offset).clip(-60, 30))
        share, surprise = variance / (variance + noise), squares / (variance + noise) - 1
        information = design.T @ (design * (weight * share**2)[:, None]) + penalty
        step = np.linalg.solve(information, design.T @ (weight * share * surprise) - penalty @ fitted)
        fitted += step / max(np.abs(step).max(), 1)
    return fitted
