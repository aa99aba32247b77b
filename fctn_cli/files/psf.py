"""--psf: a point spread function from a file, an array or a Gaussian's widths, laid out like the input."""

import math
from functools import reduce
from pathlib import Path

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.errors import InputError
from fctn_cli.files.access.reading import shape_text
from fctn_cli.files.header import Header
from fctn_cli.files.masks import split_mask_name
from fctn_cli.files.opening import open_cube
from fctn_cli.options import widths_in

REACH = 4  # standard deviations, at which a Gaussian is cut off
TAILS = 1e-5  # the share of a function that may be cut from its edges, as many files are mostly zeros
OFF_CENTRE = 1.5  # pixels, beyond an eighth of the side
PEDESTAL = 0.2  # the share of a function that may lie under its least value


def read_psf(given: Path | Array, header: Header, notes: list[str], warnings: list[str]) -> Array:
    """Return the function with an axis for each of the input's canonical ones, odd sides, and a sum of 1."""
    name, labelled = "The point spread function", False
    if not isinstance(given, Path):
        values = given
    elif (widths := widths_in(given)) is not None:
        values = _gaussian(widths, header)
    else:
        name, (values, labelled) = f"{name} {given.name}", _read(given)
    if values.dtype.kind not in "biuf" or not values.size:
        raise InputError(f"{name} holds {values.size} values of type {values.dtype}. It needs real numbers.")
    values = _laid_out(values.astype(np.float64), labelled, header, name)
    if not np.isfinite(values).all():
        raise InputError(f"{name} has NaN or missing values. Replace them, with 0 for example.")
    if not values.sum() > np.abs(values).sum() / 4:
        raise InputError(f"{name} is empty, or sums to about 0. Give the picture of a point, with 0 around it.")
    if any(side > length for side, length in zip(values.shape, header.canonical_shape, strict=True)):
        sizes = shape_text(values.shape), shape_text(header.canonical_shape)
        raise InputError(f"{name} is larger than the data ({sizes[0]} against {sizes[1]}). Crop it around its centre.")
    if not math.isclose(values.sum(), 1, rel_tol=0.01):
        notes.append(f"{name} sums to {values.sum():.4g}, and is normalised to 1.")
    values = np.pad(values / values.sum(), [(0, 1 - side % 2) for side in values.shape])
    for axis, side in enumerate(values.shape):
        profile = np.abs(np.moveaxis(values, axis, 0).reshape(side, -1)).sum(1)
        weights = np.square(profile)  # a background counts for little in the squares
        if (shift := abs(weights @ np.arange(side) / weights.sum() - side // 2)) > OFF_CENTRE + side / 8:
            warnings.append(f"{name} lies {shift:.0f} pixels off its array's centre, so the result is shifted by that.")
        cut = min(int(np.searchsorted(np.cumsum(profile + profile[::-1]), TAILS)), side // 2)
        values = values.take(range(cut, side - cut), axis)
    if values.min() * values.size > PEDESTAL and values.max() > 10 * values.min():
        warnings.append(f"{name} lies on a background, which is taken for blur. Subtract it first.")
    return np.asarray(values / values.sum())


def _read(path: Path) -> tuple[Array, bool]:
    """Return the values, and whether the file names its axes. If it does, they are in canonical order."""
    file, dataset = split_mask_name(path)
    with open_cube(file, dataset=dataset) as cube:
        header, values = cube.header, cube.values[()]
    if "colour" in header.axes and header.axes_source == "file" and not np.ptp(values, 2).any():
        return values[:, :, 0], True
    return (values, True) if header.axes_source == "file" else (values.transpose(np.argsort(header.order)), False)


def _gaussian(widths: list[float], header: Header) -> Array:
    if not 1 <= len(widths) <= 3 or not all(0 <= width < math.inf for width in widths) or not any(widths):
        raise InputError("--psf needs a file, a positive width in pixels, or one width for each of 2 or 3 axes.")
    widths = widths * 2 if len(widths) == 1 else widths
    lengths = [header.shape[axis] for axis in sorted(_blurred_axes(len(widths), header))]
    if any(2 * width > length for width, length in zip(widths, lengths, strict=True)):
        raise InputError(f"The blur of --psf is larger than the data ({shape_text(lengths)}). Give it in pixels.")
    reaches = [min(math.ceil(REACH * width), (length - 1) // 2) for width, length in zip(widths, lengths, strict=True)]
    places = (np.arange(-reach, reach + 1) / (width or 1) for reach, width in zip(reaches, widths, strict=True))
    bells = [np.exp(-0.5 * each**2) for each in places]
    return np.asarray(reduce(np.multiply.outer, [bell / bell.sum() for bell in bells]))


def _blurred_axes(count: int, header: Header) -> list[int]:
    """Return the file's axes of rows, columns and, if there are three, depth."""
    others = [axis for axis in header.order[2:] if header.shape[axis] > 1]
    stacks = [axis for axis in others if header.axes[axis] == "depth"]
    if not stacks and header.axes_source != "flag":  # few files say that their pages are depths
        stacks = [axis for axis in others if header.axes[axis] != "colour" or header.axes_source == "guess"]
    if count > 2 and len(stacks) != 1:
        raise InputError("--psf has three axes, and no axis of the input is known to be depth. Name it with --axes.")
    return [*header.order[:2], *stacks][:count]


def _laid_out(values: Array, labelled: bool, header: Header, name: str) -> Array:
    """Unless its file names them, a function's axes are in the order that the input has them in."""
    values = values.reshape(*values.shape[:2], *(n for n in values.shape[2:] if n > 1)) if labelled else values
    values = values.squeeze() if values.ndim > 3 or (values.ndim == 3 and len(header.shape) == 2) else values
    if values.ndim not in (2, 3):
        raise InputError(f"{name} has the shape {shape_text(values.shape)}. It needs two axes, or three.")
    axes = _blurred_axes(values.ndim, header)
    expanded = values.reshape(*values.shape, *[1] * (len(header.shape) - values.ndim))
    return np.moveaxis(expanded, range(values.ndim), axes if labelled else sorted(axes)).transpose(header.order)
