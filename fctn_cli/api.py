"""The commands as functions from arrays to arrays. Keywords mean what the flags do. Bad input raises ValueError."""

from __future__ import annotations  # so that help() shows ArrayLike, and not all that it stands for

import math
import tempfile
import time
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fctn_cli.arrays import Array
from fctn_cli.compression.archive import write_archive
from fctn_cli.errors import InputError
from fctn_cli.files import Header, check_measurements, guess_axes, parse_axes, undeclared_nodata
from fctn_cli.files.axes import has_plane
from fctn_cli.files.labels.data_array import header_of, is_data_array, lined_up
from fctn_cli.jobs.reports.notices import doubts_about_gaps
from fctn_cli.jobs.reports.report import Report, make_report
from fctn_cli.jobs.single.archiving import encode_grid
from fctn_cli.jobs.single.checkpoint import Shelf
from fctn_cli.jobs.single.engine import no_progress, restore_grid
from fctn_cli.jobs.single.expansion import Archive
from fctn_cli.jobs.single.instrument import find_instrument
from fctn_cli.jobs.single.plan import make_plan
from fctn_cli.jobs.single.restoration import only_at, result_header, shown_pixels, told
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.jobs.single.survey import Survey, find_step, survey
from fctn_cli.keywords import with_keywords
from fctn_cli.options import ARRAY_OPTIONS, COMMAND_OPTIONS, RESTORING


@dataclass(frozen=True)
class Restored:
    """What `restore` gives. The arrays are laid out like its input, and are DataArrays if that is one."""

    values: Any
    error: Any  # each entry's standard error, in the data's units; None with error=False or the paper's preset
    outliers: Any  # True at the samples that were rejected; None unless outliers were looked for
    report: Report  # as the command's, without the keys that concern files or a truth


@with_keywords(*RESTORING)
def restore(
    data: ArrayLike, mask: ArrayLike | None = None, *, command: str | None = None, error: bool = True, **options: Any
) -> Restored:
    """Restore `data` as `command` does: "complete", "robust" or "quantize". `options` are that command's flags.

    By default the command is "complete", or "robust" if an option such as `outliers` or `noise` asks for it.
    Missing entries and `mask` are as for `complete`. An `xarray.DataArray` gives its axes' roles and coordinates,
    and its labels come back on the results. Doubts about the result are raised as warnings, and kept in the report.

    >>> ramp = np.add.outer(np.arange(32.0), np.arange(32.0))
    >>> seen = np.random.default_rng(0).random(ramp.shape) < 0.5
    >>> restored = restore(ramp, seen)
    >>> bool(np.abs(restored.values - ramp).mean() < 0.2), float(restored.error[seen].max())
    (True, 0.0)
    """
    started, labelled = time.perf_counter(), is_data_array(data)
    settings = _restoring(command, error, options)
    if labelled and is_data_array(mask):
        mask = lined_up(mask, data)
    values, header = _canonical(data, mask, settings.axes, header_of(data) if labelled else None, settings.missing)
    check_measurements(header, "The array")
    found = _survey(values)
    doubts = undeclared_nodata(values, found.low, found.high) + doubts_about_gaps(settings, header, found)
    restored, notes = _run(values, header, found, settings)
    results = restored.report | {"warnings": doubts + restored.report["warnings"]}
    for line in (*results["warnings"], *notes):
        warnings.warn(line, stacklevel=3)
    report = make_report(settings, header, started, results)
    report["settings"] = {name: value for name, value in report["settings"].items() if name in ARRAY_OPTIONS}
    return replace(_labelled_like(data, restored) if labelled else restored, report=report)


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
    encoded = encode_grid(values, header, settings, no_progress)
    for note in encoded.notes:
        warnings.warn(note, stacklevel=3)
    with tempfile.TemporaryDirectory() as folder:
        write_archive(path := Path(folder, "archive"), encoded, header.to_json())
        return path.read_bytes()


def expand(archive: bytes | str | Path) -> Array:
    """Return the array in an archive, given its bytes or its path. Packed data, or data with gaps, comes as floats."""
    if isinstance(archive, bytes):
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "archive")).write_bytes(archive)
            return expand(path)
    opened = Archive.open(Path(archive))
    values, header = opened.values(1 << 28), opened.header
    floats = header.packed or (opened.has_missing and header.dtype.kind != "f")
    return _as_given(values[()].astype(header.value_dtype if floats else header.dtype), header)


def _restoring(command: str | None, error: bool, options: dict[str, Any]) -> Settings:
    options = {name: value for name, value in options.items() if value is not None}
    if command != "quantize" and options.pop("robust", False):
        options.setdefault("outliers", "entry")
    command = command or ("complete" if options.keys() <= set(COMMAND_OPTIONS["complete"]) else "robust")
    if command not in RESTORING:
        raise InputError(f"command is {command!r}, but should be one of {', '.join(RESTORING)}.")
    wants_error = error and not options.get("preset")
    return Settings.parse(command=command, input="array", save_error="array" if wants_error else None, **options)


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


def _survey(values: Array) -> Survey:
    found = survey(values)
    if not found.samples:
        raise InputError("The array has no observed entry. The mask must be True where an entry is observed.")
    return found


def _values_of(command: str, array: ArrayLike, mask: ArrayLike | None, options: dict[str, Any]) -> Array:
    settings = Settings.parse(command=command, input="array", **options)
    values, header = _canonical(array, mask, settings.axes, missing=settings.missing)
    restored, _ = _run(values, header, _survey(values), settings)
    for line in restored.report["warnings"]:
        warnings.warn(line, stacklevel=4)
    return np.asarray(restored.values)


def _run(values: Array, header: Header, found: Survey, settings: Settings) -> tuple[Restored, list[str]]:
    """Plain arrays with the method's part of the report, and the notices that are not warnings."""
    solving, step = settings.for_axes(header.order), find_step(values) if settings.command == "quantize" else 0.0
    instrument = find_instrument(settings, header, values, found)
    plan = make_plan(values, solving, (6 if settings.save_error else 4) * values.nbytes, instrument)
    outcome = restore_grid(values, found, solving, step, plan, Shelf(), no_progress, header.labelled_axes)
    shown, header = shown_pixels(found, settings), result_header(header, found, settings)
    if shown is not None and header.fill is None and header.dtype.kind != "f":
        header = header.as_float(header.value_dtype)
    results, notes = told(outcome, settings, plan, step, shown is not None)
    restored = Restored(
        _as_given(header.encode(only_at(shown, outcome.values)[()]), header),
        None if outcome.error is None else _as_given(only_at(shown, outcome.error)[()], header),
        None if outcome.outliers is None else _as_given(outcome.outliers[()] > 0, header),
        results | {"missing_share": 1 - found.samples / math.prod(values.shape)},
    )
    return restored, notes


def _labelled_like(data: Any, restored: Restored) -> Restored:
    def like(array: Array | None, *kept: str) -> Any:
        """With the coordinates of `data`, but not its packing, nor a range or a name that suits only its values."""
        attributes = {name: data.attrs[name] for name in (*kept, "grid_mapping") if name in data.attrs}
        return None if array is None else type(data)(array, data.coords, data.dims, data.name, attributes)

    values = data.copy(data=restored.values)
    if values.dtype != data.dtype:
        values.encoding = {}
    return replace(restored, values=values, error=like(restored.error, "units"), outliers=like(restored.outliers))
