"""What the stages share that undo an operator and remove the noise in one solve."""

from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.problem import Effort, Recovery
from fctn_cli.recovery.run import Run
from fctn_cli.recovery.stages.stabilising import unstabilised


def work_of(effort: Effort) -> float:
    """A factor on the number of rounds."""
    return 0.5 if not effort.refines else 2.0 if effort.groups == "thorough" else 1.0


def evened(run: Run) -> tuple[Array, float]:
    """The values, and their noise's standard deviation: 1 if there is noise to remove, and else 0."""
    sensor = run.measurement.sensor
    if not sensor or not sensor.noisy.any():
        return run.values, 0.0
    return sensor.noise.stabilised(run.values, run.inner(sensor.levels.astype(run.values.dtype))), 1.0


def accept_inverse(run: Run, found: Recovery) -> None:
    """Take a recovery of the `evened` values."""
    changed, sensor = np.isnan(run.values), run.measurement.sensor
    if sensor and found.noise:
        reached = np.isfinite(found.values)
        found = replace(found, values=np.nan_to_num(found.values).astype(run.values.dtype))
        levels, everywhere = run.inner(sensor.levels.astype(run.values.dtype)), np.ones((), bool)
        found, changed = unstabilised(found, run.values, sensor, levels, everywhere)[0], reached
    run.accept("samples", found, changed & np.isfinite(found.values), {})
    run.settle()
