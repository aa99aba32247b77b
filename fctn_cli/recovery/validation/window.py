"""The part of a task on which the costly, local estimators are tried, so that choosing costs the same at any size."""

import math
from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.priors.task import Task
from fctn_cli.recovery.problem import State

TRIAL_ENTRIES = 600_000
LEAST_SIDE = 40
# The rest of the work is cheap, so an ADMM iteration must bring up to DEARER times its usual gain, once it takes time.
DEARER, CHEAP_ENTRIES = 4, 300_000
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
    shape, held, problem, effort = task.start.shape, task.held, task.problem, task.method.effort
    area = max(TRIAL_ENTRIES // math.prod(shape[:-2]), LEAST_SIDE**2)
    height = min(max(math.isqrt(area), area // shape[-1]), shape[-2])
    sides = height, min(area // height, shape[-1])
    *others, row, column = np.unravel_index(held.index, shape)
    tops, lefts = (np.linspace(0, n - side, PLACES).astype(int) for n, side in zip(shape[-2:], sides, strict=True))
    in_rows, in_columns = (
        (firsts[:, None] <= at) & (at < firsts[:, None] + side)
        for firsts, at, side in zip((tops, lefts), (row, column), sides, strict=True)
    )
    i, j = divmod(int(np.argmax((in_rows * held.weight) @ in_columns.T)), PLACES)
    top, left, inside = int(tops[i]), int(lefts[j]), in_rows[i] & in_columns[j]
    rows, columns = slice(top, top + sides[0]), slice(left, left + sides[1])
    region = (*[slice(None)] * len(others), rows, columns)
    start = task.start[region]
    index = np.ravel_multi_index([at[inside] for at in (*others, row - top, column - left)], start.shape)
    axes = (*problem.axes[:-2], problem.axes[-2].part(rows), problem.axes[-1].part(columns))
    wanted = None if problem.wanted is None else problem.wanted[rows, columns]
    # Where no picture shows the gaps, nothing else does the ADMM's work, and it keeps its usual price.
    shown = np.asarray(task.samples.weight.any(tuple(range(len(others)))))[row, column].sum() > len(row) / 2
    dearer = min(max(task.start.size / CHEAP_ENTRIES, 1), DEARER) if shown else 1
    window = replace(
        task,
        problem=replace(problem, observed=problem.observed[region], axes=axes, wanted=wanted),
        method=replace(task.method, effort=replace(effort, admm_price=dearer * effort.admm_price)),
        monitor=_Trial(task.monitor),
        samples=task.samples.part(region),
        held=replace(held.among(inside), index=index),
        start=start,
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
