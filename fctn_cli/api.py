"""The commands as functions from arrays to arrays. Keywords mean what the flags do. Bad input raises ValueError."""

from __future__ import annotations  # so that help() shows ArrayLike, and not all that it stands for

import math
import tempfile
import time
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fctn_cli.arrays import Array, Grid
from fctn_cli.compression.archive import write_archive
from fctn_cli.errors import InputError
from fctn_cli.files import Header, check_measurements, guess_axes, parse_axes
from fctn_cli.files.archive.opened import Archive
from fctn_cli.files.archive.packing import Packer
from fctn_cli.files.axes import has_plane
from fctn_cli.files.joint import Joined, JointHeader, parts_of, split
from fctn_cli.files.labels.data_array import header_of, is_data_array, lined_up
from fctn_cli.files.labels.xarray_results import at_dates, calendar_of, gathered, is_dataset, laid_like, with_values
from fctn_cli.files.mosaics import as_bands
from fctn_cli.jobs.reports.notices import doubts_about_gaps, no_progress
from fctn_cli.jobs.reports.report import Report, make_report
from fctn_cli.jobs.single.checkpoint import Shelf
from fctn_cli.jobs.single.encoding import coding_threads, encode_grid
from fctn_cli.jobs.single.engine import restore_grid
from fctn_cli.jobs.single.expansion import opened_cube
from fctn_cli.jobs.single.instrument import find_instrument
from fctn_cli.jobs.single.noise_level import given_noise_level, with_noise_level
from fctn_cli.jobs.single.plan import make_plan
from fctn_cli.jobs.single.restoration import only_at, result_header, shown_pixels, told
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.jobs.single.survey import find_step, survey
from fctn_cli.jobs.single.timeline import Timeline
from fctn_cli.jobs.single.units import Units
from fctn_cli.jobs.single.variables import fit_together, left_out, of_one_shape, with_guess
from fctn_cli.keywords import with_keywords
from fctn_cli.options import ARRAY_OPTIONS, COMMAND_OPTIONS, RESTORING


@dataclass(frozen=True)
class Restored:
    """What `restore` gives. The arrays are laid out like its input, and are DataArrays or Datasets if that is one."""

    values: Any
    error: Any  # each entry's standard error, in the data's units; None with error=False or the paper's preset
    outliers: Any  # True at the samples that were rejected; None unless outliers were looked for
    report: Report  # as the command's, without the keys that concern files or a truth


class _Input(NamedTuple):
    data: Any  # as it was given
    values: Array  # canonical
    header: Header


class _Run(NamedTuple):
    arrays: list[tuple[Array, Array | None, Array | None]]  # for each variable: values, errors and outliers
    header: Header
    days: tuple[float, ...]  # of the values and errors, if they are not the input's
    results: Report  # the method's part of the report
    notes: list[str]  # the notices that are not warnings


@with_keywords(*RESTORING)
def restore(
    data: Any, mask: ArrayLike | None = None, *, command: str | None = None, error: bool = True, **options: Any
) -> Restored:
    """Restore `data` as `command` does: "complete", "robust" or "quantize". `options` are that command's flags.

    By default the command is "complete", or "robust" if an option such as `outliers` or `noise` asks for it.
    Missing entries and `mask` are as for `complete`. An `xarray.DataArray` gives its axes' roles and coordinates,
    and its labels come back on the results. The variables of a `Dataset` are restored together, as by --dataset all.
    Doubts about the result are raised as warnings, and kept in the report.

    >>> ramp = np.add.outer(np.arange(32.0), np.arange(32.0))
    >>> seen = np.random.default_rng(0).random(ramp.shape) < 0.5
    >>> restored = restore(ramp, seen)
    >>> bool(np.abs(restored.values - ramp).mean() < 0.2), float(restored.error[seen].max())
    (True, 0.0)
    """
    started, settings = time.perf_counter(), _restoring(command, error, options)
    if settings.mosaic and is_dataset(data):
        raise InputError("mosaic takes one variable. Give it a DataArray or an array.")
    inputs, left = _variables(data, mask, settings) if is_dataset(data) else ([_opened(data, mask, settings)], [])
    for each in inputs:
        check_measurements(each.header, "The array")
    header, values = inputs[0].header, inputs[0].values
    if len(inputs) > 1:
        header = JointHeader.of([each.header for each in inputs])
        values = Joined([each.values for each in inputs], header)[()]
    run = _run(values, header, settings, options, checks=True)
    for line in (*run.results["warnings"], *run.notes, *left):
        warnings.warn(line, stacklevel=3)
    report = make_report(settings, run.header, started, run.results)
    report["settings"] = {name: value for name, value in report["settings"].items() if name in ARRAY_OPTIONS}
    parts = [_labelled(each, run.days, *arrays) for each, arrays in zip(inputs, run.arrays, strict=True)]
    if not is_dataset(data):
        return Restored(*parts[0], report)
    names = [each.data.name for each in inputs]
    values, errors, outliers = (
        gathered(data, dict(zip(names, kind, strict=True))) for kind in zip(*parts, strict=True)
    )
    return Restored(values if run.days else data.assign(values), errors, outliers, report)


