"""The first and the last look at a block."""

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.measurement.outliers import plausible
from fctn_cli.recovery.run import Run

BOUNDED = 0.005  # the share of samples at the least or greatest value that makes it a bound


def _believable(run: Run, values: Array) -> Array:
    return values[plausible(values) if run.likelihood.outliers else np.isfinite(values)]


def fill_if_constant(run: Run) -> bool:
    """If all samples have one value, that is the result."""
    samples = _believable(run, run.values)
    if constant := bool(samples.min() == samples.max()):
        run.reject(run.values != samples[0])
        run.values[...] = samples[0]
    return constant


def keep_within_bounds(run: Run) -> None:
    """Data that is never negative stays so.

    Many samples at one end, as in a black background, show that nothing lies beyond it. So do a quantizer's levels.
    """
    measurement = run.measurement
    observed = measurement.scale.forward(run.observed)
    samples = _believable(run, observed)
    low, high = (
        end if run.likelihood.step or np.mean(samples == end) > BOUNDED + 2 / len(samples) else beyond
        for end, beyond in ((samples.min(), -np.inf), (samples.max(), np.inf))
    )
    if measurement.scale.name == "linear" and (measurement.limits or (samples.min(),))[0] >= 0:
        low = max(low, 0)
    np.copyto(run.values, run.values.clip(low, high), where=run.values != run.inner(observed))
