"""The table of estimators. A new one is a function from a `Task` to a `Fit`, and one row here."""

from fctn_cli.recovery.denoising import rows as denoising
from fctn_cli.recovery.fctn import refine
from fctn_cli.recovery.fctn.groups import rows as groups
from fctn_cli.recovery.gaps import rows as gaps
from fctn_cli.recovery.motion import rows as motion
from fctn_cli.recovery.selection.candidates import Estimator
from fctn_cli.recovery.spectral import rows as spectral
from fctn_cli.recovery.subspace import rows as subspace

ESTIMATORS: tuple[Estimator, ...] = (
    *spectral.ROWS,
    *subspace.ROWS,
    *denoising.ROWS,
    *gaps.ROWS,
    *motion.ROWS,
    *groups.ROWS,
    refine.TILE_ADMM,
)
