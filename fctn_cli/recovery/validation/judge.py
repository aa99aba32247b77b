"""The one judge: it tries the priors that apply, and mixes them as held-out samples advise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.monitor import Stage
from fctn_cli.recovery.priors.task import LOCAL_ROUND, Fit, Prior, Task, Trend
from fctn_cli.recovery.problem import State, history_rows
from fctn_cli.recovery.validation.hiding import HeldOut
from fctn_cli.recovery.validation.stacking import beats, best_mix, mixed
from fctn_cli.recovery.validation.window import recentred, trial_window

START = "start"  # the name of the earlier rounds' mix among a round's candidates
TOO_FEW = "There are too few samples to validate the result, so its error is unknown."
NEGLIGIBLE = 0.03  # a smaller share is not worth computing a second time
SCREENED_SHARE, SCREENED_ENTRIES = 0.125, 100_000  # the most that a screening takes, though at least one picture


@dataclass
class Round:
    """`fits` holds each prior's stage, the names of its candidates, and its fit without their arrays."""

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
    refinement: float = 1.0  # the factor by which the rounds on the window lowered the error

    @property
    def findings(self) -> dict[str, Any]:
        settings = {stage["name"]: fit.settings for step in self.rounds for stage, _, fit in step.fits}
        return settings | {"mix": [{name: round(w, 3) for name, w in step.weights.items()} for step in self.rounds]}

    def note_shares(self) -> None:
        """Give each prior's stage its share of the result."""
        remaining = 1.0  # of the final mix, that the later rounds leave to this one
        for step in reversed(self.rounds):
            for stage, names, _ in step.fits:
                stage["share"] = round(remaining * sum(step.weights[name] for name in names), 3)
            remaining *= step.weights.get(START, 0)

    def drop_refinement(self) -> None:
        for step in (step for step in self.rounds if step.number >= LOCAL_ROUND):
            step.weights = {name: float(name == START) for name in step.weights}
        self.note_shares()

    def residuals(self, task: Task) -> Array | None:
        """Those of the regression's latest run, which was on `task`: a clue to the errors."""
        return next((task.residuals(fit.trend()) for _, _, fit in self.rounds[0].fits if fit.trend), None)

    def refit(self, task: Task) -> tuple[Array, Array]:
        """Compute the same mix for a `task` that has all the samples. Also give the stage that `estimate` is of."""
        level, task = task.level, _repeat([step for step in self.rounds if step.number < LOCAL_ROUND], task)
        assert task.start is not None
        if local := [step for step in self.rounds if step.number >= LOCAL_ROUND and step.weights[START] < 1]:
            refined = _repeat(local, recentred(task))
            assert refined.start is not None
            return refined.start + (refined.level - level), task.start
        return task.start, task.start


def select(priors: Sequence[Prior], task: Task) -> Selection:
    """Run the `priors` that apply to `task`, round by round."""
    journal, held = task.monitor.journal, task.held
    local = [row for row in priors if task.pattern == "gaps" and row.round >= LOCAL_ROUND]
    history: list[dict[str, Any]] = []
    rounds, estimate = _run([row for row in priors if row not in local], task, history)
    misses, refinement = held.residual(estimate), 1.0
    if local:
        window, inside = trial_window(replace(task, start=estimate))
        later, refined = _run(local, window, history)
        before, after = window.held.weight @ misses[inside] ** 2, window.held.residual(refined)
        refinement = math.sqrt((before + 1e-30) / (window.held.weight @ after**2 + 1e-30))
        misses /= refinement
        rounds, misses[inside] = rounds + later, after
    if not held.validates and TOO_FEW not in journal.warnings:
        journal.warnings.append(TOO_FEW)
    error = held.size_of(misses, estimate.shape, task.scale) if held.validates else None
    if task.pattern == "gaps":  # the result will have the hidden samples too
        misses *= 1 - len(held.index) / (np.count_nonzero(task.samples.known) + len(held.index)) / 4
    selection = Selection(estimate, misses, error, rounds, history, refinement)
    selection.note_shares()
    return selection


