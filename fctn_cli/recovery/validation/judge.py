"""Tries the estimators that apply, and mixes them with the weights that predict held-out samples best.

This is stacking (Wolpert, 1992; Breiman, 1996), with weights that are not negative and sum to 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.monitor import Stage
from fctn_cli.recovery.priors.task import LOCAL_ROUND, Estimator, Fit, Task
from fctn_cli.recovery.problem import State, history_rows
from fctn_cli.recovery.validation.hiding import mixed
from fctn_cli.recovery.validation.window import recentred, trial_window

START = "start"  # the name of the earlier rounds' mix among a round's candidates
TOO_FEW = "There are too few samples to validate the result, so its error is unknown."
SUPERSEDED = 0.5  # of the first round's error
NEGLIGIBLE = 0.03  # a smaller share is not worth computing a second time


@dataclass
class Round:
    """`fits` holds each estimator's stage, the names of its candidates, and its fit without their arrays."""

    number: int
    weights: dict[str, float]
    fits: list[tuple[Stage, list[str], Fit]]


@dataclass
class Selection:
    """The mix that the held-out samples chose, and the way to it.

    `misses` is the error to expect of the mix at each held-out sample. Where the last rounds were tried on a window,
    `estimate` is that of the earlier ones, and the misses outside the window are scaled by what was gained inside.
    """

    estimate: Array
    misses: Array
    held_out_error: float | None  # root mean square, in the problem's units
    rounds: list[Round]
    history: list[dict[str, Any]]
    findings: dict[str, Any] = field(default_factory=dict)

    def residuals(self) -> Array | None:
        """Those that a first estimator has of its latest run, unless the later rounds have left it far behind."""
        first = next(row["held_out_error"] for row in self.history if row["stage"] == "mix")
        if (self.held_out_error or first) < SUPERSEDED * first:
            return None
        return next((fit.residuals() for _, _, fit in self.rounds[0].fits if fit.residuals), None)

    def refit(self, task: Task) -> tuple[Array, Array]:
        """Compute the same mix for a `task` that has all the samples. Also give the stage that `estimate` is of."""
        level, task = task.level, _repeat([step for step in self.rounds if step.number < LOCAL_ROUND], task)
        assert task.start is not None
        if local := [step for step in self.rounds if step.number >= LOCAL_ROUND and step.weights[START] < 1]:
            refined = _repeat(local, recentred(task))
            assert refined.start is not None
            return refined.start + (refined.level - level), task.start
        return task.start, task.start


def select(estimators: Sequence[Estimator], task: Task) -> Selection:
    """Run the `estimators` that apply to `task`, round by round."""
    journal, held = task.monitor.journal, task.held
    local = [row for row in estimators if task.pattern == "gaps" and row.round >= LOCAL_ROUND]
    history: list[dict[str, Any]] = []
    rounds, estimate = _run([row for row in estimators if row not in local], task, history, 0.0)
    misses, discount = held.residual(estimate), max(fit.discount for _, _, fit in rounds[0].fits)
    if local and not any(fit.least_share == 1 for step in rounds for _, _, fit in step.fits):
        window, inside = trial_window(replace(task, start=estimate))
        later, refined = _run(local, window, history, discount)
        before, after = window.held.weight @ misses[inside] ** 2, window.held.residual(refined)
        misses *= np.sqrt((window.held.weight @ after**2 + 1e-30) / (before + 1e-30))
        rounds, misses[inside] = rounds + later, after
    findings: dict[str, Any] = {stage["name"]: fit.settings for step in rounds for stage, _, fit in step.fits}
    findings["mix"] = [{name: round(weight, 3) for name, weight in step.weights.items()} for step in rounds]
    remaining = 1.0  # of the final mix, that the later rounds leave to this one
    for step in reversed(rounds):
        for stage, names, _ in step.fits:
            stage["share"] = round(remaining * sum(step.weights[name] for name in names), 3)
        remaining *= step.weights.get(START, 0)
    if not held.validates and TOO_FEW not in journal.warnings:
        journal.warnings.append(TOO_FEW)
    error = held.size_of(misses, estimate.shape, task.scale) if held.validates else None
    return Selection(estimate, (1 - discount) * misses, error, rounds, history, findings)


def _run(
    estimators: Sequence[Estimator], task: Task, history: list[dict[str, Any]], discount: float
) -> tuple[list[Round], Array]:
    """The rounds that had a candidate, and the last one's mix. Their iterations are added to `history`."""
    journal, rounds = task.monitor.journal, []
    for number, rows in groupby(sorted(estimators, key=lambda row: row.round), key=lambda row: row.round):
        candidates: State = {} if task.start is None else {START: task.start}
        fits = []
        for row in (row for row in rows if row.applies(task)):
            with journal.stage(row.name) as stage:
                fit = row.fit(task)
            stage["settings"], stage["share"] = fit.settings, 0.0
            history += fit.history
            if fit.candidates:
                journal.options_read += row.options
                candidates |= fit.candidates
                fits.append((stage, list(fit.candidates), replace(fit, candidates={})))
            del fit
        if fits:
            weights = _weights(task, candidates, fits, discount, costly=number > LOCAL_ROUND)
            start = mixed(list(candidates.values()), np.array([*weights.values()]))
            task = replace(task, start=start)
            rounds.append(Round(number, weights, fits))
            history += history_rows("mix", np.array([task.held.error(start, task.scale)]))
    assert task.start is not None
    return rounds, task.start


def _repeat(rounds: list[Round], task: Task) -> Task:
    """`task` with the mix of the `rounds` as its start. Candidates without weight are not computed."""
    for step in rounds:
        candidates: State = {} if task.start is None else {START: task.start}
        for stage, names, fit in step.fits:
            if fit.again and any(step.weights[name] for name in names):
                with task.monitor.journal.stage(f"{stage['name']}, on all samples"):
                    candidates |= fit.again(task)
        weights = np.array([step.weights[name] for name in candidates])
        task = replace(task, start=mixed(list(candidates.values()), weights))
    return task


def _weights(
    task: Task, candidates: State, fits: list[tuple[Stage, list[str], Fit]], discount: float, costly: bool
) -> dict[str, float]:
    estimates = list(candidates.values())
    mix = task.held.best_mix(estimates, discount)
    if task.pattern == "gaps":
        mix = np.where(mix > NEGLIGIBLE, mix, 0) / mix[mix > NEGLIGIBLE].sum()
        price = 3 * task.method.effort.admm_price * costly  # the last rounds cost as much as a few iterations
        if START in candidates and not task.held.pays(estimates, mix, discount, price):
            mix = np.eye(len(mix))[0]
    for _, names, fit in fits:
        place = list(candidates).index(names[0])
        if mix[place] < fit.least_share:
            mix *= (1 - fit.least_share) / (1 - mix[place])
            mix[place] = fit.least_share
    return dict(zip(candidates, mix.tolist(), strict=True))
