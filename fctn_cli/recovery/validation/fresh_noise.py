"""Hides noise in place of samples, for where a held-out pixel would share its neighbours' noise.

If y has noise n, and n′ is fresh noise of the same spectrum, then y + a·n′ and y − n′/a have independent noises. So an
estimate from the first can be judged against the second, at every entry (Pang et al., 2021).
"""

import math
from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.priors.task import Task
from fctn_cli.recovery.problem import Samples
from fctn_cli.recovery.validation.clues import Clues
from fctn_cli.recovery.validation.errors import fit_errors
from fctn_cli.recovery.validation.hiding import HeldOut
from fctn_cli.recovery.validation.judge import Selection

ADDED = 0.5  # a: less keeps the trial closer to the real task, and makes the judges noisier
LEAST_SIDE, MOST_SIDE = 48, 144  # of a trial; between these it has a third of the pictures' side
STRIP = 48  # pixels: a trial is put together from strips about this wide, from all over the pictures
MOST_JUDGES = 100_000
MISFIT = 1.8  # detail that was lost with the noise, and a noise model that is a little off, add to the variance


class FreshNoise:
    """A trial on a sample of a `task` that has a value at every entry. Only those that are `real` judge."""

    def __init__(self, task: Task, real: Array) -> None:
        rng, noise = np.random.default_rng(task.method.seed), task.samples.noise
        rows, columns = _strips(real, -2), _strips(real, -1)
        self._plain, real = (each.take(rows, -2).take(columns, -1) for each in (task.samples.values, real))
        shape = self._plain.shape
        self._fresh = math.sqrt(noise) * task.spectrum.coloured(rng.standard_normal(shape, np.float32))
        index = np.flatnonzero(real)
        index = index if len(index) <= MOST_JUDGES else np.sort(rng.choice(index, MOST_JUDGES, replace=False))
        judges = self._plain.ravel()[index] - self._fresh.ravel()[index] / ADDED
        clump = float(np.mean(task.spectrum.power**2))
        self.trial = replace(
            task,
            monitor=task.monitor.within("trial"),
            samples=Samples(self._plain + ADDED * self._fresh, np.ones(shape, bool), (1 + ADDED**2) * noise),
            held=HeldOut(index, judges, np.ones(len(index), np.float32), clump),
        )
        self._task = task

    def without_fresh_noise(self, error: float) -> float:
        """A root-mean-square `error` on the judges, as it would be on held-out samples with their own noise alone."""
        added = float(np.mean(self._fresh.ravel()[self.trial.held.index] ** 2)) / ADDED**2
        return math.sqrt(max(error**2 - added, self._task.samples.noise))

    def standard_errors(self, chosen: Selection, estimate: Array) -> Array:
        """Those of `estimate`, which is the `chosen` mix on the whole task.

        The judges are too noisy to show where the errors lie, so the model learns that from the fresh noise that came
        through. Their mean square is the covariance of the two: Tweedie's formula for the posterior variance.
        """
        trial, index = self.trial, self.trial.held.index
        plain = replace(
            trial, samples=replace(trial.samples, values=self._plain), monitor=trial.monitor.within("plain")
        )
        before = chosen.refit(plain)[0]
        passed = (chosen.estimate - before).ravel()[index] / ADDED
        variance = MISFIT * max(float(np.mean(passed * self._fresh.ravel()[index])), float(np.mean(passed**2)))
        misses = passed * math.sqrt(variance / max(float(np.mean(passed**2)), 1e-30))
        model = fit_errors(Clues(plain, before), trial.held, misses, 0.0, 0.0, for_map=False)
        return np.sqrt(Clues(self._task, estimate).mapped(model.variance, everywhere=True))


def _strips(real: Array, axis: int) -> Array:
    """Positions along `axis`, in a few runs that are spread evenly over the `real` entries."""
    length = real.shape[axis]
    side = int(np.clip(length // 3, LEAST_SIDE, MOST_SIDE))
    if length <= side:
        return np.arange(length)
    count, weights = side // STRIP, np.cumsum(np.moveaxis(real, axis, 0).reshape(length, -1).sum(1))
    centres = np.searchsorted(weights, weights[-1] * (np.arange(count) + 0.5) / count)
    width = side // count
    return np.unique(np.clip(centres - width // 2, 0, length - width)[:, None] + np.arange(width))
