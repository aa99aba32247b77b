"""Checks that the outliers found among quantized samples are real.

Dither scatters a sample over the levels on both sides of its true value. With few levels, the outlier model can
mistake the rarer level for outliers. The result then snaps to the levels, and is far worse than a plain one.
"""

from collections.abc import Callable

import numpy as np

from fctn_cli.arrays import Array

AGREEMENT = 0.03  # two estimates of the outliers' share that are this close need no further check
WORSE = 1.03  # a ratio of squared errors: a sound model comes within 1.5% of the plain one, and one that snaps 7% above
WORTH_DOUBTING = 0.015  # with a smaller share of outliers, doubting every sample costs more than it gains

WARNING = (
    "Outliers cannot be told from the dither at so few levels, so none were removed. "
    "If there are some, they have lowered the result's contrast."
)


def has_two_levels(limits: tuple[float, float], step: float) -> bool:
    """In one-bit data, no model can tell outliers from a lower contrast."""
    return limits[1] - limits[0] < 1.5 * step


def outliers_hold_up(samples: Array, robust: Array, share: float, plain: Callable[[], Array]) -> bool:
    """Whether a `robust` prediction of the `samples`, which rejected that `share` of them, is sound.

    If a share ε of the samples are outliers, their mean is (1 − ε)·truth + a constant. So the slope of the samples on
    a sound prediction is 1 − ε. Where it is not, the `plain` model is fitted too, and each prediction is judged after
    its own best straight line. That line gives the plain model back the contrast that real outliers took from it, so a
    tie speaks for the robust one. No prediction may have seen the sample that it predicts.
    """

    def regressed(prediction: Array) -> tuple[float, float]:
        x, y = (each.astype(np.float64) - each.mean() for each in (prediction, samples))
        slope = float(x @ y / (x @ x + 1e-30))
        return slope, float(np.sum((y - slope * x) ** 2))

    slope, squares = regressed(robust)
    if abs(1 - slope - share) < AGREEMENT:
        return True
    return squares <= WORSE * regressed(plain())[1]
