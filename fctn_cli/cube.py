"""A cube and its labelled axes: what `files` hands to `recovery`."""

from dataclasses import dataclass, replace

import numpy as np

from fctn_cli.arrays import Array, Grid

DATE_UNITS = "days since 1970-01-01"  # the units of every time axis whose dates are known
YEAR = 365.25  # days
LONGITUDE_UNITS = "degrees_east"
ROUNDING = 0.01  # the share of a step by which stored coordinates may stray from an even spacing


@dataclass(frozen=True)
class Axis:
    """One axis of a cube. `role` is row, column, colour, band, depth, time or other."""

    role: str = "other"
    coordinates: tuple[float, ...] | None = None  # one for each position, if the file gives them
    units: str | None = None  # of the coordinates

    def positions(self, length: int) -> Array:
        """Where the `length` entries lie along the axis: rising from 0, in units of the mean step.

        Without coordinates, or with ones that do not rise or fall strictly, the spacing is even.
        """
        if self.coordinates is not None and len(self.coordinates) == length > 1:
            steps = np.diff(np.array(self.coordinates, np.float64))
            if np.isfinite(steps).all() and ((steps > 0).all() or (steps < 0).all()):
                steps /= steps.mean()
                if np.abs(steps - 1).max() > ROUNDING:
                    return np.concatenate([[0], np.cumsum(steps)])
        return np.arange(length, dtype=np.float64)

    @property
    def days(self) -> Array | None:
        """The dates, in DATE_UNITS, if this axis has them all."""
        dated = self.units == DATE_UNITS and self.coordinates is not None and np.isfinite(self.coordinates).all()
        return np.array(self.coordinates, np.float64) if dated else None

    @property
    def wraps(self) -> bool:
        """Whether this is a longitude that spans the globe, so that its last position lies next to its first."""
        if self.units != LONGITUDE_UNITS or self.coordinates is None or len(self.coordinates) < 3:
            return False
        steps = (np.diff([*self.coordinates, self.coordinates[0]]) + 180) % 360 - 180
        step = np.copysign(360 / len(steps), steps[0])
        return bool(np.abs(steps / step - 1).max() < 0.5)

    def part(self, index: slice | Array) -> "Axis":
        """The axis of those positions alone."""
        if self.coordinates is None:
            return self
        return replace(self, coordinates=tuple(np.array(self.coordinates)[index].tolist()))


@dataclass
class Cube:
    """Physical values, rows × columns × the rest with NaN where missing, and one `Axis` for each of their axes."""

    values: Grid
    axes: tuple[Axis, ...]
