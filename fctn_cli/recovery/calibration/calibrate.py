"""What is decided once for a whole cube, so that all its blocks agree on it."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from fctn_cli.arrays import Array, Grid, Mapped
from fctn_cli.cube import Cube
from fctn_cli.errors import InputError
from fctn_cli.recovery.blocks import needs_guide
from fctn_cli.recovery.calibration.contamination.screening import screen
from fctn_cli.recovery.calibration.guide import learn_guides
from fctn_cli.recovery.calibration.mosaics import learn_mosaic_sensor
from fctn_cli.recovery.calibration.noise.learning import learn_sensor
from fctn_cli.recovery.calibration.noise.stated import with_stated_level
from fctn_cli.recovery.calibration.outliers import dither
from fctn_cli.recovery.calibration.overview import learn_overview
from fctn_cli.recovery.calibration.scale import choose_scale
from fctn_cli.recovery.measurement.filter_array import FilterArray
from fctn_cli.recovery.measurement.model import Measurement
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.problem import Method
from fctn_cli.recovery.tiles import Tiling


def calibrate(
    observed: Grid,
    stated: Measurement,
    seen: Array,
    samples: int,
    tiling: Tiling,
    method: Method,
    monitor: Monitor,
    noise_level: Grid | None = None,
) -> Measurement:
    """Add to what the user has `stated` what the whole cube shows, within the memory of one block of `tiling`.

    The cube has `samples` observed entries, and `seen` marks the pixels at which it has any.
    """
    assert stated.limits
    likelihood, journal = stated.likelihood, monitor.journal
    if likelihood.outliers == "regions" and method.paper:
        raise InputError("The paper's model has no term for regions. Leave out --preset or --outliers regions.")
    if likelihood.outliers and not method.paper and dither.has_two_levels(stated.limits, likelihood.step):
        journal.warnings.append(dither.WARNING)
        likelihood = replace(likelihood, outliers=None)

    scale = choose_scale(observed, stated, seen, samples, method, journal)
    journal.figures["scale"] = scale.name
    values: Grid = Mapped(observed, lambda part, _: scale.forward(part))
    low, high = scale.forward(np.array(stated.limits)).tolist()

    sensor, regions, guides = None, None, {}
    if likelihood.outliers and not (likelihood.step or method.paper):
        monitor.advance("sensor", 0)
        learn = (
            partial(learn_mosaic_sensor, stated.operator) if isinstance(stated.operator, FilterArray) else learn_sensor
        )
        learn = learn if noise_level is None else partial(with_stated_level, noise_level, learn)
        sensor = learn(values, (low, high), seen, likelihood, scale.unit, journal)
    asked, exact = likelihood.outliers == "regions", not (likelihood.outliers or likelihood.noisy or method.paper)
    if asked or (exact and not stated.operator and samples < math.prod(observed.shape)):
        regions = screen(Cube(values, stated.axes), seen, asked, math.prod(tiling.tile_shape), monitor)
    overview = None
    bands = observed.shape[stated.operator.axis] if isinstance(stated.operator, FilterArray) else 1
    if len(tiling.regions) > 1 and not method.paper and (regions or samples * bands < math.prod(observed.shape)):
        monitor.advance("thumbnail", 0)
        with journal.stage("overview"):
            overview = learn_overview(values, replace(stated, regions=regions), tiling, method.seed)
    if not stated.operator and needs_guide(tiling, likelihood, method, samples):
        monitor.advance("thumbnail", 0)
        if sensor and sensor.transforms:
            values = Mapped(values, lambda part, region: sensor.part(region).prepared(part))
        with journal.stage("shared basis"):
            guides = learn_guides(values, tiling, replace(likelihood, step=likelihood.step / scale.unit), method.effort)
    return replace(
        stated, likelihood=likelihood, scale=scale, sensor=sensor, regions=regions, overview=overview, guides=guides
    )
