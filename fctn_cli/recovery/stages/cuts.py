"""Lost frames at a cut in a video.

A blend of both scenes would err least there, so validation would choose it, and it would show a scene that never was.
"""

from itertools import pairwise

import numpy as np

from fctn_cli.recovery.priors.motion.clips import as_clip
from fctn_cli.recovery.priors.motion.filling import is_cut
from fctn_cli.recovery.priors.motion.rows import NAME, frame_axis
from fctn_cli.recovery.run import Run

WARNING = "Some lost frames lie at a cut, and are copies of the nearer frame. They may belong to the other scene."


def copy_frames_at_cuts(run: Run) -> None:
    """Replace each such frame with the nearer observed one, or at a tie the earlier."""
    lost = [recovery for name, (_, recovery) in run.passes.items() if name.startswith("lost slices")]
    if not any(NAME in recovery.findings for recovery in lost):  # nothing moves: these may be bands, and not frames
        return
    known = np.isfinite(run.inner(run.observed))
    if (place := frame_axis(known, run.axes)) is None:
        return
    frames, times = np.moveaxis(run.values, place, 0), run.axes[place].positions(known.shape[place])
    for first, last in pairwise(np.flatnonzero(as_clip(known, place).any((1, 2, 3))).tolist()):
        ends = frames[[first, last]].reshape(2, -1, *frames.shape[-2:])
        if last > first + 1 and is_cut(*((ends - ends.min()) / (np.ptp(ends) or 1)).astype(np.float32)):
            later = 2 * times[first + 1 : last] > times[first] + times[last]
            frames[first + 1 : last] = frames[np.where(later, last, first)]
            if run.error is not None:  # each scene is as likely as the other
                np.moveaxis(run.error, place, 0)[first + 1 : last] = np.abs(frames[last] - frames[first]) / 2**0.5
            run.monitor.journal.warnings.append(WARNING)
