"""The stages that fill a mosaic, and remove its noise in the same solve.

No sample can be hidden as the missing entries are, since each pixel has only one. So the result is measured again
through a shifted pattern, which hides the real samples, and the same solve is judged on those.
"""

import math

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.parallel import each
from fctn_cli.recovery.calibration.outliers.spikes import find_spikes
from fctn_cli.recovery.measurement.filter_array import FilterArray
from fctn_cli.recovery.measurement.outliers import plausible
from fctn_cli.recovery.pictures import blurred
from fctn_cli.recovery.priors.denoising.groups import ONE_PASS, denoise
from fctn_cli.recovery.priors.mosaic.curvature import demosaic
from fctn_cli.recovery.problem import Effort, Recovery
from fctn_cli.recovery.run import Run
from fctn_cli.recovery.stages.denoising import own_up_to_noise_left_in
from fctn_cli.recovery.stages.stabilising import unstabilised
from fctn_cli.recovery.validation.imitation import busiest, fit_variance, variance_of

TRIAL_ENTRIES = 40_000
ONE_LEVEL = "A mosaic is denoised with one level for each picture, so the rest of --noise-level is not used."
FIRST_NOISE = 1.4  # times the samples' noise: interpolated noise is coarse, and the denoiser expects it white


def reject_hot_pixels(run: Run) -> None:
    """Spikes among the samples of one filter."""
    filters, sensor = run.measurement.operator, run.measurement.sensor
    if not (isinstance(filters, FilterArray) and sensor and filters.axis in run.origin[:-2]):
        return
    axis, period, (height, width) = run.origin.index(filters.axis), len(filters.pattern), run.values.shape[-2:]
    evened = sensor.noise.stabilised(run.values, run.per_picture(sensor.levels))
    raw = np.fmax.reduce(evened, axis)
    raw = np.pad(raw, [(0, 0)] * (raw.ndim - 2) + [(0, -height % period), (0, -width % period)], constant_values=np.nan)
    squares = raw.reshape(-1, raw.shape[-2] // period, period, raw.shape[-1] // period, period)
    # Without measurable noise, the levels are 1, and only what stands out by several times the range is a spike.
    spikes = np.stack([find_spikes(np.ascontiguousarray(frame.transpose(1, 3, 0, 2))) for frame in squares])
    spikes = spikes.transpose(0, 3, 1, 4, 2).reshape(raw.shape)[..., :height, :width]
    run.reject(np.expand_dims(spikes, axis) | ~plausible(run.values))


def fill_mosaic(run: Run) -> None:
    filters = run.measurement.operator
    if not isinstance(filters, FilterArray) or filters.axis not in run.origin[:-2]:
        return
    run.monitor.journal.options_read.append("effort")
    axis, effort = run.origin.index(filters.axis), run.method.effort
    sensor, values, sigma = run.measurement.sensor, run.values, 0.0
    if sensor and sensor.noisy.any():
        values, sigma = sensor.noise.stabilised(values, run.per_picture(sensor.levels)), 1.0
        run.monitor.journal.warnings += [ONE_LEVEL] * (sensor.unevenness is not None)
    frames = np.moveaxis(values, axis, -3)
    sampled = [index for index in np.ndindex(frames.shape[:-3]) if np.isfinite(frames[index]).any()]
    estimate, doubt = np.zeros((2, *frames.shape), np.float32)

    with run.monitor.journal.stage("mosaic") as stage:
        for count, solved in enumerate(each(lambda index: _solve(frames[index], sigma, effort), sampled)):
            estimate[sampled[count]], doubt[sampled[count]] = solved
            run.monitor.advance("mosaic", (count + 1) / len(sampled))
        stage["share"] = 1.0
    with run.monitor.journal.stage("error model"):
        middle = sampled[len(sampled) // 2]
        factors = _trial(frames[middle], estimate[middle], doubt[middle], filters, sigma, run)
        variance = variance_of(factors, [doubt]) * (sigma > 0 or np.isnan(frames))

    # Wider gaps than the pattern's own are left to the priors for gaps.
    near = blurred(np.isfinite(frames).astype(np.float32), *[1] * len(filters.pattern)) > 0
    held_out = math.sqrt(np.mean(variance[near & np.isnan(frames)], dtype=np.float64))
    estimate, error, changed = (np.moveaxis(each, -3, axis) for each in (estimate, np.sqrt(variance), near))
    found = Recovery(estimate.astype(values.dtype), held_out_error=held_out, noise=sigma, error=error)
    if sensor and sigma:
        found = unstabilised(found, run.values, sensor, run.per_picture(sensor.levels), np.ones((), bool))[0]
    else:
        changed = changed & np.isnan(values)
    run.accept("mosaic", found, changed, {})
    own_up_to_noise_left_in(run)
    run.settle()


def _solve(values: Array, sigma: float, effort: Effort) -> tuple[Array, Array]:
    """Under noise, steps toward the samples alternate with the group denoiser."""
    estimate, doubt = demosaic(values, effort.work, sigma**2)
    if sigma:
        # Each sample stands for `gain` entries, as in message passing. More than a few would not be stable.
        known, gain = np.isfinite(values), min(len(values), 3)
        estimate = denoise(estimate, FIRST_NOISE * sigma, passes=ONE_PASS if effort.groups else ())
        for turn in range(1, 1 + round(effort.work)):
            moved = np.where(known, estimate + gain * (values - estimate), estimate)
            estimate = denoise(moved, math.sqrt(gain) * sigma, pilot=estimate, passes=ONE_PASS, turn=turn)
    return estimate, doubt


def _trial(values: Array, estimate: Array, doubt: Array, filters: FilterArray, sigma: float, run: Run) -> Array:
    """How the variance of the error grows with the `doubt`, from a busy part of one frame."""
    known, period = np.isfinite(values), len(filters.pattern)
    window = busiest((doubt * known).sum(0), max(math.isqrt(TRIAL_ENTRIES // len(values)), 8 * period))
    shifts = sorted(np.ndindex(period, period), key=lambda shift: -sum(min(each, period - each) for each in shift))
    shifted = min((filters.shifted(*shift) for shift in shifts), key=lambda it: np.sum(it.pattern == filters.pattern))
    seen, truth = shifted.mask(values.shape)[:, *window], estimate[:, *window]
    noise = sigma * np.random.default_rng(run.method.seed).standard_normal(truth.shape, np.float32)
    trial, doubts = _solve(np.where(seen, truth + noise, np.nan), sigma, run.method.effort)
    return fit_variance(trial - truth, [doubts], known[:, *window] & (~seen | seen.all()))
