"""The restoration of one block, from top to bottom. A stage that finds nothing to do returns at once."""

from fctn_cli.arrays import Array
from fctn_cli.recovery.measurement.model import Measurement
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.problem import Method, Recovery
from fctn_cli.recovery.run import Run
from fctn_cli.recovery.stages import (
    blur,
    checks,
    coarse,
    cuts,
    denoising,
    faults,
    gaps,
    mosaic,
    paper,
    scattered,
    seams,
)

STAGES = (
    # Samples that calibration or their neighbours show to be wrong are mended, or become gaps.
    coarse.hide_partial_cells,
    faults.reject_passing_regions,
    faults.mend_lines,
    faults.reject_bad_tubes,
    # A mosaic is filled and denoised in one solve. Only wide gaps are left after it.
    mosaic.reject_hot_pixels,
    mosaic.fill_mosaic,
    # Around the gaps: noise, lone outliers, and entries that are missing at random.
    denoising.reject_spikes,
    gaps.find_gaps,
    scattered.restore_samples,
    blur.fill_pinholes,
    denoising.remove_noise,
    denoising.own_up_to_noise_left_in,
    # The gaps, each kind from all that is known by then.
    gaps.fill_passing_gaps,
    gaps.fill_dead_pixels,
    gaps.fill_lost_slices,
    cuts.copy_frames_at_cuts,
    seams.follow_the_overview,
    faults.return_doubted_samples,
    # The last check of the fills.
    checks.keep_within_bounds,
    checks.distrust_far_fills,
    checks.doubt_a_poor_result,
    # Detail beyond the samples, from whole pictures. These stages keep their own bounds.
    blur.undo_blur,
    coarse.sharpen_bands,
)
PAPER_STAGES = (paper.solve_the_papers_model, checks.keep_within_bounds)


def restore(observed: Array, measurement: Measurement, method: Method, monitor: Monitor) -> Recovery:
    """Restore `observed`: rows × columns × the rest, in any units, with NaN where missing and at least one sample."""
    run = Run(observed, measurement, method, monitor)
    monitor.journal.options_read += ["seed", "outliers"] if measurement.likelihood.outliers else ["seed"]
    if not checks.fill_if_constant(run):
        for stage in PAPER_STAGES if method.paper else STAGES:
            stage(run)
    return run.result()
