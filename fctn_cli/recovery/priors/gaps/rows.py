"""The gap fillers' rows in the table of estimators."""

import math
from collections.abc import Collection
from functools import partial
from itertools import product

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.parallel import each
from fctn_cli.recovery.measurement.mask import depths, slices_with_samples
from fctn_cli.recovery.pictures import seen_pixels
from fctn_cli.recovery.priors.gaps.field import Field, krige
from fctn_cli.recovery.priors.gaps.interpolation import borrow_across, krige_slices, linear_weights, steps_along
from fctn_cli.recovery.priors.gaps.regression import Regression
from fctn_cli.recovery.priors.gaps.spectra import krige_tile
from fctn_cli.recovery.priors.task import LOCAL_ROUND, Estimator, Fit, Task
from fctn_cli.recovery.problem import State
from fctn_cli.recovery.tiles import Tiling
from fctn_cli.recovery.validation.window import TRIAL_ENTRIES
from fctn_cli.tensor.transforms import apply_along

FIELD_STEPS = 4  # of the multigrid solver, for each doubling of the depth of the widest gap
TILE_SIDE, TILE_OVERLAP = 48, 0.2
LAST_SWEEP = 0.03  # the share of the trial's error that the last sweep, with all the samples, removes


def _kind(task: Task) -> str:
    """What there is to fill the gaps from: other slices, the picture itself, or that and other pictures."""
    if task.pattern != "gaps":
        return ""
    if _lost_axis(task) is not None:
        return "slices"
    known = task.samples.weight > 0
    counts = np.count_nonzero(known, (-2, -1))
    return "picture" if counts[counts > 0].min() == np.count_nonzero(seen_pixels(known)) else "pictures"


def _lost_axis(task: Task) -> int | None:
    """The axis along which whole slices are missing, if nothing else is, with or without the held-out samples."""
    masks = np.isfinite(task.problem.observed), task.samples.weight > 0
    complete = [np.asarray(known.all((-2, -1))) for known in masks]
    if not np.array_equal(complete[1], task.samples.weight.any((-2, -1))):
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
        kept, values = slices_with_samples(task.samples.weight[..., :1, :1] > 0, along), task.samples.values
        slices, lost = (values + task.level).compress(kept, along), (slice(None),) * along + (~kept,)
        linear = apply_along(slices, linear_weights(axis.positions(len(kept)), kept).astype(np.float32), along)
        candidates = {"linear": values.copy(), "kriged": values.copy()}
        candidates["linear"][lost] = linear - task.level[lost]
        candidates["kriged"][lost] = krige_slices(slices, along, axis, kept) - task.level[lost]
        return candidates

    return Fit(fills(task), fills, {"axis": task.problem.origin[along]})


def _field(task: Task) -> Fit:
    """Each picture from itself, as all have the same gaps."""
    fields: list[Field] = []

    def fill(task: Task) -> State:
        values, weight = task.samples.values, task.samples.weight
        pictures, seen = values.copy(), seen_pixels(weight)
        wanted = task.problem.wanted
        steps = FIELD_STEPS * (1 + int(depths(seen)[... if wanted is None else wanted].max(initial=0)))

        def one(index: tuple[int, ...]) -> Field:
            estimate, field = krige(values[index], weight[index], steps)
            np.copyto(pictures[index], estimate, where=weight[index] == 0)
            return field

        fields[:] = each(one, [index for index in np.ndindex(values.shape[:-2]) if 0 < weight[index].mean() < 1])
        return {"gaussian field": _with_empty_pictures(pictures, task)}

    candidates = fill(task)
    names = ("range", "stiffness") if fields else ()
    typical = {name: float(np.median([getattr(each, name) for each in fields])) for name in names}
    return Fit(candidates, fill, typical)