@with_keywords("complete")
def complete(array: ArrayLike, mask: ArrayLike | None = None, **options: Any) -> Array:
    """Return `array`, in its own shape and dtype, with its missing entries filled in.

    An entry is missing where it is not finite, where a masked array hides it, or where `mask` is 0 or False.
    `mask` has the array's shape, or that of one picture.

    >>> ramp = np.add.outer(np.arange(32.0), np.arange(32.0))
    >>> seen = np.random.default_rng(0).random(ramp.shape) < 0.5
    >>> bool(np.abs(complete(ramp, mask=seen) - ramp).mean() < 0.2)
    True
    """
    return _values_of("complete", array, mask, options)


@with_keywords("robust")
def robust(array: ArrayLike, mask: ArrayLike | None = None, **options: Any) -> Array:
    """Like `complete`, and remove outliers and dense noise too."""
    return _values_of("robust", array, mask, options)


@with_keywords("quantize")
def quantize(array: ArrayLike, mask: ArrayLike | None = None, **options: Any) -> Array:
    """Like `complete`, for dithered samples on evenly spaced levels. Bits and small integers give floats."""
    return _values_of("quantize", array, mask, options)


@with_keywords("compress")
def compress(array: ArrayLike, mask: ArrayLike | None = None, **options: Any) -> bytes:
    """Return the bytes of an archive file, given one of `rank`, `tol` and `psnr`, or `max_error`.

    `max_error` bounds the error of every observed entry, and may be combined with `tol` or `psnr`.

    >>> ramp = np.add.outer(np.arange(32.0), np.arange(32.0))
    >>> bool(np.linalg.norm(expand(compress(ramp, tol=0.01)) - ramp) <= 0.01 * np.linalg.norm(ramp))
    True
    """
    settings = Settings.parse(command="compress", input="array", **options)
    values, header = _canonical(array, mask, settings.axes, missing=settings.missing)
    with coding_threads(settings):
        encoded, packer = encode_grid(values, header, settings, no_progress), Packer()
        packer.add(encoded, header)
    for note in encoded.notes:
        warnings.warn(note, stacklevel=3)
    with tempfile.TemporaryDirectory() as folder:
        write_archive(path := Path(folder, "archive"), packer.contents())
        return path.read_bytes()


def expand(archive: bytes | str | Path, *, dataset: str | None = None, threads: int | None = None) -> Array:
    """Return the array in an archive, given its bytes or its path. Packed data, or data with gaps, comes as floats.

    `dataset` chooses among the variables of a whole file. xarray opens them all at once, with `engine="fctn"`.
    """
    if isinstance(archive, bytes):
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "archive")).write_bytes(archive)
            return expand(path, dataset=dataset, threads=threads)
    settings = Settings.parse(command="expand", input=archive, dataset=dataset, threads=threads)
    with coding_threads(settings), opened_cube(Archive.open(settings.input), settings, 0) as (values, header, gaps, _):
        floats = header.packed or (gaps and header.dtype.kind != "f")
        return _as_given(values[()].astype(header.value_dtype if floats else header.dtype, copy=False), header)


