"""The gap fillers' rows in the table of priors."""

from functools import partial
from itertools import product

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.parallel import each
from fctn_cli.recovery.measurement.mask import depths, slices_with_samples
from fctn_cli.recovery.pictures import seen_pixels
from fctn_cli.recovery.priors.gaps.field import Field, krige
from fctn_cli.recovery.priors.gaps.interpolation import (
    borrow_across,
    linear_fill,
    linear_slices,
    steps_along,
)
from fctn_cli.recovery.priors.gaps.regression import Regression
from fctn_cli.recovery.priors.gaps.slices import krige_slices
from fctn_cli.recovery.priors.gaps.spectra import krige_tile
from fctn_cli.recovery.priors.task import LOCAL_ROUND, Fit, Prior, Task, Trend
from fctn_cli.recovery.problem import State
from fctn_cli.recovery.tiles import Tiling

FIELD_STEPS = 4  # of the multigrid solver, for each doubling of the depth of the widest gap
TILE_SIDE, TILE_OVERLAP = 48, 0.2
REACH = 2  # log₂ of the depth in a gap, up to which a tile sees the samples on both sides


def _kind(task: Task) -> str:
    """What there is to fill the gaps from: other slices, the picture itself, or that and other pictures."""
    if task.pattern != "gaps":
        return ""
    if _lost_axis(task) is not None:
        return "slices"
    known = task.samples.known
    counts = np.count_nonzero(known, (-2, -1))
    return "picture" if counts[counts > 0].min() == np.count_nonzero(seen_pixels(known)) else "pictures"


def _lost_axis(task: Task) -> int | None:
    """The axis along which whole slices are missing, if nothing else is, with or without the held-out samples."""
    masks = np.isfinite(task.problem.observed), task.samples.known
    complete = [np.asarray(known.all((-2, -1))) for known in masks]
    if not np.array_equal(complete[1], task.samples.known.any((-2, -1))):
        return None
    for axis in range(complete[0].ndim):
        if all(each.compress(slices_with_samples(each, axis), axis).all() for each in complete):
            return axis
    return None


def _lost_slices(task: Task) -> Fit:
    """Linear interpolation and kriging along the axis."""
    along = _lost_axis(task)
    assert along is not None
    axis = task.problem.axes[along]

    def fills(task: Task) -> State:
        kept, values = slices_with_samples(task.samples.known[..., :1, :1], along), task.samples.values
        whole, lost = values + task.level, (slice(None),) * along + (~kept,)
        shares, targets = kept * task.problem.shares_along(along), np.flatnonzero(~kept)
        candidates = {"linear": values.copy(), "kriged": values.copy()}
        candidates["linear"][lost] = linear_slices(whole, along, axis.positions(len(kept)), kept) - task.level[lost]
        candidates["kriged"][lost] = krige_slices(whole, along, axis, shares, targets) - task.level[lost]
        return candidates

    return Fit(fills(task), fills, {"axis": task.problem.origin[along]})


def _along_axis(task: Task) -> Fit:
    """Each pixel's departure from its pictures' levels, interpolated linearly along the axis that bridges most gaps."""
    axis = _bridging_axis(task)

    def fill(task: Task) -> State:
        assert task.start is not None
        estimate, values, known = (
            np.moveaxis(each, axis, -3) for each in (task.start.copy(), task.samples.values, task.samples.known)
        )
        positions = task.problem.axes[axis].positions(values.shape[-3])

        def along(line: tuple[int, ...]) -> None:
            only = np.moveaxis(task.pictures, axis, -1)[line]
            filled = linear_fill(np.where(known[line], values[line], np.nan), 0, positions, only)
            estimate[line][only] = np.where(np.isfinite(filled), filled, estimate[line][only])

        list(each(along, map(tuple, np.argwhere(task.pictures.any(axis)))))
        return {"linear": np.moveaxis(estimate, -3, axis)}

    return Fit(fill(task), fill, {"axis": task.problem.origin[axis]})


def _field(task: Task) -> Fit:
    """Each picture from itself."""
    fields: list[Field] = []

    def fill(task: Task) -> State:
        values, weight = task.samples.values, task.samples.weight
        pictures, wanted = (values if task.start is None else task.start).copy(), task.problem.wanted

        def one(index: tuple[int, ...]) -> Field:
            depth = int(depths(weight[index] > 0)[... if wanted is None else wanted].max(initial=0))
            estimate, field = krige(values[index], weight[index], FIELD_STEPS * (1 + depth))
            np.copyto(pictures[index], estimate, where=weight[index] == 0)
            return field

        fields[:] = each(
            one,
            [tuple(at) for at in np.argwhere(task.pictures | (task.start is None)) if 0 < weight[tuple(at)].mean() < 1],
        )
        return {"gaussian field": _with_empty_pictures(pictures, task) if task.start is None else pictures}

    candidates = fill(task)
    names = ("range", "stiffness") if fields else ()
    typical = {name: float(np.median([getattr(each, name) for each in fields])) for name in names}
    return Fit(candidates, fill, typical)


