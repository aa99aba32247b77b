"""How a sample may depart from the scene."""

from dataclasses import dataclass

from fctn_cli.arrays import Array


@dataclass(frozen=True)
class Likelihood:
    """By default, samples are exact. The command says what to allow for, and calibration measures it."""

    noisy: bool = False
    outliers: str | None = None  # "entry", "tube" or "regions"
    step: float = 0.0  # the distance between the levels of quantized samples
    noise: str = "auto"  # the noise model that the user named
    white: bool = False  # whether the noise is known to be independent from pixel to pixel
    however_faint: bool = False  # whether to remove even noise that may be the scene's own grain
    lines: bool = True  # whether rows and columns may be faulty, where outliers are allowed for
    sigma: float | None = None  # the standard deviation of the noise to remove, if known and the same in all pictures
    band_scale: Array | None = None  # by which each picture was divided to make it so
