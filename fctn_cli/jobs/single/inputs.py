"""Opens the files that a job reads."""

import logging
from dataclasses import replace

from fctn_cli.compression.archive import is_archive
from fctn_cli.errors import InputError
from fctn_cli.files import OpenCube, list_datasets, open_cube
from fctn_cli.files.access.reading import shape_text
from fctn_cli.files.masks import split_mask_name
from fctn_cli.files.values import Values
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.resources import available_memory

log = logging.getLogger("fctn")


def open_input(settings: Settings) -> OpenCube:
    if is_archive(settings.input):
        raise InputError(f"{settings.input} is a compressed archive. Turn it into data with fctn expand.")
    return open_cube(
        settings.input,
        dataset=settings.dataset,
        axes=settings.axes,
        missing=settings.missing,
        mask=settings.mask,
        mask_marks=settings.mask_marks,
        max_bytes=settings.max_memory or available_memory(),
    )


def announce(settings: Settings, cube: OpenCube, missing_share: float) -> None:
    """Log how the input was read. Call it after the checks, so that a refusal stays one line."""
    for note in cube.notes:
        log.info("%s", note)
    log.info("%s: %.4g%% of the entries are missing.", settings.input, 100 * missing_share)


def open_reference(settings: Settings, cube: OpenCube) -> OpenCube:
    """The truth, as FILE or FILE:DATASET, with its axes lined up with those of `cube`."""
    path, dataset = split_mask_name(str(settings.reference))
    if dataset is None and settings.dataset and settings.dataset in (name for name, _, _ in list_datasets(path)):
        dataset = settings.dataset
    reference = open_cube(path, dataset=dataset, max_bytes=settings.max_memory or available_memory())
    if reference.header.shape == cube.header.shape:
        return replace(reference, values=Values(reference.stored, cube.header.order, None, []))
    if reference.values.shape == cube.values.shape:
        return reference
    reference.close()
    raise InputError(
        f"The reference is {shape_text(reference.header.shape)}, but the input is {shape_text(cube.header.shape)}. "
        "Give --reference a truth of the input's shape."
    )