def _run(priors: Sequence[Prior], task: Task, history: list[dict[str, Any]]) -> tuple[list[Round], Array]:
    """The rounds that had a candidate, and the last one's mix. Their iterations are added to `history`."""
    journal, rounds = task.monitor.journal, []
    for number, rows in groupby(sorted(priors, key=lambda row: row.round), key=lambda row: row.round):
        candidates: State = {} if task.start is None else {START: task.start}
        fits, least, cost = [], {START: 0.0}, 1.0
        for row in (row for row in rows if row.applies(task)):
            with journal.stage(row.name) as stage:
                fit = _screened(row, task) if row.screened else row.fit(task)
            stage["settings"], stage["share"] = fit.settings, 0.0
            history += fit.history
            journal.options_read += row.options
            if fit.candidates:
                candidates |= fit.candidates
                cost = max(cost, row.cost)
                least |= dict.fromkeys(fit.candidates, row.least_share)
                fits.append((stage, list(fit.candidates), replace(fit, candidates={})))
            del fit
        if fits:
            mix = _weights(task, list(candidates.values()), np.array([least[name] for name in candidates]), cost)
            start = mixed(list(candidates.values()), mix)
            task = replace(task, start=start, trend=_trend(fits) or task.trend)
            rounds.append(Round(number, dict(zip(candidates, mix.tolist(), strict=True)), fits))
            history += history_rows("mix", np.array([task.held.error(start, task.scale)]))
    assert task.start is not None
    return rounds, task.start


def _screened(row: Prior, task: Task) -> Fit:
    """The prior's fit if it beats the start by itself: first in the few pictures where that errs most, then in all.

    Hidden samples lie in wider gaps than the real ones. There a plain fill gains as a part of a mix, by smoothing,
    where in the real gaps it would lose.
    """
    assert task.start is not None
    start, held, shape = task.start, task.held, task.start.shape[:-2]
    area, count = math.prod(start.shape[-2:]), math.prod(shape)
    losses = np.bincount(held.index // area, held.weight * held.residual(start) ** 2, count)
    only = np.zeros(count, bool)
    only[np.argsort(-losses, kind="stable")[: max(int(min(SCREENED_SHARE * count, SCREENED_ENTRIES / area)), 1)]] = True

    def wins(fit: Fit, judges: HeldOut) -> bool:
        price = row.cost * task.method.effort.price
        return any(
            beats(judges, judges.residual(each), judges.residual(start), price) for each in fit.candidates.values()
        )

    screening = replace(task, monitor=task.monitor.within("screening"), only=only.reshape(shape))
    if only[task.pictures.ravel()].all() or wins(row.fit(screening), held.among(only[held.index // area])):
        fit = row.fit(task)
        return fit if wins(fit, held) else Fit({})
    return Fit({})


def _weights(task: Task, estimates: list[Array], least: Array, cost: float) -> Array:
    """The share of each of the `estimates`, of which the start is the first. None gets less than its `least`."""
    mix, gain = best_mix(task.held, [task.held.residual(each) for each in estimates])
    if task.pattern != "scattered":  # whatever has a share is computed a second time
        mix = np.where(mix > NEGLIGIBLE, mix, 0) / mix[mix > NEGLIGIBLE].sum()
        if task.pattern == "gaps" and task.start is not None and gain < cost * task.method.effort.price:
            mix = np.eye(len(mix))[0]
    return mix if (mix >= least).all() else least + (1 - least.sum()) * mix


def _repeat(rounds: list[Round], task: Task) -> Task:
    """`task` with the mix of the `rounds` as its start. Candidates without weight are not computed."""
    for step in rounds:
        candidates: State = {} if task.start is None else {START: task.start}
        for stage, names, fit in step.fits:
            if fit.again and any(step.weights[name] for name in names):
                with task.monitor.journal.stage(f"{stage['name']}, on all samples"):
                    candidates |= fit.again(task)
        weights = np.array([step.weights[name] for name in candidates])
        task = replace(task, start=mixed(list(candidates.values()), weights), trend=_trend(step.fits) or task.trend)
    return task


def _trend(fits: list[tuple[Stage, list[str], Fit]]) -> Trend | None:
    return next((fit.trend() for _, _, fit in fits if fit.trend), None)