def _restoring(command: str | None, error: bool, options: dict[str, Any]) -> Settings:
    options = {name: value for name, value in options.items() if value is not None}
    if command != "quantize" and options.pop("robust", False):
        options.setdefault("outliers", "entry")
    command = command or ("complete" if options.keys() <= set(COMMAND_OPTIONS["complete"]) else "robust")
    if command not in RESTORING:
        raise InputError(f"command is {command!r}, but should be one of {', '.join(RESTORING)}.")
    wants_error = error and not options.get("preset")
    return Settings.parse(command=command, input="array", save_error="array" if wants_error else None, **options)


def _opened(data: Any, mask: Any, settings: Settings) -> _Input:
    labels = header_of(data).with_metadata(calendar=calendar_of(data)) if is_data_array(data) else None
    mask = lined_up(mask, data) if labels and is_data_array(mask) else mask
    return _Input(
        None if settings.mosaic else data,
        *_bands(*_canonical(data, mask, settings.axes, labels, settings.missing), settings),
    )


def _variables(dataset: Any, mask: Any, settings: Settings) -> tuple[list[_Input], list[str]]:
    """Those of a Dataset's variables that can be restored together, and a notice if there are others."""
    cubes = {name: each for name, each in dataset.data_vars.items() if each.ndim > 1 and each.dtype.kind in "iuf"}
    inputs: dict[str, _Input] = {}
    for name in of_one_shape({name: each.shape for name, each in cubes.items()}, takes_all=True):
        inputs[name] = _opened(cubes[name], mask, settings)
        settings = with_guess(settings, inputs[name].header)
    kept = fit_together({name: each.header for name, each in inputs.items()}, True, settings.scale)
    others = [str(name) for name in cubes if name not in kept]
    return [inputs[name] for name in kept], [left_out(list(map(str, kept)), others)] * bool(others)


def _canonical(
    array: ArrayLike,
    mask: ArrayLike | None,
    axes: str | None,
    labels: Header | None = None,
    missing: tuple[float, ...] = (),
) -> tuple[Array, Header]:
    """Floats with NaN where missing, rows × columns × the rest. `labels` is what the array says of itself."""
    stored = np.asarray(array)
    if stored.dtype.kind not in "biuf" or not stored.size:
        raise InputError(f"The array holds {stored.size} values of type {stored.dtype}. It needs real numbers.")
    header, known = labels or Header.of_array(stored), labels.axes if labels else None
    header = replace(header, sentinels=(*header.sentinels, *missing))
    values = header.decode(stored)
    if isinstance(array, np.ma.MaskedArray):
        values[np.ma.getmaskarray(array)] = np.nan
    if axes:
        header = replace(header, axes=parse_axes(axes, stored.ndim), axes_source="flag")
    settled, planes = bool(axes or (known and has_plane(known))), None
    if mask is not None:
        seen = np.nan_to_num(np.asarray(mask)) != 0
        if seen.shape != stored.shape:
            planes = [_plane(stored.shape, seen.shape, header.axes if settled else None)]
            seen = np.expand_dims(seen, [axis for axis in range(stored.ndim) if axis not in planes[0]])
        values = np.where(seen, values, np.nan)
    if not settled:
        header = replace(header, axes=guess_axes(values, known=known, planes=planes), axes_source="guess")
    return np.ascontiguousarray(values.transpose(header.order)), header


def _bands(values: Array, header: Header, settings: Settings) -> tuple[Array, Header]:
    """A raw mosaic as a cube, whose last axis has the bands. Anything else stays as it is."""
    grid, header = as_bands(values, header, settings.mosaic, "The array") if settings.mosaic else (values, header)
    return grid[()], header


