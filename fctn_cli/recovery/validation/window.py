"""The part of a task on which the costly, local priors are tried, so that choosing costs the same at any size."""

import math
from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.priors.task import Task
from fctn_cli.recovery.problem import State

TRIAL_ENTRIES = 400_000
LEAST_SIDE = 32
PLACES = 7  # that are compared along each side of the picture


class _Trial(Monitor):
    """Keeps work as `monitor` does, but reports every stage as the trial."""

    def __init__(self, monitor: Monitor) -> None:
        super().__init__(monitor.journal)
        self._monitor = monitor

    def advance(self, stage: str, done: float) -> None:
        self._monitor.advance("trial", done)

    def recall(self, key: str) -> State | None:
        return self._monitor.recall(key)

    def keep(self, key: str, state: State) -> None:
        self._monitor.keep(key, state)

    def within(self, name: str) -> Monitor:
        return _Trial(self._monitor.within(name))


def trial_window(task: Task) -> tuple[Task, Array]:
    """The task of the window that has most held-out samples, and which of them lie in it."""
    assert task.start is not None
    shape, held, problem = task.start.shape, task.held, task.problem
    area = max(TRIAL_ENTRIES // math.prod(shape[:-2]), LEAST_SIDE**2)
    height = min(max(math.isqrt(area), area // shape[-1]), shape[-2])
    sides = height, min(area // height, shape[-1])
    row, column = np.unravel_index(held.index, shape)[-2:]
    tops, lefts = (np.linspace(0, n - side, PLACES).astype(int) for n, side in zip(shape[-2:], sides, strict=True))
    in_rows, in_columns = (
        (firsts[:, None] <= at) & (at < firsts[:, None] + side)
        for firsts, at, side in zip((tops, lefts), (row, column), sides, strict=True)
    )
    i, j = divmod(int(np.argmax((in_rows * held.weight) @ in_columns.T)), PLACES)
    rows, columns = (slice(int(at), int(at) + side) for at, side in zip((tops[i], lefts[j]), sides, strict=True))
    region = (*(slice(0, length) for length in shape[:-2]), rows, columns)
    judges, inside = held.within(region, shape)
    axes = (*problem.axes[:-2], problem.axes[-2].part(rows), problem.axes[-1].part(columns))
    wanted = None if problem.wanted is None else problem.wanted[rows, columns]
    window = replace(
        task,
        problem=replace(problem, observed=problem.observed[region], axes=axes, wanted=wanted),
        monitor=_Trial(task.monitor),
        samples=task.samples.part(region),
        held=judges,
        start=task.start[region],
    )
    return recentred(window), inside


def recentred(task: Task) -> Task:
    """Take off each picture's mean, now that it is filled. A level that was guessed from a part is a false pattern."""
    assert task.start is not None
    samples, held, shift = task.samples, task.held, task.start.mean((-2, -1), keepdims=True)
    return replace(
        task,
        samples=replace(samples, values=samples.values - shift * samples.weight),
        held=held.less(shift, task.start.shape),
        start=task.start - shift,
        level=task.level + shift,
    )
