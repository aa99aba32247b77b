"""--noise-level: a number, a file or an array, as a grid of the input's shape."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fctn_cli.arrays import Array, Grid
from fctn_cli.errors import InputError
from fctn_cli.files import Header, OpenCube, lined_up, open_cube, shape_text, split_mask_name
from fctn_cli.files.joint import parts_of
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.options import widths_in
from fctn_cli.recovery.measurement.instrument import Instrument


def open_noise_level(settings: Settings, cube: OpenCube, resources: ExitStack) -> tuple[Grid | None, list[Path]]:
    """The level that the command line states for `cube`, and the files that it is read from."""
    if settings.noise_level is None or widths_in(settings.noise_level):
        return given_noise_level(widths_in(settings.noise_level or ""), cube.header), []
    _check_one_variable(cube.header)
    path, dataset = split_mask_name(settings.noise_level)
    level = resources.enter_context(open_cube(path, dataset=dataset, max_bytes=settings.max_memory))
    return lined_up(level, cube, "noise level").values, level.files


def given_noise_level(given: Any, header: Header) -> Array | None:
    """A number, or an array that broadcasts against the input as it is stored, or one picture."""
    if given is None:
        return None
    _check_one_variable(header)
    try:
        level = np.asarray(given, np.float64)
    except ValueError:
        raise InputError(f"noise_level is {given!r}, but should be a number or an array.") from None
    plane = sorted(header.order[:2])
    if level.shape == tuple(header.shape[axis] for axis in plane):
        level = np.expand_dims(level, [axis for axis in range(len(header.shape)) if axis not in plane])
    try:
        return np.broadcast_to(level, header.shape).transpose(header.order)
    except ValueError:
        raise InputError(
            f"The noise level is {shape_text(level.shape)}, and the input {shape_text(header.shape)}. "
            "Give one number, one picture, or the input's shape."
        ) from None


def with_noise_level(instrument: Instrument, level: Grid | None, on_all_dates: Callable[[Grid], Grid]) -> Instrument:
    if level is None:
        return instrument
    if instrument.circle:
        raise InputError("The values are angles, which --noise-level cannot take. If not, add --scale linear.")
    return replace(instrument, noise_level=on_all_dates(level))


def _check_one_variable(header: Header) -> None:
    if len(parts_of(header)) > 1:
        raise InputError("--noise-level is in the units of one variable. Choose one with --dataset.")
