"""What an estimator is: the task that it is given, the fit that it returns, and its row in the table."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.priors.spectral.fit import SpectralFit
from fctn_cli.recovery.problem import Method, Problem, Samples, State
from fctn_cli.recovery.validation.hiding import HeldOut

# From this round on, estimators work tile by tile. Under gaps they are tried on a window, and `again` gets the whole.
LOCAL_ROUND = 3


@dataclass(frozen=True)
class Task:
    """An estimator's input. Values are in the standard units of `samples`, in which each picture's level is about 0.

    The held-out samples have weight 0 in `samples`. An estimator may tune its settings on them, but not fit them.
    """

    problem: Problem
    method: Method
    monitor: Monitor
    pattern: Literal["scattered", "gaps"]  # how the missing entries lie
    samples: Samples
    held: HeldOut
    scale: Array | None = None  # each picture's factor from standard units to the problem's, if not 1
    spectral: tuple[SpectralFit, ...] = ()  # of scattered samples: the fits that set the units, the best first
    start: Array | None = None  # the best mix of the rounds before
    level: Array = field(
        default_factory=lambda: np.zeros((), np.float32)
    )  # under gaps: what was taken off each picture


@dataclass
class Fit:
    """An estimator's output: one or more candidates by name, or none if it finds that it would not pay."""

    candidates: State
    again: Callable[[Task], State] | None = None  # the same candidates from more samples; needed under gaps
    settings: dict[str, Any] = field(default_factory=dict)  # for the report
    history: list[dict[str, Any]] = field(default_factory=list)
    least_share: float = 0.0  # of the mix, for a single candidate; at 1 it stands as it is, and no local round follows
    discount: float = 0.0  # the share of the held-out error that `again` will remove: no later round need earn it
    residuals: Callable[[], Array] | None = None  # of the samples about the latest run's trend: a clue to its errors


@dataclass(frozen=True)
class Estimator:
    """One row of the table.

    Estimators of the same `round` run on the same start, and are mixed with it to give the next round's start.
    `options` names the settings that shape its result, and `bytes_per_entry` its peak memory with the task's own.
    """

    name: str
    round: int
    applies: Callable[[Task], bool]
    fit: Callable[[Task], Fit]
    options: tuple[str, ...]
    bytes_per_entry: int
