"""What is decided once for a whole cube, so that all its blocks agree on it."""

from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array, Grid, Mapped
from fctn_cli.cube import Cube
from fctn_cli.errors import InputError
from fctn_cli.recovery.blocks import needs_guide
from fctn_cli.recovery.calibration.guide import learn_guides
from fctn_cli.recovery.calibration.noise.learning import learn_sensor
from fctn_cli.recovery.calibration.regions import learn_dates
from fctn_cli.recovery.calibration.scale import prefers_logarithms
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.problem import Context, Damage, Method
from fctn_cli.recovery.tiles import Tiling


def study(
    cube: Cube,
    context: Context,
    seen: Array,
    samples: int,
    tiling: Tiling,
    damage: Damage,
    method: Method,
    monitor: Monitor,
) -> Context:
    """Add to `context` what the whole `cube` shows, within the memory of one block of `tiling`.

    The cube has `samples` observed entries, and `seen` marks the pixels at which it has any.
    """
    logarithmic = prefers_logarithms(cube, context, seen, samples, damage, method, monitor.journal)
    monitor.journal.figures["scale"] = "log" if logarithmic else "linear"
    context = replace(context, logarithmic=logarithmic)
    values: Grid = Mapped(cube.values, lambda part, _: np.log(part)) if logarithmic else cube.values
    assert context.limits
    low, high = np.log(context.limits).tolist() if logarithmic else context.limits
    if damage.outliers == "regions" and method.paper:
        raise InputError("The paper's model has no term for regions. Leave out --preset or --outliers regions.")
    if damage.outliers and not (damage.step or method.paper):
        monitor.advance("sensor", 0)
        context = replace(context, sensor=learn_sensor(values, (low, high), seen, damage.noise, monitor.journal))
    sensor = context.sensor
    if damage.outliers == "regions":
        with monitor.journal.stage("levels of the dates"):
            dates, warnings = learn_dates(Cube(values, cube.axes), (sensor.span if sensor else high - low) or 1.0)
        monitor.journal.warnings += warnings
        context = replace(context, dates=dates)
    if needs_guide(tiling, damage, method, samples):
        monitor.advance("thumbnail", 0)
        if sensor and sensor.transforms:
            values = Mapped(values, lambda part, region: sensor.part(region).prepared(part))
        with monitor.journal.stage("shared basis"):
            context = replace(context, guides=learn_guides(values, tiling, damage, method.effort))
    return context
