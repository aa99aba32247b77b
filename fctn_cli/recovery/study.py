"""What is decided once for a whole cube, so that all its blocks agree on it."""

from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array, Grid, Mapped
from fctn_cli.cube import Cube
from fctn_cli.recovery.blocks import needs_guide
from fctn_cli.recovery.damage.sensor.learning import learn_sensor
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.problem import Context, Damage, Method
from fctn_cli.recovery.scale import prefers_logarithms
from fctn_cli.recovery.spectral.guide import learn_guides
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
    if damage.outliers and not (damage.step or method.paper):
        assert context.limits
        monitor.advance("sensor", 0)
        low, high = np.log(context.limits) if logarithmic else context.limits
        context = replace(context, sensor=learn_sensor(values, (low, high), seen, damage.noise, monitor.journal))
    if needs_guide(tiling, damage, method, samples):
        monitor.advance("thumbnail", 0)
        with monitor.journal.stage("shared basis"):
            context = replace(context, guides=learn_guides(values, tiling, damage, method.effort))
    return context
