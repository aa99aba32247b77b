"""The denoiser's row in the table of priors."""

import math
from functools import partial

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.priors.denoising.components import first_estimate
from fctn_cli.recovery.priors.task import Fit, Prior, Task
from fctn_cli.recovery.problem import State

NAME = "sliding cosines"


def _applies(task: Task) -> bool:
    """Under a quantizer's sparse samples it adds little to the groups, so there it waits for the best effort."""
    worthwhile = (
        task.method.effort.groups != "quick" or not task.problem.likelihood.step or task.samples.weight.mean() > 0.5
    )
    return task.pattern == "scattered" and task.samples.noise > 0 and bool(worthwhile)


def _fit(task: Task) -> Fit:
    """Denoise prior + weight·(values − prior) / rate, in which missing samples too have become white noise."""
    samples, prior = task.samples, task.spectral[0].prior

    def compute() -> State:
        rate, residual = float(samples.weight.mean()), samples.values - prior
        jumps = samples.weight * residual / rate
        sampling = float(np.vdot(jumps, jumps) - np.vdot(jumps, residual)) / jumps.size
        sigma = math.sqrt(samples.noise + max(sampling, 0))
        advance = partial(task.monitor.advance, "tiles")
        return {NAME: sigma * first_estimate((prior + jumps) / sigma, scale=_scale(task), advance=advance)}

    return Fit(task.monitor.once(NAME, compute))


def _scale(task: Task) -> Array:
    """Each picture's factor from standard units to the data's own."""
    scale, whitened = task.spectral[0].levels.scale, task.problem.likelihood.band_scale
    # Whole slices may have been set aside since the pictures were whitened.
    return scale if whitened is None or whitened.size != scale.size else scale * whitened.reshape(scale.shape)


ROWS = (Prior(NAME, 0, _applies, _fit, (), 120),)
