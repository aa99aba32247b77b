"""Hides whole dates, to judge how lost ones are filled."""

import math

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.measurement.mask import slices_with_samples
from fctn_cli.recovery.pictures import blurred
from fctn_cli.recovery.problem import Problem
from fctn_cli.recovery.validation.hiding import GOLDEN, MOST_SLICES, HeldOut
from fctn_cli.tensor.transforms import along

SHARE = 0.25  # of the dates: each errs as a whole, so it takes many to judge by
ENTRIES = 40_000  # that are scored, over all the hidden dates
PAIRS = 48  # of dates, that a pixel's change is measured on
FIRM = 0.7  # the share of a date that must have been observed, or else fills are judged by fills


def date_axis(problem: Problem) -> int | None:
    return next((place for place, each in enumerate(problem.axes[:-2]) if each.days is not None), None)


def pixel_change(problem: Problem, axis: int) -> Array:
    """For each entry, the logarithm of the usual squared change of its pixel and band from one date to the next."""
    kept = np.flatnonzero(slices_with_samples(np.isfinite(problem.observed[..., :1, :1]), axis))
    pairs = np.unique(np.linspace(1, len(kept) - 1, PAIRS).astype(int))
    changes = problem.observed.take(kept[pairs], axis) - problem.observed.take(kept[pairs - 1], axis)
    squares = blurred(np.abs(changes).mean(axis, keepdims=True) ** 2, 1)
    return np.broadcast_to(np.log(squares + squares.mean((-2, -1), keepdims=True) / 4 + 1e-14), problem.observed.shape)


def whole_dates(problem: Problem, rng: np.random.Generator) -> HeldOut | None:
    """Dates that lie as far from the others as the lost ones do, in days. None unless only whole dates are lost."""
    observed, complete = problem.observed, np.asarray(np.isfinite(problem.observed).all((-2, -1)))
    if (axis := date_axis(problem)) is None:
        return None
    present = slices_with_samples(np.isfinite(observed), axis)
    if not complete.compress(present, axis).all() or present.all() or present.sum() < 3:
        return None
    kept, positions = np.flatnonzero(present), problem.axes[axis].positions(len(present))
    days, lost = positions[kept], positions[~present]
    after = np.searchsorted(days, lost).clip(1, len(kept) - 1)
    distances = np.sort(np.minimum(np.abs(lost - days[after - 1]), np.abs(days[after] - lost)))

    # Steps of the golden ratio spread the dates evenly over the series, and over the distances.
    turns = (np.arange(len(kept)) * GOLDEN + rng.random()) % 1
    candidates = 1 + np.argsort((turns + (problem.shares_along(axis)[kept] < FIRM))[1:-1])
    judged: list[int] = []
    hidden, budget = np.zeros(len(kept), bool), max(SHARE * len(kept), 1)
    for date in candidates:
        reach = distances[int((len(judged) * GOLDEN + 0.5) % 1 * len(distances))] * (1 - 1e-6)
        room = int(max(budget - hidden.sum(), 1)) // 2
        first, stop = np.searchsorted(days, [days[date] - reach, days[date] + reach])
        first, stop = max(min(first, date), date - room, 1), min(max(stop, date + 1), date + room + 1, len(kept) - 1)
        if not hidden[first - 1 : stop + 1].any():
            hidden[first:stop] = True
            judged.append(kept[date])
            if hidden.sum() >= budget or len(judged) == MOST_SLICES:
                break

    def pictures(dates: list[int] | Array) -> Array:
        return np.broadcast_to(along(np.isin(np.arange(len(present)), dates), axis, complete.ndim), complete.shape)

    area, scored = math.prod(observed.shape[-2:]), np.flatnonzero(pictures(judged))
    pixels = np.arange(area) if problem.wanted is None else np.flatnonzero(problem.wanted)
    pixels = np.sort(rng.permutation(pixels)[: math.ceil(ENTRIES / len(scored))])
    index = (scored[:, None] * area + pixels).ravel()
    weight, clump = np.ones(len(index), np.float32), len(index) / len(judged)
    return HeldOut(index, observed.ravel()[index], weight, clump, pictures=pictures(kept[hidden]))
