"""The denoisers' rows: in the table of priors, and in the shorter one of the stage that removes dense noise alone."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.measurement.noise_models import Gaussian
from fctn_cli.recovery.priors.denoising.components import first_estimate
from fctn_cli.recovery.priors.denoising.groups import GREY_PASSES, MOST_CHANNELS, SIX_PASSES, THREE_PASSES, denoise
from fctn_cli.recovery.priors.groups.layout import frame_axes
from fctn_cli.recovery.priors.task import Fit, Prior, Task
from fctn_cli.recovery.problem import State

COSINES, INPUT = "sliding cosines", "input"
STILL, MOVING = "groups across the pictures", "groups along the motion"  # patches span all pictures, or one frame


def _noisy(task: Task) -> tuple[Array, float]:
    """A value at every entry, and the standard deviation of its noise.

    Among scattered samples it is prior + weight·(values − prior) / rate, in which gaps too have become white noise.
    """
    samples = task.samples
    if task.pattern == "noise":
        return samples.values, math.sqrt(samples.noise)
    prior = task.spectral[0].prior
    residual = samples.values - prior
    jumps = samples.weight * residual / float(samples.weight.mean())
    sampling = float(np.vdot(jumps, jumps) - np.vdot(jumps, residual)) / jumps.size
    return prior + jumps, math.sqrt(samples.noise + max(sampling, 0))


def _kept(name: str, compute: Callable[[Task], State]) -> Callable[[Task], Fit]:
    """The fit of a prior that learns nothing from the held-out samples."""

    def again(task: Task) -> State:
        return task.monitor.once(name, partial(compute, task))

    return lambda task: Fit(again(task), again)


def _cosines(task: Task) -> State:
    noisy, sigma = _noisy(task)
    scale: Array | float = 1.0 if task.scale is None else task.scale
    whitened = task.problem.likelihood.band_scale
    if whitened is not None and whitened.shape[:-2] == noisy.shape[:-2]:
        scale = scale * whitened
    return {
        COSINES: sigma * first_estimate(noisy / sigma, task.spectrum, scale, partial(task.monitor.advance, "tiles"))
    }


def _frame_axis(task: Task) -> int | None:
    assert task.start is not None
    few = math.prod(task.start.shape[:-2]) <= MOST_CHANNELS
    return None if few else frame_axes(task.start, task.problem.axes)[0]


def _groups(name: str, task: Task) -> State:
    """The best effort averages two layouts of the patches."""
    noisy, sigma = _noisy(task)
    axis, best = _frame_axis(task) if name == MOVING else None, task.method.effort.groups == "thorough"
    passes = SIX_PASSES if axis is None and (best or noisy.ndim == 2) else THREE_PASSES
    if noisy.ndim == 2 and task.spectrum.is_white and task.problem.likelihood.noise == Gaussian.name:
        passes = GREY_PASSES  # other noise has longer tails, or is less well known, and would pass their thresholds
    advance = partial(task.monitor.advance, "groups")
    turns = [denoise(noisy, sigma, task.spectrum, task.start, passes, axis, turn, advance) for turn in range(1 + best)]
    return {name: sum(turns[1:], turns[0]) / len(turns)}


def _among_samples(task: Task) -> bool:
    """Under a quantizer's sparse samples the cosines add little to the groups, and wait for the best effort."""
    worthwhile = (
        task.method.effort.groups != "quick" or not task.problem.likelihood.step or task.samples.weight.mean() > 0.5
    )
    return task.pattern == "scattered" and task.samples.noise > 0 and bool(worthwhile)


def _groups_apply(name: str, task: Task) -> bool:
    """Among scattered samples there is no small trial, so only the likelier way to lay out the patches is tried."""
    if not (task.method.effort.groups and task.problem.likelihood.sigma):
        return False
    moving = _frame_axis(task) is not None
    return moving if name == MOVING else not moving or task.pattern == "noise"


_GROUPS = [
    Prior(name, 1, partial(_groups_apply, name), _kept(name, partial(_groups, name)), ("effort",), 120)
    for name in (STILL, MOVING)
]
ROWS = (Prior(COSINES, 0, _among_samples, _kept(COSINES, _cosines), (), 120), *_GROUPS)
DENSE_ROWS = (
    replace(ROWS[0], applies=lambda task: True),
    *_GROUPS,
    Prior(INPUT, 2, lambda task: True, _kept(INPUT, lambda task: {INPUT: task.samples.values}), (), 120, screened=True),
)
