"""The error of a selection: its map, and its root mean square in the real gaps."""

import math

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.measurement.mask import depths
from fctn_cli.recovery.pictures import blurred, seen_pixels
from fctn_cli.recovery.priors.task import Task
from fctn_cli.recovery.validation.clues import Clues
from fctn_cli.recovery.validation.errors import ErrorModel, fit_errors
from fctn_cli.recovery.validation.hiding import passing_gaps
from fctn_cli.recovery.validation.judge import Selection

MISFIT = 1.25  # real data is not Gaussian, and errs by this much more variance than the spectral model expects
SURVEYED, DRAWS = 20_000, 40  # entries of the real gaps, over which the variance is averaged; and pictures, at most
LEAST_COVERAGE, MOST_UNVALIDATED = 0.85, 0.25  # shares: of held-out samples in their interval, and of the gaps' entries
FEWEST_CASES = 1  # independent errors among the held-out samples; a lost picture counts as a quarter or less
UNVOUCHED = (
    "Validation cannot vouch for the error map, as no samples could be hidden that are like much of what is missing. "
    "Take it as a rough guide."
)


def some_gaps(task: Task) -> Array:
    """Flat positions in the gaps that matter, in rising order. In a long series they lie in some of the pictures."""
    gaps, rng = passing_gaps(task.samples.known, task.problem.wanted), np.random.default_rng(task.method.seed)
    pictures = gaps.reshape(-1, math.prod(gaps.shape[-2:]))
    counts = np.count_nonzero(pictures, 1)
    # Each draw stands for the same number of entries, so a picture is drawn in proportion to its gaps.
    drawn = np.searchsorted(np.cumsum(counts), (np.arange(DRAWS) + 0.5) / DRAWS * counts.sum())
    positions = [
        k * pictures.shape[1] + rng.choice(np.flatnonzero(pictures[k]), n * SURVEYED // DRAWS)
        for k, n in zip(*np.unique(drawn, return_counts=True), strict=True)
    ]
    return np.sort(np.concatenate(positions))


def _depths_at(index: Array, task: Task) -> Array:
    pictures = task.samples.known.reshape(-1, *task.samples.known.shape[-2:])
    picture, pixel = np.divmod(index, pictures[0].size)
    some, place = np.unique(picture, return_inverse=True)
    return depths(pictures[some]).reshape(len(some), -1)[place, pixel]


class Uncertainty:
    """Learns the errors of the `chosen` mix, which has not seen the task's held-out samples."""

    def __init__(self, task: Task, chosen: Selection) -> None:
        self._model: ErrorModel | None = None
        held, known = task.held, task.samples.known
        if held.validates:
            self._model = fit_errors(
                Clues(task, chosen.estimate, chosen.residuals(task)),
                held,
                chosen.misses,
                task.samples.noise,
                _posterior_variance(task),
                task.method.wants_error,
            )
            if task.method.wants_error:
                task.monitor.journal.figures["coverage"] = round(self._model.coverage, 4)
        self._cases = len(held.index) / held.clump
        self._validated_depth = -1  # how far from a pixel that some picture shows
        if task.method.wants_error and held.validates:
            unseen = ~seen_pixels(known)
            judged = (depths(~unseen).astype(int) - ~unseen).ravel()[held.index % unseen.size]
            self._validated_depth = int(np.quantile(judged, 0.99))
            self._deepest = _depths_at(held.index, task).max() if task.pattern == "gaps" else 0

    def at(self, index: Array, task: Task, estimate: Array, residuals: Array | None) -> float | None:
        """The root-mean-square error to expect at those flat positions of a `task` that has all the samples."""
        if self._model is None:
            return None
        return float(np.sqrt(self._model.variance(Clues(task, estimate, residuals).at(index)).mean()))

    def map(self, task: Task, estimate: Array, residuals: Array | None = None, trust: Array | None = None) -> Array:
        """The standard errors of `estimate`, in the problem's units.

        `trust` is how surely each entry has a sample that is no outlier; by default, the task's weights.
        """
        samples, model = task.samples, self._model
        trust = samples.weight if trust is None else trust
        if model is None:  # no more is known than the spread of the samples
            spread = np.nanvar(task.problem.observed) / (1 if task.scale is None else task.scale**2)
            variance = np.broadcast_to(spread, estimate.shape).astype(np.float32)
        else:
            variance = Clues(task, estimate, residuals).mapped(model.variance, samples.doubtful or samples.noise > 0)
            variance *= np.float32(model.widening)
            np.maximum(variance, self._beyond_validation(estimate, trust > 0), out=variance)
            if model.coverage < LEAST_COVERAGE or self._cases < FEWEST_CASES or self._mostly_deeper(task):
                task.monitor.journal.warnings.append(UNVOUCHED)
        # At a sample, the prediction from the others and the sample itself are combined by their precisions.
        variance *= 1 - trust * (variance / (variance + samples.noise) if samples.noise else 1)
        return np.sqrt(variance) * np.float32(1 if task.scale is None else task.scale)

    def _mostly_deeper(self, task: Task) -> bool:
        """Whether many of the real gaps lie deeper than any held-out sample did."""
        if task.pattern != "gaps":
            return False
        return bool(np.mean(_depths_at(some_gaps(task), task) > self._deepest) > MOST_UNVALIDATED)

    def _beyond_validation(self, estimate: Array, known: Array) -> Array:
        """Where no picture has a sample for further than any held-out one lay, such as on land: the variogram.

        It is the mean squared difference between entries of each picture, at the distance to the nearest sample.
        """
        seen = seen_pixels(known)
        depth = depths(seen).astype(int) - seen
        floor, beyond = np.zeros((), np.float32), depth > self._validated_depth
        if not beyond.any():
            return floor
        table = np.zeros((*estimate.shape[:-2], depth.max() + 1), np.float32)
        for level in range(depth.max() + 1):
            lag, total, count = 1 << level, 0.0, 0
            for axis in (-2, -1):
                lines, both = np.moveaxis(estimate, axis, -1)[..., ::3, :], np.moveaxis(seen, axis, -1)[::3]
                pairs = both[:, lag:] & both[:, :-lag]
                total += np.sum((lines[..., lag:] - lines[..., :-lag]) ** 2 * pairs, (-2, -1))
                count += int(np.count_nonzero(pairs))
            table[..., level] = total / max(count, 1)
        table = np.maximum.accumulate(table, -1)
        return blurred(table[..., np.maximum(depth, 0)], 1, 2) * beyond


def _posterior_variance(task: Task) -> float:
    """The error's variance by the spectral model's own account, if there is one."""
    if not task.spectral:
        return 0.0
    fit = task.spectral[0]
    return MISFIT * float(fit.spectrum.mean(fit.spectrum.power * (1 - fit.gain)).item())
