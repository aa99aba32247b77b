"""The commands as functions from arrays to arrays. Keywords mean what the flags do. Bad input raises ValueError."""

import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fctn_cli.arrays import Array
from fctn_cli.compression.archive import write_archive
from fctn_cli.errors import InputError
from fctn_cli.files import Header, guess_axes, parse_axes
from fctn_cli.jobs.single.archiving import encode_grid, open_archive
from fctn_cli.jobs.single.checkpoint import Shelf
from fctn_cli.jobs.single.engine import no_progress, restore_grid
from fctn_cli.jobs.single.plan import make_plan
from fctn_cli.jobs.single.restoration import needs_floats
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.jobs.single.survey import find_step, survey


def complete(
    array: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    axes: str | None = None,
    effort: str = "normal",
    preset: str | None = None,
    solver: str = "auto",
    penalty: str | None = None,
    sketch: str | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Array:
    """Return `array`, in its own shape and dtype, with its missing entries filled in.

    An entry is missing where it is not finite, where a masked array hides it, or where `mask` is 0 or False.
    `mask` has the array's shape, or that of one picture.

    >>> ramp = np.add.outer(np.arange(32.0), np.arange(32.0))
    >>> seen = np.random.default_rng(0).random(ramp.shape) < 0.5
    >>> bool(np.abs(complete(ramp, mask=seen) - ramp).mean() < 0.2)
    True
    """
    settings = Settings.parse(
        command="complete",
        input="array",
        axes=axes,
        effort=effort,
        preset=preset,
        solver=solver,
        penalty=penalty,
        sketch=sketch,
        seed=seed,
        threads=threads,
    )
    return _restore(array, mask, settings)


def robust(
    array: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    outliers: str = "entry",
    outlier_penalty: str | None = None,
    axes: str | None = None,
    effort: str = "normal",
    preset: str | None = None,
    solver: str = "auto",
    penalty: str | None = None,
    sketch: str | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Array:
    """Like `complete`, and remove outliers ("entry" or "tube") and dense noise too."""
    settings = Settings.parse(
        command="robust",
        input="array",
        outliers=outliers,
        outlier_penalty=outlier_penalty,
        axes=axes,
        effort=effort,
        preset=preset,
        solver=solver,
        penalty=penalty,
        sketch=sketch,
        seed=seed,
        threads=threads,
    )
    return _restore(array, mask, settings)


def quantize(
    array: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    robust: bool = False,
    outliers: str = "entry",
    outlier_penalty: str | None = None,
    axes: str | None = None,
    effort: str = "normal",
    preset: str | None = None,
    solver: str = "auto",
    penalty: str | None = None,
    sketch: str | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Array:
    """Like `complete`, for dithered samples on evenly spaced levels. Bits and small integers give floats."""
    settings = Settings.parse(
        command="quantize",
        input="array",
        robust=robust,
        outliers=outliers,
        outlier_penalty=outlier_penalty,
        axes=axes,
        effort=effort,
        preset=preset,
        solver=solver,
        penalty=penalty,
        sketch=sketch,
        seed=seed,
        threads=threads,
    )
    return _restore(array, mask, settings)


def compress(
    array: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    rank: Sequence[int] | None = None,
    tol: float | None = None,
    psnr: float | None = None,
    axes: str | None = None,
    sketch: str | None = None,
    power: int | None = None,
    oversampling: int | None = None,
    block: int | None = None,
    mode_order: Sequence[int] | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> bytes:
    """Return the bytes of an archive file, given one of `rank`, `tol` and `psnr`.

    >>> ramp = np.add.outer(np.arange(32.0), np.arange(32.0))
    >>> bool(np.linalg.norm(expand(compress(ramp, tol=0.01)) - ramp) <= 0.01 * np.linalg.norm(ramp))
    True
    """
    settings = Settings.parse(
        command="compress",
        input="array",
        rank=rank,
        tol=tol,
        psnr=psnr,
        sketch=sketch,
        power=power,
        oversampling=oversampling,
        block=block,
        mode_order=mode_order,
        seed=seed,
        threads=threads,
    )
    values, header = _canonical(array, mask, axes)
    encoded = encode_grid(values, header, settings, no_progress)
    for note in encoded.notes:
        warnings.warn(note, stacklevel=2)
    with tempfile.TemporaryDirectory() as folder:
        write_archive(path := Path(folder, "archive"), encoded, header.to_json())
        return path.read_bytes()


def expand(archive: bytes | str | Path) -> Array:
    """Return the array in an archive, given its bytes or its path. Packed data, or data with gaps, comes as floats."""
    if isinstance(archive, bytes):
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "archive")).write_bytes(archive)
            return expand(path)
    values, header, has_missing = open_archive(Path(archive), 1 << 28)
    floats = header.packed or (has_missing and header.dtype.kind != "f")
    return _as_given(values[()].astype(header.value_dtype if floats else header.dtype), header)


def _canonical(array: ArrayLike, mask: ArrayLike | None, axes: str | None) -> tuple[Array, Header]:
    """Floats with NaN where missing, rows × columns × the rest."""
    stored = np.asarray(array)
    if stored.dtype.kind not in "biuf" or not stored.size:
        raise InputError(f"The array holds {stored.size} values of type {stored.dtype}. It needs real numbers.")
    header = Header.of_array(stored)
    values = header.decode(stored)
    if isinstance(array, np.ma.MaskedArray):
        values[np.ma.getmaskarray(array)] = np.nan
    seen = None if mask is None else np.nan_to_num(np.asarray(mask)) != 0
    if seen is not None and seen.shape != stored.shape:
        planes = _planes(stored.shape, seen.shape, axes)
        seen = np.expand_dims(seen, [axis for axis in range(stored.ndim) if axis not in planes[0]])
        header = replace(header, axes=guess_axes(np.where(seen, values, np.nan), planes=planes[:1]))
    if seen is not None:
        values = np.where(seen, values, np.nan)
    if axes:
        header = replace(header, axes=parse_axes(axes, stored.ndim), axes_source="flag")
    elif seen is None or seen.shape == stored.shape:
        header = replace(header, axes=guess_axes(values))
    return np.ascontiguousarray(values.transpose(header.order)), header


def _planes(shape: tuple[int, ...], mask_shape: tuple[int, ...], axes: str | None) -> list[tuple[int, int]]:
    """The pairs of axes that a mask of one picture may lie on."""
    planes = [(axis, axis + 1) for axis in range(len(shape) - 1)]
    if axes:
        first, second = sorted(map(parse_axes(axes, len(shape)).index, ("row", "column")))
        planes = [(first, second)]
    planes = [plane for plane in planes if (shape[plane[0]], shape[plane[1]]) == mask_shape]
    if not planes:
        raise InputError(f"The mask has shape {mask_shape}. It needs the array's, {shape}, or that of one picture.")
    return planes


def _as_given(values: Array, header: Header) -> Array:
    return np.ascontiguousarray(values.transpose(np.argsort(header.order)))


def _restore(array: ArrayLike, mask: ArrayLike | None, settings: Settings) -> Array:
    values, header = _canonical(array, mask, settings.axes)
    found, quantized = survey(values), settings.command == "quantize"
    if not found.samples:
        raise InputError("The array has no observed entry. The mask must be True where an entry is observed.")
    plan = make_plan(values.shape, settings, resident=4 * values.nbytes)
    outcome = restore_grid(values, found, settings, find_step(values) if quantized else 0, plan, Shelf(), no_progress)
    if quantized and needs_floats(header, found):
        header = header.as_float(header.value_dtype)
    return _as_given(header.encode(outcome.values[()]), header)
