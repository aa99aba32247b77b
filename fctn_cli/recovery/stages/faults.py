"""The stages that mend or reject samples before anything is estimated."""

import numpy as np

from fctn_cli.recovery.calibration.outliers.tubes import find_bad_tubes
from fctn_cli.recovery.measurement.sensor import mended
from fctn_cli.recovery.run import Run


def reject_passing_regions(run: Run) -> None:
    if regions := run.measurement.regions:
        run.reject(run.inner(regions.mask(run.observed.ndim)))


def return_doubted_samples(run: Run) -> None:
    """Unless outliers are to be replaced, contaminated samples were only kept from steering the fills."""
    if run.measurement.regions and not run.likelihood.outliers:
        np.copyto(run.values, run.measurement.scale.forward(run.inner(run.observed)), where=run.rejected)
        if run.error is not None:
            run.error[run.rejected] = 0


def mend_lines(run: Run) -> None:
    """Undo stripes, and reject dead lines and stuck pixels."""
    if sensor := run.measurement.sensor:
        values = run.inner(mended(run.outer(run.values), sensor.lines, sensor.span))
        run.reject(np.isnan(values))
        striped = np.isfinite(values) & (values != run.values)
        run.rejected |= striped
        np.copyto(run.values, values, where=striped)


def reject_bad_tubes(run: Run) -> None:
    if run.likelihood.outliers == "tube":
        sensor, values = run.measurement.sensor, run.values
        if sensor and sensor.transforms:
            values = sensor.noise.stabilised(values, run.inner(sensor.levels.astype(values.dtype)))
        with run.monitor.journal.stage("bad tubes"):
            problem = run.problem(values, run.likelihood, {})
            run.reject(find_bad_tubes(problem.observed, problem.likelihood.step))
