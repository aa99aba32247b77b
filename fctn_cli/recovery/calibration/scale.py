"""Chooses between restoring the values and restoring their logarithms.

Chlorophyll and other concentrations vary by factors and not by amounts: they are nearly log-normal (Campbell, 1995).
"""

import math

import numpy as np

from fctn_cli.arrays import Array, Grid, Region
from fctn_cli.cube import Axis
from fctn_cli.errors import InputError
from fctn_cli.parallel import each
from fctn_cli.recovery.filling import trial_task
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.measurement.mask import find_holes
from fctn_cli.recovery.measurement.model import Measurement
from fctn_cli.recovery.measurement.scales import LogScale, Scale
from fctn_cli.recovery.monitor import Journal, Monitor
from fctn_cli.recovery.priors.spectral.fit import fit_whole
from fctn_cli.recovery.priors.table import PRIORS
from fctn_cli.recovery.problem import EFFORTS, Method, Problem
from fctn_cli.recovery.validation.hiding import HeldOut, gap_shaped, scattered_positions
from fctn_cli.recovery.validation.judge import select

NARROW = 4  # where the greatest sample is under this many times the least, the two scales hardly differ
SKEWED = 1.0  # the least skewness within the pictures that is worth a trial
TRIAL_ENTRIES, TRIAL_LENGTH = 100_000, 16  # the trial's size in all, and along an axis other than rows and columns
FEWEST_JUDGES = 100  # held-out samples
CLEAR_GAIN = 0.98  # the ratio of the mean absolute errors, below which logarithms are taken


def choose_scale(
    observed: Grid, stated: Measurement, seen: Array, samples: int, method: Method, journal: Journal
) -> Scale:
    """Follow the method's `scale`, or else try both scales on a part of positive, skewed data."""
    assert stated.limits
    (low, high), likelihood, linear = stated.limits, stated.likelihood, Scale.spanning(*stated.limits)
    if method.scale == "log" and likelihood.step:
        raise InputError("Dither averages out only on the scale of the quantizer. Leave out --scale log.")
    if method.scale == "log" and low <= 0:
        raise InputError(
            f"--scale log needs positive values, and the least is {low:g}. "
            f"If that marks a gap, add --missing {low:g}; otherwise use --scale linear."
        )
    if method.scale != "auto":
        journal.options_read.append("scale")
        return LogScale() if method.scale == "log" else linear
    # Sensor noise and dither add to the values, and an instrument's operator and the paper's model are linear.
    is_linear = likelihood.noisy or stated.operator or method.paper
    if is_linear or not 0 < NARROW * low < high or samples == math.prod(observed.shape):
        return linear
    region = _window(observed.shape, seen)
    window = observed[region]
    if min(window.shape[:2]) < 2 or _skewness(window) < max(SKEWED, 2 * abs(_skewness(np.log(window)))):
        return linear
    with journal.stage("choice of scale") as stage:
        errors = _trial(window, stated.part(region).axes, method)
        stage["settings"] = errors
    if chosen := bool(errors) and errors["log_error"] < CLEAR_GAIN * errors["linear_error"]:
        journal.notes.append(
            "Restoring on a log scale, which predicts held-out samples better. --scale linear turns that off."
        )
    return LogScale() if chosen else linear


def _window(shape: tuple[int, ...], seen: Array) -> Region:
    """A region of about TRIAL_ENTRIES entries, at the place where most pixels are `seen`."""
    rest = [slice(max(n - TRIAL_LENGTH, 0) // 2, min((n + TRIAL_LENGTH) // 2, n)) for n in shape[2:]]
    side = max(math.isqrt(TRIAL_ENTRIES // math.prod(part.stop - part.start for part in rest)), 24)
    rows, columns = (
        [slice(start, min(start + side, n)) for start in np.linspace(0, max(n - side, 0), 9).astype(int).tolist()]
        for n in shape[:2]
    )
    places = sorted(((i, j) for i in range(9) for j in range(9)), key=lambda at: abs(at[0] - 4) + abs(at[1] - 4))
    i, j = max(places, key=lambda at: np.count_nonzero(seen[rows[at[0]], columns[at[1]]]))
    return rows[i], columns[j], *rest


def _skewness(values: Array) -> float:
    """Of the samples about their own picture's mean, so that bands of different brightness do not count."""
    known = np.isfinite(values)
    values = np.where(known, values, 0).astype(np.float64)
    centred = (values - values.sum((0, 1)) / np.maximum(known.sum((0, 1)), 1))[known]
    return float(np.mean((centred / centred.std()) ** 3)) if len(centred) and centred.std() else 0.0


def _trial(window: Array, axes: tuple[Axis, ...], method: Method) -> dict[str, float]:
    """The first prior's error on held-out samples under each scale, or nothing if there are too few.

    It is the mean absolute error of the square roots, which lie halfway between the two scales. That of the values
    themselves would hang on a few peaks.
    """
    pictures = np.ascontiguousarray(np.moveaxis(window, (0, 1), (-2, -1)))
    known, rng = np.isfinite(pictures), np.random.default_rng(method.seed)
    has_gaps, quick = find_holes(known).any(), Method(effort=EFFORTS["fast"], seed=method.seed)
    index = gap_shaped(pictures, rng).index if has_gaps else scattered_positions(known, rng)
    if len(index) < FEWEST_JUDGES:
        return {}

    def error(scale: Scale) -> float:
        values = scale.forward(pictures)
        low, high = float(np.nanmin(values)), float(np.nanmax(values))
        values = ((values - low) / (high - low)).astype(np.float32)
        if has_gaps:
            problem = Problem(values, Likelihood(), (*axes[2:], *axes[:2]), (*range(2, window.ndim), 0, 1))
            task = trial_task(problem, quick, Monitor(), HeldOut(index, values.ravel()[index], np.ones(len(index))))
            estimate = select([row for row in PRIORS if row.round == 0], task).estimate + task.level
        else:
            fit = fit_whole(values, index, Likelihood(), quick.effort, None, lambda done: None)
            estimate = fit.levels.apply(fit.estimate)
        guesses = scale.backward(low + (high - low) * estimate.ravel()[index].clip(0, 1).astype(np.float64))
        return float(np.abs(np.sqrt(guesses.clip(0)) - np.sqrt(pictures.ravel()[index])).mean())

    return dict(zip(("linear_error", "log_error"), each(error, (Scale(), LogScale())), strict=True))
