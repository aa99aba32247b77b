"""From a recovery of logarithms back to the data's own units."""

from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.problem import Recovery

OVERSHOOT = 2  # a fill may exceed the greatest sample by this factor; an error in the logarithm has no bound otherwise


def from_logarithms(logs: Recovery, observed: Array, limits: tuple[float, float] | None) -> Recovery:
    """The recovery of `observed`, given that of its natural logarithm.

    A value is exp(estimate), the median of a log-normal law. A standard error s of the logarithm becomes
    value·s (the delta method), so that error / value is the relative error.
    """
    highest = limits[1] if limits else float(np.nanmax(observed))
    values = np.exp(np.minimum(logs.values, np.log(OVERSHOOT * highest)))
    kept = logs.values == np.log(observed)
    np.copyto(values, observed, where=kept)
    typical = float(np.sqrt(np.mean(np.square(values[~kept], dtype=np.float64)))) if not kept.all() else 0.0
    return replace(logs.in_units(typical), values=values, error=None if logs.error is None else logs.error * values)
