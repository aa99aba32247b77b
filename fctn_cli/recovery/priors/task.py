"""What a prior is: the task that it is given, the fit that it returns, and its row in the table."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.measurement.noise_spectrum import WHITE, NoiseSpectrum
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.priors.spectral.fit import SpectralFit
from fctn_cli.recovery.problem import Method, Problem, Samples, State
from fctn_cli.recovery.validation.hiding import HeldOut

# From this round on, priors work tile by tile. Under gaps they are tried on a window, and `again` gets the whole.
LOCAL_ROUND = 3
RESOLVED = 1 / 30  # of the noise's variance: a smaller squared error is lost in the held-out samples' own noise


@dataclass(frozen=True)
class Trend:
    """What a regression predicts of each picture, at its samples too."""

    values: Array
    predictors: Array  # pictures × a few: the flat numbers of those that count most in each, then −1
    fitted: Array  # which pictures were predicted


@dataclass(frozen=True)
class Task:
    """A prior's input. Values are in the standard units of `samples`, in which each picture's level is about 0.

    The held-out samples are not among `samples`. A prior that iterates lets `validation.stopping` watch them.
    """

    problem: Problem
    method: Method
    monitor: Monitor
    pattern: Literal["scattered", "gaps", "noise"]  # how the missing entries lie, or that none is missing
    samples: Samples
    held: HeldOut
    scale: Array | None = None  # each picture's factor from standard units to the problem's, if not 1
    spectral: tuple[SpectralFit, ...] = ()  # of scattered samples: the fits that set the units, the best first
    start: Array | None = None  # the best mix of the rounds before
    level: Array = field(default_factory=lambda: np.zeros((), np.float32))  # under gaps: taken off each picture
    trend: Trend | None = None  # if a round before has one
    only: Array | None = None  # in a trial, True at the pictures on which the prior will be judged
    spectrum: NoiseSpectrum = WHITE  # of the samples' noise

    @property
    def pictures(self) -> Array:
        """Which pictures to estimate. A prior may leave the others as they are in `start`."""
        return np.ones(self.samples.values.shape[:-2], bool) if self.only is None else self.only

    def residuals(self, trend: Trend) -> Array:
        """Those of the samples about the `trend` and their picture's mean; 0 in pictures that were not regressed."""
        residuals = np.zeros(trend.values.shape, np.float32)
        for at in map(tuple, np.argwhere(trend.fitted.reshape(trend.values.shape[:-2]))):
            weight, departure = self.samples.weight[at], self.samples.values[at] - trend.values[at]
            residuals[at] = weight * (departure - np.vdot(departure, weight) / max(weight.sum(), 1))
        return residuals

    @property
    def start_error(self) -> float:
        """The root-mean-square error of `start`, without the samples' noise."""
        assert self.start is not None
        noise = self.samples.noise
        return math.sqrt(max(self.held.error(self.start) ** 2 - noise, RESOLVED * noise, 1e-10))


@dataclass
class Fit:
    """A prior's output: one or more candidates by name, or none."""

    candidates: State
    again: Callable[[Task], State] | None = None  # the same candidates from more samples; needed under gaps
    settings: dict[str, Any] = field(default_factory=dict)  # for the report
    history: list[dict[str, Any]] = field(default_factory=list)
    trend: Callable[[], Trend] | None = None  # that of the latest run


@dataclass(frozen=True)
class Prior:
    """One row of the table.

    Priors of the same `round` run on the same start, and are mixed with it to give the next round's start.
    `options` names the settings that shape its result, and `bytes_per_entry` its peak memory with the task's own.
    """

    name: str
    round: int
    applies: Callable[[Task], bool]
    fit: Callable[[Task], Fit]
    options: tuple[str, ...]
    bytes_per_entry: int
    screened: bool = False  # it must first beat the start in the few pictures in which that errs most
    cost: float = 0.0  # the multiple of the effort's price that it must gain, to be run on all samples
    least_share: float = 0.0  # of the mix, if the prior applies and has passed any screening
