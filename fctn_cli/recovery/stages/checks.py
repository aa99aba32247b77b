"""The first and the last look at a block."""

import math

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.entrywise import entrywise
from fctn_cli.recovery.measurement.outliers import plausible
from fctn_cli.recovery.run import Run

BOUNDED = 0.005  # the share of samples at the least or greatest value that makes it a bound
FAR = 0.3  # of the samples' range: a fill this far beyond it is no estimate, but a fit that ran away
POOR = 0.9  # of the samples' standard deviation about their pictures' means

FAR_FILLS = "Some fills lay far beyond the range of the samples. In their pictures, fills were held to that range."
POOR_RESULT = (
    "The held-out error{} is about as large as a picture's own spread, so those values are little more than a guess. "
    "--save-error shows where."
)


def _believable(run: Run, values: Array) -> Array:
    believed = plausible(values) if run.likelihood.outliers else np.isfinite(values)
    return values.ravel() if believed.all() else values[believed]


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
    if run.values.min() >= low and run.values.max() <= high:
        return
    entrywise(
        lambda x, seen: np.where(x == seen, x, x.clip(low, high)), run.values, run.inner(observed), out=run.values
    )


def distrust_far_fills(run: Run) -> None:
    """A picture with a fill that is far beyond all samples, or no number, has its fills held to the samples' range."""
    scale, observed = run.measurement.scale, run.inner(run.observed)
    low, high = run.measurement.limits or (float(np.nanmin(observed)), float(np.nanmax(observed)))
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):  # a log scale has no bound at or below zero
        ends = scale.forward(np.array([low - FAR * (high - low), low, high, high + FAR * (high - low)]))
    least, low, high, greatest = np.where(np.isnan(ends), -np.inf, ends).tolist()
    sound = (run.values.min((-2, -1)) >= least) & (run.values.max((-2, -1)) <= greatest)
    for picture in map(tuple, np.argwhere(~sound)):
        values, filled = run.values[picture], np.isnan(observed[picture]) | run.rejected[picture]
        if not ((values[filled] >= least) & (values[filled] <= greatest)).all():
            held = np.nan_to_num(values, nan=(low + high) / 2).clip(low, high)
            if run.error is not None:
                run.error[picture][filled & (held != values)] = (high - low) / 12**0.5
            np.copyto(values, held, where=filled)
            run.monitor.journal.warnings.append(FAR_FILLS)


def doubt_a_poor_result(run: Run) -> None:
    """Warn if a held-out error is near the data's own spread. Noise counts for neither."""
    noise = max((each.noise for _, each in run.passes.values()), default=0)
    spread = float(run.values[..., ::2, ::2].var((-2, -1), dtype=np.float64).mean()) if noise else _sample_variance(run)
    for name, (_, recovery) in run.passes.items():
        if (recovery.held_out_error or 0) ** 2 - recovery.noise**2 > POOR**2 * spread + recovery.noise**2 / 4:
            run.monitor.journal.warnings.append(POOR_RESULT.format("" if name == "samples" else f" in the {name}"))


def _sample_variance(run: Run) -> float:
    """Of some of the samples that were kept, about their pictures' means."""
    step = 1 + math.isqrt(math.prod(run.values.shape[-2:]) // 4096)
    values, observed, rejected = (
        each[..., ::step, ::step] for each in (run.values, run.inner(run.observed), run.rejected)
    )
    kept = np.isfinite(observed) & ~rejected
    return float(np.mean((values - values.mean((-2, -1), keepdims=True))[kept] ** 2)) if kept.any() else math.inf