def _plane(shape: tuple[int, ...], mask_shape: tuple[int, ...], roles: tuple[str, ...] | None) -> tuple[int, int]:
    """The first pair of axes that a mask of one picture may lie on."""
    planes = [(axis, axis + 1) for axis in range(len(shape) - 1)]
    if roles:
        first, second = sorted(map(roles.index, ("row", "column")))
        planes = [(first, second)]
    for plane in planes:
        if (shape[plane[0]], shape[plane[1]]) == mask_shape:
            return plane
    raise InputError(f"The mask has shape {mask_shape}. It needs the array's, {shape}, or that of one picture.")


def _as_given(values: Array, header: Header) -> Array:
    return np.ascontiguousarray(values.transpose(np.argsort(header.order)))


def _values_of(command: str, array: ArrayLike, mask: ArrayLike | None, options: dict[str, Any]) -> Array:
    settings = Settings.parse(command=command, input="array", **options)
    if settings.every:  # only labels can give the dates
        _, values, header = _opened(array, mask, settings)
    else:
        values, header = _bands(*_canonical(array, mask, settings.axes, missing=settings.missing), settings)
    run = _run(values, header, settings, options, checks=False)
    for line in run.results["warnings"]:
        warnings.warn(line, stacklevel=4)
    return run.arrays[0][0]


def _run(original: Array, header: Header, settings: Settings, options: dict[str, Any], checks: bool) -> _Run:
    """Restore canonical values. With `checks`, the warnings include doubts about the input."""
    timeline, units = Timeline.of(header, settings.every, "the array"), Units(original, header, settings)
    values = units.standard(original)[()]
    if not (found := survey(values)).samples:
        raise InputError("The array has no observed entry. The mask must be True where an entry is observed.")
    doubts = units.doubts(values, found) + doubts_about_gaps(settings, header, found) if checks else []
    solving, step = settings.for_axes(header.order), find_step(values) if settings.command == "quantize" else 0.0
    instrument = find_instrument(settings, header, values, found, psf=options.get("psf"))
    instrument = with_noise_level(instrument, given_noise_level(options.get("noise_level"), header), timeline.spread)
    samples = timeline.spread(values)[()]
    plan = make_plan(samples, solving, (6 if settings.save_error else 4) * samples.nbytes, instrument)
    outcome = restore_grid(samples, timeline.surveyed(found), solving, step, plan, Shelf(), no_progress, timeline.axes)
    shown = shown_pixels(found, settings)
    results, notes = told(outcome, settings, plan, step, shown is not None)
    results |= {"missing_share": 1 - found.samples / math.prod(values.shape), "warnings": doubts + results["warnings"]}

    def each(grid: Grid | None, layout: Header) -> list[Any]:
        """Each variable's part, laid out as it was given."""
        grids = [None] * len(parts_of(layout)) if grid is None else split(grid, layout)
        return [it if it is None else _as_given(it[()], own) for it, own in zip(grids, parts_of(layout), strict=True)]

    def stored(array: Array, own: Header) -> Array:
        lacks_mark = shown is not None and own.fill is None and own.dtype.kind != "f"
        return (own.as_float(own.value_dtype) if lacks_mark else own).encode(array)

    like = timeline.header(result_header(header, found, settings))
    course = timeline.regular(units.own(only_at(shown, outcome.values), timeline.spread(original)))
    error = None if outcome.error is None else timeline.regular(units.sizes(only_at(shown, outcome.error)))
    outliers = each(None if outcome.outliers is None else timeline.sampled(outcome.outliers), header)
    arrays = zip(
        map(stored, each(course, like), parts_of(like)),
        each(error, like),
        (it if it is None else it > 0 for it in outliers),
        strict=True,
    )
    return _Run(
        list(arrays), timeline.header(header), timeline.days, results | timeline.report() | units.report(), notes
    )


def _labelled(
    given: _Input, days: tuple[float, ...], values: Array, error: Array | None, outliers: Array | None
) -> tuple[Any, Any, Any]:
    """The arrays with the labels of the input, if it has any."""
    if not is_data_array(data := given.data):
        return values, error, outliers
    like = at_dates(data, given.header, days) if days else data
    return with_values(like, values), laid_like(like, error, "units"), laid_like(data, outliers)
