"""The plain baseline: a local mean of each picture's own samples. No other prior may do worse unnoticed."""

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.pictures import blurred
from fctn_cli.recovery.priors.task import Fit, Prior, Task
from fctn_cli.recovery.problem import State

NAME = "local mean"
FALL = np.float32(0.02)  # in the weight of a mean, from one width to twice that width


def local_mean(values: Array, weight: Array) -> Array:
    """The weighted mean of `values` around each entry of a stack of pictures, reaching as far as it takes.

    Means of ever greater width are pooled, so the narrowest that has samples prevails. An empty picture gives 0.
    """
    moments = np.stack([values * weight, weight])
    pooled, factor = np.zeros_like(moments), np.float32(1e10)
    for level in range(max(values.shape[-2:]).bit_length()):
        moments = blurred(moments, 1 << level)
        pooled += factor * moments
        factor *= FALL
        if level and moments[1].min() > 0:
            break
    return pooled[0] / np.maximum(pooled[1], np.float32(1e-30))


def _fit(task: Task) -> Fit:
    def fill(task: Task) -> State:
        assert task.start is not None
        estimate, samples = task.start.copy(), task.samples
        for picture in map(tuple, np.argwhere(task.pictures & samples.known.any((-2, -1)))):
            estimate[picture] = local_mean(samples.values[picture], samples.weight[picture])
        if task.pattern == "gaps":
            np.copyto(estimate, samples.values, where=samples.known)
        return {NAME: estimate}

    return Fit(fill(task), fill)


ROWS = (Prior(NAME, 1, lambda task: True, _fit, ("effort",), 70, screened=True),)
