"""Opens what a restoration reads: one variable, or those of --dataset a,b or all as one cube."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from fctn_cli.errors import InputError
from fctn_cli.files import Header, OpenCube, check_measurements, is_stack, list_datasets, shape_text, split_mask_name
from fctn_cli.files.joint import JointCube
from fctn_cli.files.labels.angles import name_of_angle, period_of_units
from fctn_cli.files.stacks.candidates import listed
from fctn_cli.files.stacks.listing import data_files
from fctn_cli.files.stacks.names import layer_of
from fctn_cli.files.stacks.request import StackRequest
from fctn_cli.files.variables import several_variables
from fctn_cli.jobs.single.inputs import open_input, open_reference
from fctn_cli.jobs.single.settings import Settings


def open_variables(settings: Settings) -> OpenCube:
    file = _first_file(settings)
    if file is None or not (asked := several_variables(file, settings.dataset)):
        with ExitStack() as resources:
            cube = resources.enter_context(open_input(settings))
            check_measurements(cube.header, settings.input.name)
            resources.pop_all()
        return cube
    takes_all = settings.dataset == "all"
    shapes = {name: shape for name, shape, _ in list_datasets(file) if name in asked}
    mask = split_mask_name(settings.mask)[1] if settings.mask and takes_all else None
    names = of_one_shape({name: shapes[name] for name in asked if mask not in (name, Path(name).name)}, takes_all)
    with ExitStack() as resources:
        cubes: list[OpenCube] = []
        for name in names:
            cubes.append(resources.enter_context(open_input(settings.model_copy(update={"dataset": name}))))
            settings = with_guess(settings, cubes[0].header)
        kept = fit_together(dict(zip(names, (cube.header for cube in cubes), strict=True)), takes_all, settings.scale)
        cubes = [cubes[names.index(name)] for name in kept]
        if others := [name for name in asked if name not in kept]:
            cubes[0].notes.append(left_out(kept, others))
        closing = resources.pop_all()
    return JointCube.of(cubes, closing) if len(cubes) > 1 else replace(cubes[0], _resources=closing)


def open_truth(settings: Settings, cube: OpenCube) -> OpenCube:
    """The --reference, which for a joint cube has the same variables."""
    if not isinstance(cube, JointCube):
        name = cube.header.dataset if settings.dataset == "all" else settings.dataset
        return open_reference(settings.model_copy(update={"dataset": name}), cube)
    if split_mask_name(str(settings.reference))[1]:
        raise InputError("With several variables, --reference is a file that has them all. Leave out its :NAME.")
    with ExitStack() as resources:
        parts = []
        for part in cube.parts:
            own = settings.model_copy(update={"reference": f"{settings.reference}:{part.header.dataset}"})
            parts.append(replace(resources.enter_context(open_reference(own, part)), header=part.header))
        return JointCube.of(parts, resources.pop_all())


def with_guess(settings: Settings, first: Header) -> Settings:
    """The settings for further variables, whose axes must not be guessed otherwise than the `first` one's were."""
    return settings.model_copy(update={"axes": ",".join(first.axes)}) if first.axes_source == "guess" else settings


def left_out(kept: list[str], others: list[str]) -> str:
    return f"Restoring {listed(kept)}. Masks, classes, angles and what has other axes are not: {listed(others)}."


def of_one_shape(shapes: Mapping[str, tuple[int, ...]], takes_all: bool) -> list[str]:
    """The names of the variables, or for `all`, of those that have the shape which holds most entries."""
    if not shapes:
        raise InputError("The input has no variable to restore. It needs one of numbers, with rows and columns.")
    sides, first = {name: sorted(shape) for name, shape in shapes.items()}, next(iter(shapes))
    if takes_all:
        first = max(sides, key=lambda name: math.prod(sides[name]) * list(sides.values()).count(sides[name]))
    elif other := next((name for name in sides if sides[name] != sides[first]), None):
        raise _apart(f"{first} is {shape_text(shapes[first])} and {other} is {shape_text(shapes[other])}")
    return [name for name in sides if sides[name] == sides[first]]


def fit_together(headers: Mapping[str, Header], takes_all: bool, scale: str) -> list[str]:
    """The names of the variables, or for `all`, of those that are plain measurements on the axes of the first such."""
    angles = [name for name, header in headers.items() if _is_angle(header, scale)]
    flags = [name for name, header in headers.items() if "classes" in header.metadata or layer_of(str(name))]
    plain = [name for name in headers if name not in (*angles, *flags)]
    names = plain if takes_all and plain else list(headers)
    for name in names:
        check_measurements(headers[name], name)
        if name in angles and len(names) > 1:
            raise _apart(f"{name} holds angles (unless you give --scale linear)")
    first = headers[names[0]]
    axes = {name: (headers[name].canonical_shape, headers[name].labelled_axes) for name in names}
    kept = [name for name in names if axes[name] == (first.canonical_shape, first.labelled_axes)]
    if not takes_all and kept != names:
        raise _apart(f"{names[0]} and {min(set(names) - set(kept))} have other axes or coordinates")
    return kept


def _is_angle(header: Header, scale: str) -> bool:
    return scale == "angle" or (scale == "auto" and bool(name_of_angle(header, None) or period_of_units(header, None)))


def _apart(cause: str) -> InputError:
    return InputError(f"{cause}, so the variables cannot be restored together. Run the command once for each.")


def _first_file(settings: Settings) -> Path | None:
    """The file that shows which variables there are, if --dataset may name several."""
    if settings.dataset != "all" and "," not in (settings.dataset or ""):
        return None
    path = settings.input.expanduser().absolute()
    return data_files(StackRequest(path, ExitStack()))[1][0] if is_stack(settings.input) else path
