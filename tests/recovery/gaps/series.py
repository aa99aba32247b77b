"""Random fields and clouds, for the tests of gaps and of their errors."""

import numpy as np
from scipy.ndimage import gaussian_filter

from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.measurement.model import Measurement
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.pipeline import restore
from fctn_cli.recovery.problem import EFFORTS, Method


def random_field(shape, widths, seed=0):
    field = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), widths, mode="wrap")
    return field / field.std()


def clouds(shape, cover=0.3):
    field = random_field(shape, (4, 4, *[0] * (len(shape) - 2)), seed=99)
    return field < np.quantile(field, cover)


def rms(values):
    return float(np.sqrt(np.mean(values**2)))


def fill(observed, effort="fast", damage=None, monitor=None, wants_error=True, **stated):
    method = Method(effort=EFFORTS[effort], wants_error=wants_error)
    return restore(observed, Measurement(damage or Likelihood(), **stated), method, monitor or Monitor())
