"""The group estimator's row in the table of estimators."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.fctn.groups.layout import Layout, frame_axes
from fctn_cli.recovery.fctn.groups.matching import Search
from fctn_cli.recovery.fctn.groups.solver import GroupSolver, Plan
from fctn_cli.recovery.motion.clips import as_clip
from fctn_cli.recovery.problem import State, history_rows
from fctn_cli.recovery.selection.candidates import Estimator, Fit, Task
from fctn_cli.recovery.selection.holdout import HeldOut

PLANS = {
    "quick": Plan(
        still=Search(side=6, members=16, frames=1, candidates=300),
        moving=Search(side=8, members=12, frames=9, candidates=200),
        banded=Search(side=8, members=12, frames=9, candidates=200),
        steps=6, noisy_steps=3, filters=1, rematch=6, layouts=1, price=0.06,
    ),
    "thorough": Plan(
        still=Search(side=6, members=32, frames=1, candidates=600),
        moving=Search(side=6, members=24, frames=13, candidates=325),
        banded=Search(side=6, members=48, frames=13, candidates=500),
        steps=36, noisy_steps=6, filters=3, rematch=3, layouts=3, price=0.002,
    ),
}  # fmt: skip
TRIAL_STEPS = 3  # the fewest by which a run is judged
LEAST_SIDE = 24  # a smaller picture has too few patches to choose from
LEAST_HELD = 50  # fewer held-out samples cannot tell a gain from chance


def _applies(task: Task) -> bool:
    plan = task.method.effort.groups
    if task.pattern != "scattered" or not plan or (plan == "quick" and task.problem.damage.sigma):
        return False
    return min(task.samples.values.shape[-2:]) >= LEAST_SIDE and len(task.held.index) >= LEAST_HELD


def _fit(task: Task) -> Fit:
    """One candidate for each way to see the array as a clip, as far as the plan goes."""
    assert task.start is not None and task.method.effort.groups
    plan, fit = PLANS[task.method.effort.groups], Fit({})
    for axis in frame_axes(task.start, task.problem.axes)[: plan.layouts]:
        name = "groups" if axis is None else f"groups along axis {task.problem.origin[axis]}"
        found = task.monitor.once(name, partial(_solve, task, plan, axis, [task.start, *fit.candidates.values()]))
        fit.candidates[name] = found["estimate"]
        fit.settings[name] = {"iterations": len(found["errors"])}
        fit.history += history_rows(name, found["errors"])
    fit.settings["penalty"] = task.method.penalty or "log"
    task.monitor.journal.options_read += ["outlier_penalty"] * task.samples.doubtful
    return fit


def _solve(task: Task, plan: Plan, frame_axis: int | None, others: list[Array]) -> State:
    """Iterate for as long as the steps add to what the `others`, of which the start is the first, already give."""
    start, samples, held = others[0], task.samples, task.held
    layout = Layout(start.shape, frame_axis, task.spectral[0].levels)
    error = math.sqrt(max(held.error(start) ** 2 - samples.noise, samples.noise / 30, 1e-10))
    framed = replace(samples, values=layout.clip(samples.values), weight=as_clip(samples.weight, frame_axis))
    solver = GroupSolver(layout.clip(start), framed, error, plan, task.method)
    guesses, errors = [other.ravel()[held.index] for other in others], []
    scale = task.spectral[0].levels.scale.ravel()[held.index // math.prod(start.shape[-2:])]
    mixes = [_error_of_mix(held, guesses)]
    for step, estimate in enumerate(solver.iterate(), 1):
        task.monitor.advance("groups", step / solver.steps)
        guess = layout.standard_at(estimate, held.index)
        errors.append(math.sqrt(np.average(((held.values - guess) * scale) ** 2, weights=held.weight + 1e-30)))
        mixes.append(_error_of_mix(held, [*guesses, guess]))
        span = max(TRIAL_STEPS, step // 2)
        if not samples.noise and step >= span and mixes[-1 - span] <= mixes[-1] * 10 ** (plan.price * span / 20):
            break
    if samples.noise:
        estimate = solver.filtered(estimate)
    return {"estimate": layout.standard(estimate), "errors": np.array(errors)}


def _error_of_mix(held: HeldOut, guesses: list[Array]) -> float:
    """The error of the best mix of some `guesses` at the held-out samples."""
    judge = replace(held, index=np.arange(len(held.index)))
    return judge.error(judge.best_mix(guesses) @ np.array(guesses))


ROWS = (Estimator("groups", 5, _applies, _fit, ("effort", "penalty"), 120),)
