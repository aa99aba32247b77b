"""Opens the files that a job reads."""

import logging
from contextlib import ExitStack
from pathlib import Path

from fctn_cli.files import OpenCube, is_stack, lined_up, list_datasets, open_cube, split_mask_name
from fctn_cli.files.aligning.grids import MapGrid
from fctn_cli.files.downloads import as_unpacked
from fctn_cli.files.mosaics import opened_as_bands
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.resources import available_memory

log = logging.getLogger("fctn")


def open_input(settings: Settings) -> OpenCube:
    cube = open_cube(
        settings.input,
        dataset=settings.dataset,
        axes=settings.axes,
        missing=settings.missing,
        mask=settings.mask,
        mask_marks=settings.mask_marks,
        mask_classes=settings.mask_classes,
        mask_bits=settings.mask_bits,
        mask_grow=settings.mask_grow,
        name_pattern=settings.name_pattern,
        bands=settings.bands,
        align=settings.align,
        sharpen=settings.sharpen,
        max_bytes=settings.max_memory or available_memory(),
        scratch=_scratch(settings),
    )
    with ExitStack() as resources:
        resources.enter_context(cube)
        cube = opened_as_bands(cube, settings.mosaic) if settings.mosaic else cube
        resources.pop_all()
    return cube


def _scratch(settings: Settings) -> Path:
    """The output's folder: on many clusters the temporary one is memory."""
    return (settings.output or Path("result")).absolute().parent


def announce(settings: Settings, cube: OpenCube, missing_share: float) -> None:
    """Log how the input was read. Call it after the checks, so that a refusal stays one line."""
    for note in cube.notes:
        log.info("%s", note)
    for warning in cube.warnings:
        log.warning("%s", warning)
    log.info("%s: %.4g%% of the entries are missing.", settings.input, 100 * missing_share)


def open_reference(settings: Settings, cube: OpenCube) -> OpenCube:
    """The truth, as FILE or FILE:DATASET, lined up with `cube`. A folder is read with the input's flags."""
    path, dataset = split_mask_name(str(settings.reference))
    # A download is unpacked once for all three looks at it.
    with as_unpacked(Path(path).absolute(), _scratch(settings)), ExitStack() as resources:
        held = [name for name, _, _ in list_datasets(path)]
        stack = is_stack(path)
        if dataset is None and (stack or settings.dataset in held):
            dataset = settings.dataset
        reference = open_cube(
            path,
            dataset=dataset,
            name_pattern=settings.name_pattern if stack else None,
            bands=settings.bands if stack else None,
            align=MapGrid.of(cube.header, cube.name) if settings.align else None,
            max_bytes=settings.max_memory or available_memory(),
            scratch=_scratch(settings),
        )
        aligned = lined_up(resources.enter_context(reference), cube)
        resources.pop_all()
    cube.notes += aligned.notes[len(reference.notes) :]
    return aligned
