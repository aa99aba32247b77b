"""The denoiser's row in the table of estimators."""

import math
from functools import partial

import numpy as np

from fctn_cli.recovery.denoising.components import denoise
from fctn_cli.recovery.problem import State
from fctn_cli.recovery.selection.candidates import Estimator, Fit, Task

NAME = "sliding cosines"


def _fit(task: Task) -> Fit:
    """Denoise prior + weight·(values − prior) / rate, in which missing samples too have become white noise."""
    samples, prior = task.samples, task.spectral[0].prior

    def compute() -> State:
        rate, residual = float(samples.weight.mean()), samples.values - prior
        jumps = samples.weight * residual / rate
        sampling = float(np.vdot(jumps, jumps) - np.vdot(jumps, residual)) / jumps.size
        sigma = math.sqrt(samples.noise + max(sampling, 0))
        levels = task.problem.damage.band_scale
        scale = np.ones(prior.shape[:-2]) if levels is None or levels.size != math.prod(prior.shape[:-2]) else levels
        return {
            NAME: sigma
            * denoise(
                (prior + jumps) / sigma, scale.reshape(*prior.shape[:-2], 1, 1), partial(task.monitor.advance, "tiles")
            )
        }

    return Fit(task.monitor.once(NAME, compute))


ROWS = (
    Estimator(NAME, 0, lambda task: task.pattern == "scattered" and bool(task.problem.damage.sigma), _fit, (), 120),
)
