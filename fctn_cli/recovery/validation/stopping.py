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
    residuals, gains = [], [best_mix(held, others)[1]]
    for step, guess in enumerate(guesses, 1):
        residuals.append(held.values - np.asarray(guess))
        gains.append(max(best_mix(held, [*others, residuals[-1]])[1], gains[-1]))
        span = max(patience, step // 2, round(2 * gains[-1]))  # it may ring, and a large gain is worth the wait
        if step >= span and gains[-1] - gains[-1 - span] <= price * span:
            break
    return residuals, gains[-1]
