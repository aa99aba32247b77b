"""Puts together what the flags and the file say of the instrument."""

from dataclasses import asdict
from pathlib import Path

from fctn_cli.arrays import Grid
from fctn_cli.errors import InputError
from fctn_cli.files import Header
from fctn_cli.jobs.single.angles import find_circle
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.jobs.single.survey import Survey
from fctn_cli.recovery.calibration.cells import find_cells
from fctn_cli.recovery.measurement.instrument import Instrument
from fctn_cli.recovery.monitor import Journal


def find_instrument(
    settings: Settings, header: Header, values: Grid, found: Survey, path: Path | None = None
) -> Instrument:
    """The instrument that made `values`, which were read from `path`."""
    journal = Journal()
    circle = find_circle(settings, header, path, values, found, journal)
    operator = None
    if settings.sharpen:
        operator = find_cells(values, header.canonical_axes)
        journal.figures["pixel_ratios"] = list(operator.ratios)
        journal.notes.append(
            f"Sharpening bands whose pixels are {', '.join(map(str, operator.ratios))} times the finest."
        )
    if operator and circle:
        raise InputError("Angles cannot be sharpened, as their cells' means are not linear. Add --scale linear.")
    return Instrument(operator, circle, asdict(journal))
