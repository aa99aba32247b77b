"""Decides whether a job's values are angles, and turns their restored points back into angles."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from fctn_cli.arrays import Array, Grid, Mapped, Region
from fctn_cli.files import Header
from fctn_cli.files.labels.angles import name_of_angle, period_of_units
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.jobs.single.survey import Survey
from fctn_cli.recovery.calibration.wraps import NEAR, circle_of, looks_wrapped
from fctn_cli.recovery.measurement.circle import Circle
from fctn_cli.recovery.monitor import Journal

WRAPPED = (
    "The values jump from one end of their range to the other, as angles do, and the result will be wrong there. "
    "If they are a direction or a phase, {advice}."
)


def find_circle(
    settings: Settings, header: Header, path: Path | None, values: Grid, found: Survey, journal: Journal
) -> Circle | None:
    """Follow --scale, or else what the file at `path` says of `values`."""
    if settings.scale not in ("auto", "angle"):
        return None
    period, name = period_of_units(header, path), name_of_angle(header, path)
    turns = (found.high - found.low) / period if period else None
    cause = "--scale angle" if settings.scale == "angle" else None
    possible = settings.command != "quantize" and not settings.preset
    # A phase of many turns has been unwrapped. Within half a turn, as for a slope or a zenith angle, nothing wraps.
    if possible and not cause and (turns is None or turns < 1 + NEAR):
        cause = name or ("the units" if turns and turns > 0.5 else None)
    if not cause:
        if looks_wrapped(values, found.low, found.high):
            advice = "add --scale angle" if possible else "use complete or robust with --scale angle"
            journal.warnings.append(WRAPPED.format(advice=advice))
        return None
    circle = circle_of(values, found.low, found.high, period)
    if settings.scale == "auto" or not period:
        journal.notes.append(
            f"Restoring angles from {circle.start:g} to {circle.start + circle.period:g}, as {cause} implies."
            + " No units are stated, so that turn is a guess from the values." * (not period)
            + " --scale linear turns that off." * (settings.scale == "auto")
        )
    return circle


def as_angles(
    circle: Circle, observed: Grid, points: Grid, outliers: Grid | None, errors: Grid | None
) -> tuple[Grid, Grid | None, Grid | None]:
    """The restored angles, their outliers and their standard errors, given those of the `points` of `observed`."""

    def angles(given: Array, region: Region) -> Array:
        restored = points[region]
        return np.where((restored == circle.points(given)).all(-1), given, circle.angles(restored))

    return (
        Mapped(observed, angles),
        None if outliers is None else Mapped(observed, lambda _, region: outliers[region].max(-1)),
        None if errors is None else Mapped(observed, lambda _, region: circle.errors(points[region], errors[region])),
    )


def figures_as_angles(circle: Circle, details: dict[str, Any]) -> dict[str, Any]:
    """The report's figures in the data's units, given those of the points."""

    def turned(figures: dict[str, Any]) -> dict[str, Any]:
        sizes = {key: figures.get(key) for key in ("held_out_error", "noise", "change")}
        return figures | {key: circle.arc(size) for key, size in sizes.items() if size}

    details = turned(details) | {"history": list(map(turned, details["history"]))}
    if pairs := details.get("band_noise"):
        details["band_noise"] = [circle.arc(math.hypot(*pair) / math.sqrt(2)) for pair in np.reshape(pairs, (-1, 2))]
    return details | {"scale": "angle", "period": circle.period}


def nearest_turn(circle: Circle | None, angles: Grid, others: Grid) -> Grid:
    """`angles`, each moved by whole turns to lie nearest to that of `others`, so that the two can be subtracted."""
    if circle is None:
        return angles

    def moved(values: Array, region: Region) -> Array:
        return values + circle.period * np.nan_to_num(np.round((others[region] - values) / circle.period))

    return Mapped(angles, moved)
