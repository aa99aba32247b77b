"""The table of estimators. A new one is a function from a `Task` to a `Fit`, and one row here."""

from fctn_cli.recovery.priors.components import rows as subspace
from fctn_cli.recovery.priors.denoising import rows as denoising
from fctn_cli.recovery.priors.fctn import refine
from fctn_cli.recovery.priors.gaps import rows as gaps
from fctn_cli.recovery.priors.groups import rows as groups
from fctn_cli.recovery.priors.motion import rows as motion
from fctn_cli.recovery.priors.spectral import rows as spectral
from fctn_cli.recovery.priors.task import Estimator

ESTIMATORS: tuple[Estimator, ...] = (
    *spectral.ROWS,
    *subspace.ROWS,
    *denoising.ROWS,
    *gaps.ROWS,
    *motion.ROWS,
    *groups.ROWS,
    refine.TILE_ADMM,
)
