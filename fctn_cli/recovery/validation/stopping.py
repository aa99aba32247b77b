"""Ends an iteration once the held-out samples no longer gain by it."""

from collections.abc import Iterable, Sequence

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.validation.hiding import HeldOut
from fctn_cli.recovery.validation.stacking import best_mix


def follow(
    held: HeldOut, guesses: Iterable[Array], rivals: Sequence[Array], price: float, patience: int
) -> tuple[list[Array], float]:
    """Draw `guesses` at the held-out samples until they stop adding to what the `rivals`' guesses already give.

    A step must gain `price` dB, on average over the last half of the steps, or over the last `patience` if those are
    more. Returns each step's residuals, and the greatest gain over the first rival.
    """
    others = [held.values - rival for rival in rivals]
    residuals, gains, medians = [], [best_mix(held, others)[1]], [0.0]
    for step, guess in enumerate(guesses, 1):
        residuals.append(held.values - np.asarray(guess))
        gains.append(max(best_mix(held, [*others, residuals[-1]])[1], gains[-1]))
        # The mean square may hang on a few pixels for a while, and the median still show progress.
        medians.append(max(_median_gain(others[0], residuals[-1]), medians[-1]))
        span = max(patience, step // 2, round(2 * gains[-1]))  # it may ring, and a large gain is worth the wait
        if step >= span and all(each[-1] - each[-1 - span] <= price * span for each in (gains, medians)):
            break
    return residuals, gains[-1]


def _median_gain(before: Array, after: Array) -> float:
    sizes = [np.median(np.abs(each)) + 1e-20 if len(each) else 1 for each in (before, after)]
    return float(20 * np.log10(sizes[0] / sizes[1]))
