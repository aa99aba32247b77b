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
from fctn_cli.recovery.problem import State, history_rows
from fctn_cli.recovery.selection.candidates import Estimator, Fit, Task
from fctn_cli.recovery.selection.holdout import mixed

START = "start"  # the name of the earlier rounds' mix among a round's candidates
TOO_FEW = "There are too few samples to validate the result, so its error is unknown."
NEGLIGIBLE = 0.03  # a smaller share is not worth computing a second time


@dataclass
class Round:
    """`fits` holds each estimator's name, the names of its candidates, and its fit without their arrays."""

    weights: dict[str, float]
    fits: list[tuple[str, list[str], Fit]]


@dataclass
class Selection:
    """The mix that the held-out samples chose, and the way to it."""

    estimate: Array
    held_out_error: float | None  # root mean square, in the problem's units
    rounds: list[Round]
    history: list[dict[str, Any]]
    findings: dict[str, Any] = field(default_factory=dict)

    def residuals(self) -> Array | None:
        """Those that an estimator has of its latest run, if any has."""
        return next((fit.residuals() for step in self.rounds for _, _, fit in step.fits if fit.residuals), None)

    def refit(self, task: Task) -> Array:
        """Compute the same mix for a `task` that has all the samples. Candidates without weight are left out."""
        for number, step in enumerate(self.rounds):
            candidates: State = {} if task.start is None else {START: task.start}
            for name, names, fit in step.fits:
                if fit.again and (not number or any(step.weights[each] for each in names)):
                    with task.monitor.journal.stage(f"{name}, on all samples"):
                        candidates |= fit.again(task)
            weights = np.array([step.weights[name] for name in candidates])
            task = replace(task, earlier=candidates, start=mixed(list(candidates.values()), weights))
        assert task.start is not None
        return task.start


def select(estimators: Sequence[Estimator], task: Task) -> Selection:
    """Run the `estimators` that apply to `task`, round by round."""
    journal, rounds, history = task.monitor.journal, [], []
    findings: dict[str, Any] = {}
    shares: list[tuple[Stage, float]] = []  # each estimator's part in the current mix
    for _, rows in groupby(sorted(estimators, key=lambda row: row.round), key=lambda row: row.round):
        candidates: State = {} if task.start is None else {START: task.start}
        fits, stages = [], []
        for row in (row for row in rows if row.applies(task)):
            with journal.stage(row.name) as stage:
                fit = row.fit(task)
            stage["settings"], stage["share"] = fit.settings, 0.0
            history += fit.history
            if fit.candidates:
                journal.options_read += row.options
                candidates |= fit.candidates
                fits.append((row.name, list(fit.candidates), replace(fit, candidates={})))
                stages.append(stage)
                findings[row.name] = fit.settings
            del fit
        if not fits:
            continue
        weights = _weights(task, candidates, fits)
        task = replace(task, earlier=candidates, start=mixed(list(candidates.values()), np.array([*weights.values()])))
        rounds.append(Round(weights, fits))
        shares = [(stage, share * weights[START]) for stage, share in shares]
        shares += [(stage, sum(map(weights.__getitem__, fit[1]))) for stage, fit in zip(stages, fits, strict=True)]
        assert task.start is not None
        history += history_rows("mix", np.array([task.held.error(task.start, task.scale)]))
    for stage, share in shares:
        stage["share"] = round(share, 3)
    findings["mix"] = [{name: round(weight, 3) for name, weight in step.weights.items()} for step in rounds]
    assert task.start is not None
    error = task.held.error(task.start, task.scale) if task.held.validates else None
    if error is None and TOO_FEW not in journal.warnings:
        journal.warnings.append(TOO_FEW)
    return Selection(task.start, error, rounds, history, findings)


def _weights(task: Task, candidates: State, fits: list[tuple[str, list[str], Fit]]) -> dict[str, float]:
    mix = task.held.best_mix(list(candidates.values()))
    if task.pattern == "gaps":
        mix = np.where(mix > NEGLIGIBLE, mix, 0) / mix[mix > NEGLIGIBLE].sum()
    for _, names, fit in fits:
        place = list(candidates).index(names[0])
        if mix[place] < fit.least_share:
            mix *= (1 - fit.least_share) / (1 - mix[place])
            mix[place] = fit.least_share
    return dict(zip(candidates, mix.tolist(), strict=True))
