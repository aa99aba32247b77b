"""Puts together what the flags, the file and the values say of the instrument."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from fctn_cli.arrays import Grid
from fctn_cli.errors import InputError
from fctn_cli.files import Header, split_mask_name
from fctn_cli.files.joint import parts_of
from fctn_cli.files.mosaics import Pattern
from fctn_cli.files.psf import read_psf
from fctn_cli.jobs.single.angles import find_circle
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.jobs.single.survey import Survey
from fctn_cli.options import PSF_ARRAY, widths_in
from fctn_cli.recovery.calibration.cells import find_cells
from fctn_cli.recovery.calibration.mosaics import find_filters
from fctn_cli.recovery.measurement.averaging import Averaging
from fctn_cli.recovery.measurement.blur import Blur
from fctn_cli.recovery.measurement.filter_array import FilterArray
from fctn_cli.recovery.measurement.instrument import Instrument, Operator
from fctn_cli.recovery.monitor import Journal


def find_instrument(
    settings: Settings, header: Header, values: Grid, found: Survey, path: Path | None = None, psf: Any = None
) -> Instrument:
    """The instrument that made `values`, which were read from `path`. `psf` is what a Python caller gave."""
    journal = Journal()
    circle = find_circle(settings, header, path, values, found, journal)
    if circle and (settings.sharpen or settings.psf):
        raise InputError("The values are angles, which --sharpen and --psf cannot take. If not, add --scale linear.")
    if settings.mosaic and len(parts_of(header)) > 1:
        raise InputError("--mosaic takes one variable. Name it with --dataset.")
    operator: Operator | None = None
    if settings.sharpen:
        operator = _averaging(header, values, journal)
    elif settings.psf:
        given = np.asarray(psf) if str(settings.psf) == PSF_ARRAY else settings.psf
        operator = Blur(read_psf(given, header, journal.notes, journal.warnings))
        journal.figures["psf_shape"] = list(operator.psf.transpose(np.argsort(header.order)).shape)
    elif not (circle or settings.preset or settings.command == "quantize"):
        operator = _filters(settings, values, found, journal)
    return Instrument(operator, circle, asdict(journal))


def psf_files(settings: Settings) -> list[Path]:
    """The file of --psf, if there is one: a result depends on it, and must not replace it."""
    is_file = settings.psf and widths_in(settings.psf) is None
    return [Path(split_mask_name(str(settings.psf))[0]).expanduser().absolute()] if is_file else []


def _averaging(header: Header, values: Grid, journal: Journal) -> Averaging:
    cells = find_cells(values, header.canonical_axes)
    journal.figures["pixel_ratios"] = list(cells.ratios)
    journal.notes.append(f"Sharpening bands whose pixels are {', '.join(map(str, cells.ratios))} times the finest.")
    return cells


def _filters(settings: Settings, values: Grid, found: Survey, journal: Journal) -> FilterArray | None:
    filters: FilterArray | None
    if settings.mosaic:
        filters = FilterArray(2, Pattern.parse(settings.mosaic).bands)
    else:
        filters = find_filters(values, found.seen, found.samples)
    if filters:
        journal.figures["mosaic"] = filters.pattern.tolist()
    return filters
