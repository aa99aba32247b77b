"""Recognises a mosaic by its mask, and learns the noise of the sensor behind it."""

from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array, Grid
from fctn_cli.recovery.calibration.lines.search import Lines
from fctn_cli.recovery.calibration.noise.learning import learn_sensor
from fctn_cli.recovery.measurement.filter_array import FilterArray, Phases
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.measurement.sensor import Sensor
from fctn_cli.recovery.monitor import Journal

LONGEST_PERIOD = 8
SIDE, MOST_PICTURES = 48, 4  # of the part that is looked at; the latter along each axis but the bands'
DENSE = 0.5  # of that part's pixels must have a sample, as very sparse ones fit some pattern by chance


def find_filters(values: Grid, seen: Array, samples: int) -> FilterArray | None:
    """The pattern, if no pixel of a picture has more than one band, and which it has repeats.

    The cube has `samples` observed entries, and `seen` marks the pixels at which it has any.
    """
    shape = values.shape
    most_bands = min(LONGEST_PERIOD**2, np.prod(shape) / samples)
    axes = [axis for axis in range(2, len(shape)) if 1 < shape[axis] <= most_bands]
    if not axes:
        return None
    rows, columns = (np.add.reduceat(seen.sum(1 - k), range(0, shape[k], SIDE)).argmax() * SIDE for k in (0, 1))
    for axis in axes:
        rest = [slice(None) if each == axis else slice(0, MOST_PICTURES) for each in range(2, len(shape))]
        known = np.isfinite(values[(slice(rows, rows + SIDE), slice(columns, columns + SIDE), *rest)])
        known = np.asarray(np.moveaxis(known, axis, 2).reshape(*known.shape[:2], shape[axis], -1).any(3))
        for period in range(2, min(LONGEST_PERIOD, min(known.shape[:2]) // 2) + 1):
            folded = np.array([[known[i::period, j::period].any((0, 1)) for j in range(period)] for i in range(period)])
            if (folded.sum(2) == 1).all() and folded.any((0, 1)).all() and known.any(2).mean() > DENSE:
                return FilterArray(axis, folded.argmax(2)).shifted(int(rows), int(columns))
    return None


def learn_mosaic_sensor(
    filters: FilterArray,
    observed: Grid,
    limits: tuple[float, float],
    seen: Array,
    likelihood: Likelihood,
    unit: float,
    journal: Journal,
) -> Sensor:
    """As `learn_sensor`, from the pictures that each place in the pattern makes. Lines are not searched for."""
    phases, period, bands = Phases(observed, filters), len(filters.pattern), filters.pattern.ravel()
    seen = seen[::period, ::period][: phases.shape[0], : phases.shape[1]]
    sensor = learn_sensor(phases, limits, seen, replace(likelihood, lines=False, white=True), unit, journal)

    def by_band(array: Array) -> Array:
        axis = filters.axis - 2
        return np.stack([array.compress(bands == band, axis).mean(axis) for band in range(bands.max() + 1)], axis)

    if deviations := journal.figures.get("band_noise"):
        journal.figures["band_noise"] = by_band(np.reshape(deviations, phases.shape[2:])).ravel().tolist()
    levels, deviations, noisy = by_band(sensor.levels), by_band(sensor.deviations), by_band(sensor.noisy) > 0
    return replace(sensor, lines=Lines.none(observed.shape), levels=levels, deviations=deviations, noisy=noisy)
