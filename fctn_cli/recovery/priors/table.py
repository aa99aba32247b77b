"""The table of priors. A new one is a function from a `Task` to a `Fit`, and one row here."""

from fctn_cli.recovery.priors import baseline
from fctn_cli.recovery.priors.components import rows as components
from fctn_cli.recovery.priors.denoising import rows as denoising
from fctn_cli.recovery.priors.fctn import refine
from fctn_cli.recovery.priors.gaps import likeness, seasons
from fctn_cli.recovery.priors.gaps import rows as gaps
from fctn_cli.recovery.priors.groups import rows as groups
from fctn_cli.recovery.priors.motion import rows as motion
from fctn_cli.recovery.priors.spectral import rows as spectral
from fctn_cli.recovery.priors.task import Prior

PRIORS: tuple[Prior, ...] = (
    *spectral.ROWS,
    *denoising.ROWS,
    *gaps.ROWS,
    *likeness.ROWS,
    *seasons.ROWS,
    *baseline.ROWS,
    *components.ROWS,
    *motion.ROWS,
    *groups.ROWS,
    *refine.ROWS,
)