def _regression(task: Task) -> Fit:
    """One sweep for the trial. The last sweep, with all the samples, goes on from there."""
    shape, level, held = task.samples.values.shape, task.level, task.held
    steps = [steps_along(axis, length) for axis, length in zip(task.problem.axes, shape[:-2], strict=False)]
    places = np.array(list(product(*steps)))

    def regression(task: Task) -> Regression:
        return Regression(task.samples.values, task.samples.weight, places, task.problem.wanted, task.method.seed)

    judged = np.unique(held.index // math.prod(shape[-2:])) if task.method.effort.refines_gaps else np.array([], int)
    tried = set(_spread_out(judged, TRIAL_ENTRIES // math.prod(shape[-2:])).tolist())

    def first_sweep() -> State:
        trial = regression(task)
        return trial.sweep(trial.start(_bridging_axis(task)), tried, partial(task.monitor.advance, "gaps"))

    state = dict(task.monitor.once("regression", first_sweep))
    share = _paying_share(task, state["pictures"], state["pictures"] + state["alike"])

    def result(task: Task) -> State:
        pictures = state["pictures"] + np.float32(share) * state.pop("alike")
        return {"regression": _with_empty_pictures(pictures.reshape(shape), task)}

    def again(task: Task) -> State:
        def last_sweep() -> State:
            final, shift = regression(task), (level - task.level).reshape(-1, 1, 1)
            alike: Collection[int] = range(len(places)) if share else ()
            before = state | {"pictures": state["pictures"] + shift}
            return final.sweep(before, alike, partial(task.monitor.advance, "gaps"))

        state.update(task.monitor.once("regression", last_sweep))
        return result(task)

    settings = {"share_of_like_pixels": round(share, 3)}
    return Fit(result(task), again, settings, discount=LAST_SWEEP, residuals=lambda: state["residuals"].reshape(shape))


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
    empty = ~np.asarray(task.samples.weight.any((-2, -1)))
    return borrow_across(pictures, empty, task.problem.axes) if empty.any() else pictures


def _local_spectra(task: Task) -> Fit:
    def refined(task: Task) -> State:
        start, wanted, missing = task.start, task.problem.wanted, task.samples.weight == 0
        assert start is not None
        others = tuple(range(start.ndim - 2))
        # Along an axis with a wholly missing slice, a learned basis would only learn the guess at that slice.
        learned = tuple(axis for axis in others if slices_with_samples(~missing, axis).all())
        needed = missing.any(others) & (True if wanted is None else wanted)

        def change(regions: list[Region]) -> Array:
            tile = np.ascontiguousarray(start[regions[0]])
            if not needed[regions[0][-2:]].any():
                return np.zeros_like(tile[None])
            return (krige_tile(tile, missing[regions[0]], learned) - tile)[None]

        tiling = Tiling.of_pictures(start.shape, TILE_SIDE, TILE_OVERLAP)
        blend = partial(tiling.blend, change, 1, partial(task.monitor.advance, "local spectra"))
        return task.monitor.once("local spectra", lambda: {"local spectra": start + blend()})

    return Fit(refined(task), refined)


def _spread_out(items: Array, most: int) -> Array:
    """At most that many of `items`, but at least two, at even steps."""
    count = min(len(items), max(most, 2))
    return items[((np.arange(count) + 0.5) * len(items) / max(count, 1)).astype(int)]


def _paying_share(task: Task, before: Array, after: Array) -> float:
    """The best share of a change that was tried on a part of the samples, or 0 if it gains too little there."""
    held = task.held.among(task.held.residual(before) != task.held.residual(after))
    if not len(held.index):
        return 0.0
    mix = held.best_mix([before, after])
    return float(mix[1]) if held.pays([before, after], mix) else 0.0


def _refines(task: Task) -> bool:
    return task.pattern == "gaps" and task.method.effort.refines_gaps and len(task.held.index) > 0


ROWS = (
    Estimator("interpolation", 0, lambda task: _kind(task) == "slices", _lost_slices, (), 70),
    Estimator("gaussian field", 0, lambda task: _kind(task) == "picture", _field, (), 110),
    Estimator("regression", 0, lambda task: _kind(task) == "pictures", _regression, ("effort",), 110),
    Estimator("local spectra", LOCAL_ROUND, _refines, _local_spectra, ("effort",), 60),
)