def _regression(task: Task) -> Fit:
    """Two sweeps. In the trial, the second takes only the pictures that are judged; then it takes all."""
    shape, level = task.samples.values.shape, task.level
    steps = [steps_along(axis, length) for axis, length in zip(task.problem.axes, shape[:-2], strict=False)]
    places = np.array(list(product(*steps)))

    def regression(task: Task) -> Regression:
        return Regression(task.samples.values, task.samples.weight, places, task.problem.wanted, task.method.seed)

    def first_sweep() -> State:
        trial = regression(task)
        advance = partial(task.monitor.advance, "gaps")
        first = trial.sweep(trial.start(_bridging_axis(task)), np.ones_like(task.pictures), advance)
        return trial.sweep(first, task.pictures, advance)

    state = dict(task.monitor.once("regression", first_sweep))

    def result(task: Task) -> State:
        return {"regression": _with_empty_pictures(state["pictures"].reshape(shape), task)}

    def again(task: Task) -> State:
        def last_sweep() -> State:
            shift = (level - task.level).reshape(-1, 1, 1)
            before = state | {"pictures": state["pictures"] + shift}
            return regression(task).sweep(before, task.pictures, partial(task.monitor.advance, "gaps"))

        state.update(task.monitor.once("regression", last_sweep))
        return result(task)

    return Fit(
        result(task), again, trend=lambda: Trend(state["trend"].reshape(shape), state["predictors"], state["fitted"])
    )


def _bridging_axis(task: Task) -> int:
    """The axis along which gaps most often have a sample; of those that do about as well, the smoothest."""
    values, weight = (array[..., ::3, ::3] for array in (task.samples.values, task.samples.weight))

    def merit(axis: int) -> tuple[float, float]:
        both = np.delete(weight, 0, axis) * np.delete(weight, -1, axis)
        roughness = np.sum(both * np.diff(values, axis=axis) ** 2) / (both.sum() + 1e-9)
        return round(
            float(np.sum((1 - weight) * weight.any(axis, keepdims=True)) / (np.sum(1 - weight) + 1)), 1
        ), -roughness

    return max(range(weight.ndim - 2), key=merit)


def _with_empty_pictures(pictures: Array, task: Task) -> Array:
    """Interpolate those that have no sample."""
    empty = ~np.asarray(task.samples.known.any((-2, -1)))
    return borrow_across(pictures, empty, task.problem.axes) if empty.any() else pictures


def _local_spectra(task: Task) -> Fit:
    def refined(task: Task) -> State:
        start, wanted, missing = task.start, task.problem.wanted, ~task.samples.known
        assert start is not None
        others = tuple(range(start.ndim - 2))
        # Along an axis with a wholly missing slice, a learned basis would only learn the guess at that slice.
        learned = tuple(axis for axis in others if slices_with_samples(~missing, axis).all())
        # A tile knows too little to improve what lies far from every sample.
        missing &= depths(seen_pixels(task.samples.known)) <= REACH
        needed = np.asarray(missing.any(others) & (True if wanted is None else wanted))

        def change(regions: list[Region]) -> Array:
            tile = start[regions[0]] - start[regions[0]].mean((-2, -1), keepdims=True)
            if not needed[regions[0][-2:]].any():
                return np.zeros_like(tile[None])
            return (krige_tile(tile, missing[regions[0]], learned) - tile)[None]

        tiling = Tiling.of_pictures(start.shape, TILE_SIDE, TILE_OVERLAP)
        blend = partial(tiling.blend, change, 1, partial(task.monitor.advance, "local spectra"))
        return task.monitor.once("local spectra", lambda: {"local spectra": start + blend()})

    return Fit(refined(task), refined)


def _refines(task: Task) -> bool:
    return task.pattern == "gaps" and task.method.effort.refines and len(task.held.index) > 0


ROWS = (
    Prior("interpolation", 0, lambda task: _kind(task) == "slices", _lost_slices, (), 70),
    Prior("gaussian field", 0, lambda task: _kind(task) == "picture", _field, (), 110),
    Prior("regression", 0, lambda task: _kind(task) == "pictures", _regression, ("effort",), 110),
    # Where other pictures show the gaps, the simpler fillers challenge the regression.
    Prior("gaussian field", 1, lambda task: _kind(task) == "pictures", _field, (), 110, screened=True),
    Prior("interpolation", 1, lambda task: _kind(task) == "pictures", _along_axis, (), 70, screened=True),
    Prior("local spectra", LOCAL_ROUND, _refines, _local_spectra, ("effort",), 60, cost=4),
)
