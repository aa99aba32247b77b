"""What was learned of the sensor that made a cube."""

from dataclasses import dataclass, replace

import numpy as np

from fctn_cli.arrays import Array, Grid
from fctn_cli.recovery.calibration.lines.search import Index, Lines
from fctn_cli.recovery.calibration.lines.stuck import find_stuck_pixels
from fctn_cli.recovery.measurement.noise_models import Gaussian
from fctn_cli.recovery.measurement.noise_spectrum import WHITE, NoiseSpectrum


@dataclass(frozen=True)
class Sensor:
    """For each picture: its `levels` in `noise`, the noise's root mean square, and whether it is `noisy` enough.

    Unless the levels are `exact`, they hold only up to a factor, which each block's fit finds.
    """

    lines: Lines
    noise: Gaussian
    levels: Array
    deviations: Array
    noisy: Array
    exact: bool
    span: float  # the range of the samples
    spectrum: NoiseSpectrum = WHITE
    clean: bool = False  # whether outliers are rare
    unevenness: Grid | None = None  # each entry's noise over its picture's level, if the user has stated it

    @property
    def transforms(self) -> bool:
        """Whether the values are `stabilised`. Among sparse samples, a fit tells plain noise best by itself."""
        return bool(self.noisy.any()) and (self.exact or type(self.noise) is not Gaussian)

    def prepared(self, values: Array) -> Array:
        """`values` as the priors will see them."""
        values = mended(values, self.lines, self.span)
        return self.noise.stabilised(values, self.levels.astype(values.dtype)) if self.transforms else values

    def part(self, index: Index) -> "Sensor":
        """The sensor of the block that has those positions along each axis."""
        levels, deviations, noisy = (each[index[2:]] for each in (self.levels, self.deviations, self.noisy))
        sensor = replace(self, lines=self.lines.part(index), levels=levels, deviations=deviations, noisy=noisy)
        if self.unevenness is None:
            return sensor
        unevenness = self.unevenness[tuple(each if isinstance(each, slice) else slice(None) for each in index)]
        return replace(
            sensor, unevenness=unevenness[tuple(slice(None) if isinstance(each, slice) else each for each in index)]
        )


def mended(values: Array, lines: Lines, span: float) -> Array:
    """`values`, rows × columns × the rest, without their stripes, and with NaN on dead lines and stuck pixels."""
    stuck = np.moveaxis(find_stuck_pixels(np.moveaxis(values, (0, 1), (-2, -1)), span), (-2, -1), (0, 1))
    values = lines.undone(values)
    return np.where(stuck, np.nan, values) if stuck.any() else values
