"""Filling along the optical flow, as a row in the table of estimators."""

import math
from functools import partial
from itertools import pairwise

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.cube import DATE_UNITS
from fctn_cli.parallel import each
from fctn_cli.recovery.measurement.mask import slices_with_samples
from fctn_cli.recovery.priors.motion.clips import MOST_COLOURS, as_clip, from_clip
from fctn_cli.recovery.priors.motion.filling import between, patch_holes
from fctn_cli.recovery.priors.motion.flow import has_flow
from fctn_cli.recovery.priors.task import Estimator, Fit, Task
from fctn_cli.recovery.problem import State

NAME = "optical flow"
LEAST_KNOWN = 0.6  # the share of a typical frame that must be observed, for its flow to be measured
PROBES = 3  # frames that are predicted from their neighbours, to see whether anything moves
LEAST_SAVING = 0.05  # of a probe's squared error, that the flow must save
VISIBLE, GHOSTLY = 0.03, 0.1  # a difference, in shares of the range, and the share of a frame at which it is a ghost


def video_axis(task: Task) -> int | None:
    """The axis that counts the frames, if the array has gaps and could be a video."""
    shape = task.samples.weight.shape
    if task.pattern != "gaps" or len(shape) < 3 or not task.method.effort.groups or not has_flow(shape):
        return None
    place = max(range(len(shape) - 2), key=lambda k: (task.problem.axes[k].role == "time", shape[k]))
    axis = task.problem.axes[place]
    daily = axis.units == DATE_UNITS and np.ptp(axis.coordinates or 0) >= shape[place] - 1
    spectral = axis.role == "colour" or (axis.role == "band" and axis.coordinates)  # a bare role may be a guess
    if daily or spectral or math.prod(shape[:-2]) > MOST_COLOURS * shape[place]:
        return None
    shares = task.samples.weight.mean(tuple(k for k in range(len(shape)) if k != place))
    return place if np.count_nonzero(shares) > 2 and np.median(shares[shares > 0]) > LEAST_KNOWN else None


def _fit(task: Task) -> Fit:
    place = video_axis(task)
    assert place is not None and task.start is not None
    if not _moves(*_clip(task, place)):
        return Fit({})
    trial = task.monitor.once(NAME, partial(_fill, task, place))
    cuts, share = trial["cuts"], 1.0
    frames = np.unravel_index(task.held.index, task.start.shape)[place]
    whole = _blend_would_ghost(task, trial["estimate"], place, frames, cuts)
    if cuts.any() and not whole:  # A blend of both scenes would err least there, so the selector cannot be left to mix.
        share = float(task.held.among(~cuts[frames]).best_mix([task.start, trial["estimate"]])[1])

    def candidate(task: Task, filled: State) -> State:
        assert task.start is not None
        shares = np.where(filled["cuts"], 1, share).astype(np.float32).reshape(-1, *[1] * (task.start.ndim - place - 1))
        return {NAME: task.start + shares * (filled["estimate"] - task.start)}

    def again(task: Task) -> State:
        return candidate(task, task.monitor.once(NAME, partial(_fill, task, place)))

    settings = {"axis": task.problem.origin[place], "frames_at_cuts": int(cuts.sum())}
    return Fit(candidate(task, trial), again, settings, least_share=float(whole or cuts.any()))


def _blend_would_ghost(task: Task, moved: Array, place: int, frames: Array, cuts: Array) -> bool:
    """Whether, in lost frames, `moved` is better than the start and so unlike it that a blend would show things twice.

    `frames` has the frame of each held-out sample. These lie in longer gaps than the real ones, which the flow bridges
    less well, so they would give the start too large a share.
    """
    assert task.start is not None
    lost = ~slices_with_samples(task.samples.weight > 0, place) & ~cuts
    held = task.held.among(lost[frames])
    if len(held.index) <= len(frames) / 2 or held.error(moved) > held.error(task.start):
        return False
    unlike = np.abs(held.residual(moved) - held.residual(task.start)) > VISIBLE
    return bool(unlike.mean() > GHOSTLY)


def _clip(task: Task, place: int) -> tuple[Array, Array, Array]:
    """The start as a clip, which of its entries are known, and the frames' times."""
    assert task.start is not None
    known = task.samples.weight > 0
    clip = as_clip(np.where(known, task.samples.values, task.start) + task.level, place)
    return clip, as_clip(known, place), task.problem.axes[place].positions(len(clip))


def _moves(clip: Array, known: Array, times: Array) -> bool:
    """Whether the flow helps to predict any of a few frames from their neighbours."""
    kept = np.flatnonzero(known.any((1, 2, 3)))

    def helps(frames: Array) -> bool:
        first, middle, last = clip[frames]
        share = (times[frames[1]] - times[frames[0]]) / (times[frames[2]] - times[frames[0]])
        moved, seen = between(first, last, np.array([share])), known[frames].all(0)
        if moved is None:
            return False
        plain = first + share * (last - first)
        error, change = (middle - plain)[seen], (moved[0] - plain)[seen]
        return bool(max(error @ change, 0) ** 2 > LEAST_SAVING * (error @ error) * (change @ change))

    firsts = np.unique(((np.arange(PROBES) + 0.5) / PROBES * (len(kept) - 2)).astype(int))
    return any(helps(kept[first : first + 3]) for first in firsts)


def _fill(task: Task, place: int) -> State:
    """The start with its gaps filled along the flow, and which lost frames lie at a cut and so copy the nearer one."""
    clip, known, times = _clip(task, place)
    kept, cuts = np.flatnonzero(known.any((1, 2, 3))), np.zeros(len(clip), bool)
    clip[kept] = patch_holes(clip[kept], known[kept])

    def bridge(ends: tuple[int, int]) -> None:
        first, last = ends
        shares = (times[first + 1 : last] - times[first]) / (times[last] - times[first])
        frames = between(clip[first], clip[last], shares)
        cuts[first + 1 : last] = frames is None
        clip[first + 1 : last] = clip[np.where(shares > 0.5, last, first)] if frames is None else frames

    list(each(bridge, [(first, last) for first, last in pairwise(kept.tolist()) if last > first + 1]))
    return {"estimate": from_clip(clip, place, task.samples.values.shape) - task.level, "cuts": cuts}


ROWS = (Estimator(NAME, 2, lambda task: video_axis(task) is not None, _fit, (), 120),)
