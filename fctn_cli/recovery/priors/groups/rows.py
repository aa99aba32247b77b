"""The group estimator's row in the table of estimators."""

import math
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.priors.groups.layout import Layout, frame_axes
from fctn_cli.recovery.priors.groups.matching import Search
from fctn_cli.recovery.priors.groups.solver import GroupSolver, Plan
from fctn_cli.recovery.priors.motion.clips import MOST_COLOURS, as_clip
from fctn_cli.recovery.priors.motion.rows import video_axis
from fctn_cli.recovery.priors.task import Estimator, Fit, Task
from fctn_cli.recovery.problem import State, history_rows
from fctn_cli.recovery.validation.hiding import HeldOut

PLANS = {
    "quick": Plan(
        still=Search(side=6, members=16, frames=1, candidates=300),
        moving=Search(side=8, members=12, frames=9, candidates=200),
        steps=5, noisy_steps=2, filters=1, rematch=5, layouts=1, price=0.25,
    ),
    "thorough": Plan(
        still=Search(side=6, members=32, frames=1, candidates=600),
        moving=Search(side=6, members=24, frames=13, candidates=325),
        banded=Search(side=6, members=48, frames=13, candidates=500),
        steps=36, noisy_steps=6, filters=3, rematch=3, layouts=3, price=0.002,
    ),
}  # fmt: skip
TRIAL_STEPS = 3  # the fewest by which a run is judged
RESOLVED = 1 / 30  # of the noise's variance: a smaller squared error is lost in the held-out samples' own noise
GAP_ERROR = 2  # the error in gaps lies in a few places, where it is about this many times the mean
LEAST_SIDE = 24  # a smaller picture has too few patches to choose from
LEAST_HELD = 50  # fewer held-out samples cannot tell a gain from chance


def _applies(task: Task) -> bool:
    plan, weight = task.method.effort.groups, task.samples.weight
    if not plan or min(weight.shape[-2:]) < LEAST_SIDE or len(task.held.index) < LEAST_HELD:
        return False
    if task.pattern == "gaps" and not weight.any((-2, -1)).all():  # a lost picture would only blur
        return False
    return plan != "quick" or _promising(task)


def _promising(task: Task) -> bool:
    """Whether a few steps could gain enough to repay loading the kernels: on photos and video, short of heavy noise."""
    assert task.start is not None
    if task.problem.likelihood.sigma or _own_square(task) < RESOLVED * task.samples.noise:
        return False
    if task.pattern == "gaps" and video_axis(task) is None:
        return False
    axis, shape = frame_axes(task.start, task.problem.axes)[0], task.start.shape
    return math.prod(shape[:-2]) <= MOST_COLOURS * (1 if axis is None else shape[axis])


def _own_square(task: Task) -> float:
    """The start's mean squared error, without the samples' noise."""
    assert task.start is not None
    return task.held.error(task.start) ** 2 - task.samples.noise


def _fit(task: Task) -> Fit:
    """One candidate for each way to see the array as a clip, as far as the plan goes."""
    assert task.start is not None and task.method.effort.groups
    plan, noise = PLANS[task.method.effort.groups], task.samples.noise
    error = math.sqrt(max(_own_square(task), noise * RESOLVED, 1e-10))
    error *= GAP_ERROR if task.pattern == "gaps" else 1
    fit, runs = Fit({}, settings={"penalty": task.method.penalty or "log", "iterations": {}}), {}
    for axis in frame_axes(task.start, task.problem.axes)[: plan.layouts]:
        name = "groups" if axis is None else f"groups along axis {task.problem.origin[axis]}"
        found = task.monitor.once(name, partial(_try, task, plan, axis, error, [task.start, *fit.candidates.values()]))
        fit.candidates[name], runs[name] = found["estimate"], (axis, len(found["errors"]))
        fit.settings["iterations"][name] = len(found["errors"])
        fit.history += history_rows(name, found["errors"])
    task.monitor.journal.options_read += ["outlier_penalty"] * task.samples.doubtful

    def again(task: Task) -> State:
        repeats = {name: partial(_repeat, task, plan, axis, error, steps) for name, (axis, steps) in runs.items()}
        return {name: task.monitor.once(name, repeat)["estimate"] for name, repeat in repeats.items()}

    return replace(fit, again=again)


def _prepare(task: Task, plan: Plan, frame_axis: int | None, error: float) -> tuple[Layout, GroupSolver]:
    assert task.start is not None
    level, scale = (task.spectral[0].levels.level, task.scale) if task.spectral else (task.level, None)
    layout, samples = Layout(task.start.shape, frame_axis, level, scale), task.samples
    framed = replace(samples, values=layout.clip(samples.values), weight=as_clip(samples.weight, frame_axis))
    return layout, GroupSolver(layout.clip(task.start), framed, error, plan, task.method, task.monitor)


def _try(task: Task, plan: Plan, frame_axis: int | None, error: float, others: list[Array]) -> State:
    """Iterate for as long as the steps add enough to what the `others` already give."""
    (layout, solver), held = _prepare(task, plan, frame_axis, error), task.held
    guesses, errors = [other.ravel()[held.index] for other in others], []
    scale = 1 if task.scale is None else task.scale.ravel()[held.index // math.prod(layout.shape[-2:])]
    mixes = [_error_of_mix(held, guesses)]
    for step, estimate in enumerate(solver.iterate(), 1):
        guess = layout.standard_at(estimate, held.index)
        errors.append(math.sqrt(np.average(((held.values - guess) * scale) ** 2, weights=held.weight + 1e-30)))
        mixes.append(_error_of_mix(held, [*guesses, guess]))
        span = max(TRIAL_STEPS, step // 2)
        if not task.samples.noise and step >= span and mixes[-1 - span] <= mixes[-1] * 10 ** (plan.price * span / 20):
            break
    return {"estimate": layout.standard(solver.finished(estimate)), "errors": np.array(errors)}


def _repeat(task: Task, plan: Plan, frame_axis: int | None, error: float, steps: int) -> State:
    layout, solver = _prepare(task, plan, frame_axis, error)
    return {"estimate": layout.standard(solver.finished(next(islice(solver.iterate(), steps - 1, None))))}


def _error_of_mix(held: HeldOut, guesses: list[Array]) -> float:
    """The error of the best mix of some `guesses` at the held-out samples."""
    judge = replace(held, index=np.arange(len(held.index)))
    return judge.error(judge.best_mix(guesses) @ np.array(guesses))


ROWS = (Estimator("groups", 5, _applies, _fit, ("effort", "penalty"), 120),)
