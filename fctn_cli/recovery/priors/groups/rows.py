"""The group prior's row in the table of priors."""

import math
from collections.abc import Iterator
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
from fctn_cli.recovery.priors.task import Fit, Prior, Task
from fctn_cli.recovery.problem import Samples, State, history_rows
from fctn_cli.recovery.validation.stopping import follow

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
PATIENCE = 3  # the fewest steps by which a run is judged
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
    # The mean square of n samples of noise varies by √(2/n) of itself. A start within that leaves no gain to be seen.
    noise_alone = task.samples.noise * (1 + math.sqrt(2 / len(task.held.index)))
    if task.problem.likelihood.sigma or task.held.error(task.start) ** 2 <= noise_alone:
        return False
    if task.pattern == "gaps" and video_axis(task) is None:
        return False
    axis, shape = frame_axes(task.start, task.problem.axes)[0], task.start.shape
    return math.prod(shape[:-2]) <= MOST_COLOURS * (1 if axis is None else shape[axis])


def _fit(task: Task) -> Fit:
    """One candidate for each way to see the array as a clip, as far as the plan goes."""
    assert task.start is not None and task.method.effort.groups
    plan, error = PLANS[task.method.effort.groups], task.start_error * (GAP_ERROR if task.pattern == "gaps" else 1)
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
    inlier = None if samples.inlier is None else as_clip(samples.inlier, frame_axis)
    framed = Samples(layout.clip(samples.values), as_clip(samples.known, frame_axis), samples.noise, inlier)
    return layout, GroupSolver(layout.clip(task.start), framed, error, plan, task.method, task.monitor)


def _try(task: Task, plan: Plan, frame_axis: int | None, error: float, others: list[Array]) -> State:
    """Iterate for as long as the steps add enough to what the `others` already give."""
    (layout, solver), held = _prepare(task, plan, frame_axis, error), task.held
    latest: list[Array] = []

    def guesses() -> Iterator[Array]:
        for estimate in solver.iterate():
            latest[:] = [estimate]
            yield layout.standard_at(estimate, held.index)

    # Under noise there are few steps, and only the filter after them shows their gain.
    price = -math.inf if task.samples.noise else plan.price
    residuals, _ = follow(held, guesses(), [other.ravel()[held.index] for other in others], price, PATIENCE)
    errors = [held.size_of(residual, layout.shape, task.scale) for residual in residuals]
    return {"estimate": layout.standard(solver.finished(latest[0])), "errors": np.array(errors)}


def _repeat(task: Task, plan: Plan, frame_axis: int | None, error: float, steps: int) -> State:
    layout, solver = _prepare(task, plan, frame_axis, error)
    return {"estimate": layout.standard(solver.finished(next(islice(solver.iterate(), steps - 1, None))))}


ROWS = (Prior("groups", 5, _applies, _fit, ("effort", "penalty"), 120),)
