"""What was learned of the sensor that made a cube."""

from dataclasses import dataclass, replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.calibration.lines.search import Index, Lines
from fctn_cli.recovery.calibration.lines.stuck import find_stuck_pixels
from fctn_cli.recovery.measurement.noise_models import Gaussian


@dataclass(frozen=True)
class Sensor:
    """`levels` and `noisy` have one entry for each picture: its level in `noise`, and whether to remove that noise.

    Unless the levels are `exact`, they hold only up to a factor, which each block's fit finds.
    """

    lines: Lines
    noise: Gaussian
    levels: Array
    noisy: Array
    exact: bool
    span: float  # the range of the samples

    @property
    def transforms(self) -> bool:
        """Whether the values are `stabilised`. Among sparse samples, a fit tells plain noise best by itself."""
        return bool(self.noisy.any()) and (self.exact or type(self.noise) is not Gaussian)

    def prepared(self, values: Array) -> Array:
        """`values` as the estimators will see them."""
        values = mended(values, self.lines, self.span)
        return self.noise.stabilised(values, self.levels.astype(values.dtype)) if self.transforms else values

    def part(self, index: Index) -> "Sensor":
        """The sensor of the block that has those positions along each axis."""
        return replace(self, lines=self.lines.part(index), levels=self.levels[index[2:]], noisy=self.noisy[index[2:]])


def mended(values: Array, lines: Lines, span: float) -> Array:
    """`values`, rows × columns × the rest, without their stripes, and with NaN on dead lines and stuck pixels."""
    stuck = np.moveaxis(find_stuck_pixels(np.moveaxis(values, (0, 1), (-2, -1)), span), (-2, -1), (0, 1))
    values = lines.undone(values)
    return np.where(stuck, np.nan, values) if stuck.any() else values
