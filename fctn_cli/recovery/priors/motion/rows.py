"""Filling along the optical flow, as a row in the table of priors."""

import math
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.cube import DATE_UNITS, Axis
from fctn_cli.parallel import each
from fctn_cli.recovery.priors.motion.clips import MOST_COLOURS, as_clip, from_clip
from fctn_cli.recovery.priors.motion.filling import between, patch_holes
from fctn_cli.recovery.priors.motion.flow import has_flow
from fctn_cli.recovery.priors.task import Fit, Prior, Task
from fctn_cli.recovery.problem import State

NAME = "optical flow"
LEAST_KNOWN = 0.6  # the share of a typical frame that must be observed, for its flow to be measured


def video_axis(task: Task) -> int | None:
    """The axis that counts the frames, if the task has gaps and could be a video."""
    if task.pattern != "gaps" or not task.method.effort.groups:
        return None
    return frame_axis(task.samples.known, task.problem.axes)


def frame_axis(known: Array, axes: tuple[Axis, ...]) -> int | None:
    """The axis that counts the frames, if an array with those samples and axes could be a video."""
    shape = known.shape
    if len(shape) < 3 or not has_flow(shape):
        return None
    place = max(range(len(shape) - 2), key=lambda k: (axes[k].role == "time", shape[k]))
    axis = axes[place]
    daily = axis.units == DATE_UNITS and np.ptp(axis.coordinates or 0) >= shape[place] - 1
    spectral = axis.role == "colour" or (axis.role == "band" and axis.coordinates)  # a bare role may be a guess
    if daily or spectral or math.prod(shape[:-2]) > MOST_COLOURS * shape[place]:
        return None
    shares = known.mean(tuple(k for k in range(len(shape)) if k != place))
    return place if np.count_nonzero(shares) > 2 and np.median(shares[shares > 0]) > LEAST_KNOWN else None


def _fit(task: Task) -> Fit:
    place = video_axis(task)
    assert place is not None

    def fill(task: Task) -> State:
        return task.monitor.once(NAME, partial(_fill, task, place))

    return Fit(fill(task), fill, {"axis": task.problem.origin[place]})


def _fill(task: Task, place: int) -> State:
    """The start, with its gaps filled along the flow."""
    assert task.start is not None
    clip = as_clip(np.where(task.samples.known, task.samples.values, task.start) + task.level, place)
    known, times = as_clip(task.samples.known, place), task.problem.axes[place].positions(len(clip))
    asked = np.asarray(as_clip(task.pictures[..., None, None], place).any((1, 2, 3)))
    kept = np.flatnonzero(known.any((1, 2, 3)))
    clip[kept] = patch_holes(clip[kept], known[kept], asked[kept])

    def bridge(ends: tuple[int, int]) -> None:
        first, last = ends
        frames = between(
            clip[first], clip[last], (times[first + 1 : last] - times[first]) / (times[last] - times[first])
        )
        if frames is not None:
            clip[first + 1 : last] = frames

    list(each(bridge, [(first, last) for first, last in pairwise(kept.tolist()) if asked[first + 1 : last].any()]))
    return {NAME: from_clip(clip, place, task.samples.values.shape) - task.level}


def _lost(task: Task) -> str | None:
    """In what could be a video: "parts" of frames, whole "frames", or whole slices that were guessed to be "bands"."""
    if (place := video_axis(task)) is None:
        return None
    if task.samples.known.any((-2, -1)).all():
        return "parts"
    return "bands" if task.problem.axes[place].role == "band" else "frames"


PARTS = Prior(NAME, 2, lambda task: _lost(task) == "parts", _fit, (), 120, cost=2)
# A whole frame that blends a moved and an unmoved fill shows things twice. So there the flow takes all or nothing.
FRAMES = Prior(NAME, 2, lambda task: _lost(task) == "frames", _fit, (), 120, screened=True, least_share=1)
# Real bands differ in brightness, which a flow can mimic a little.
ROWS = (PARTS, FRAMES, replace(FRAMES, applies=lambda task: _lost(task) == "bands", cost=20))
