"""The prior for heavy clouds on a series of several years: each pixel repeats its own season.

    value = the date's level + the pixel's harmonics + a Gaussian field

A pixel's coefficients are drawn from one normal law, which the EM algorithm learns from all pixels. So a pixel that
was never seen in spring gets the spring of the pixels whose course is like its own in the other seasons.
"""

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.parallel import each, in_pieces
from fctn_cli.recovery.courses import harmonics, normal_matrices
from fctn_cli.recovery.priors.gaps.field import krige
from fctn_cli.recovery.priors.gaps.slices import is_seasonal
from fctn_cli.recovery.priors.task import Fit, Prior, Task
from fctn_cli.recovery.problem import State

NAME = "seasons"
HARMONICS = 4
PIXELS, ROUNDS = 400, 8  # that the law is learned from, and the EM iterations
HEAVY = 0.3  # the share of cloud below which the dates around tell more than other years do
STEPS = 3  # of the multigrid solver


def seasonal_fit(values: Array, weight: Array, days: Array) -> Array:
    """Dates × pixels: the levels plus the pixels' seasons, for `values` that are 0 where `weight` is."""
    design, seen = harmonics(days, HARMONICS), np.flatnonzero(weight.any(0))
    some = seen[:: len(seen) // PIXELS + 1]
    sample, known = values[:, some], weight[:, some]
    moments, level = normal_matrices(design, known), np.zeros((len(days), 1), np.float32)
    noise = float(np.vdot(sample, sample) / max(known.sum(), 1)) + 1e-12
    covariance, least = noise * np.eye(design.shape[1]), 1e-6 * noise
    for _ in range(ROUNDS):
        doubts = np.linalg.inv(moments + noise * np.linalg.inv(covariance))
        own = (doubts @ ((sample - level * known).T @ design)[..., None])[..., 0]
        residual = (sample - design @ own.T) * known
        level = (residual.sum(1) / np.maximum(known.sum(1), 1)).astype(np.float32)[:, None]
        covariance = (own.T @ own + noise * doubts.sum(0)) / max(len(own), 1) + least * np.eye(len(covariance))
        free = known.sum() - np.vdot(doubts, moments)
        noise = float(np.sum((residual - level * known) ** 2) / max(free, 1)) + least
    ridge = noise * np.linalg.inv(covariance)

    def fit(part: slice) -> Array:
        products = (values[:, part] - level * weight[:, part]).T @ design
        own = np.linalg.solve(normal_matrices(design, weight[:, part]) + ridge, products[..., None])[..., 0]
        return np.asarray(level + design @ own.T.astype(np.float32))

    return np.hstack(in_pieces(fit, values.shape[1], len(days)))


def _time_axis(task: Task) -> int | None:
    """The axis that has several years of dates, if clouds hide much of the dates that have samples."""
    along = next((place for place, axis in enumerate(task.problem.axes[:-2]) if is_seasonal(axis)), None)
    if along is None or task.pattern != "gaps":
        return None
    counts = np.count_nonzero(task.samples.known, (-2, -1))
    return along if counts[counts > 0].mean() < (1 - HEAVY) * counts.max() else None


def _fit(task: Task) -> Fit:
    along = _time_axis(task)
    assert along is not None
    days = task.problem.axes[along].days

    def fill(task: Task) -> State:
        assert task.start is not None and days is not None
        estimate = task.start.copy()
        arrays = estimate, task.samples.values, task.samples.weight, task.pictures
        out, values, weight, wanted = (np.moveaxis(array, along, 0) for array in arrays)
        for band in np.ndindex(wanted.shape[1:]):
            line = (slice(None), *band)
            if wanted[line].any() and weight[line].any():
                _fill_band(out[line], values[line], weight[line], wanted[line], days)
        return {NAME: estimate}

    return Fit(fill(task), fill)


def _fill_band(out: Array, values: Array, weight: Array, wanted: Array, days: Array) -> None:
    trend = seasonal_fit(values.reshape(len(days), -1), weight.reshape(len(days), -1), days).reshape(values.shape)

    def correct(date: int) -> None:
        field = krige(values[date] - trend[date], weight[date], STEPS)[0]
        np.copyto(out[date], trend[date] + field, where=weight[date] == 0)

    list(each(correct, np.flatnonzero(wanted & weight.any((1, 2)) & ~weight.all((1, 2))).tolist()))


ROWS = (Prior(NAME, 1, lambda task: _time_axis(task) is not None, _fit, (), 80, screened=True),)
