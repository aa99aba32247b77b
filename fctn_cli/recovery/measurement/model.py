"""The `Measurement`: all that is known of how a cube's samples came from the scene.

Calibration builds it once, from the whole cube. Each block gets its `part`, and nothing changes it afterwards.
The mask is not stored: a missing entry is NaN.
"""

from dataclasses import dataclass, field, replace

from fctn_cli.arrays import Array
from fctn_cli.cube import Axis
from fctn_cli.recovery.measurement.instrument import Operator
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.measurement.overview import Overview
from fctn_cli.recovery.measurement.regions import Regions
from fctn_cli.recovery.measurement.scales import Scale
from fctn_cli.recovery.measurement.sensor import Sensor


@dataclass(frozen=True)
class Guide:
    """The level of each picture, and the scales and the basis along each other axis, of the array around a block."""

    level: Array
    factors: tuple[Array, ...]
    basis: tuple[Array, ...]


@dataclass(frozen=True)
class Measurement:
    """Axes are ordered rows × columns × the rest. What calibration has learned is in the units of `scale`."""

    likelihood: Likelihood = field(default_factory=Likelihood)
    axes: tuple[Axis, ...] = ()
    limits: tuple[float, float] | None = None  # the cube's least and greatest sample, in the data's units
    wanted: Array | None = None  # rows × columns: False where the result will be left missing
    scale: Scale = field(default_factory=Scale)
    sensor: Sensor | None = None
    regions: Regions | None = None  # contaminated by clouds and the like
    overview: Overview | None = None  # if gaps reach across blocks
    guides: dict[tuple[int, ...], Guide] = field(default_factory=dict)  # by where a block starts past its picture axes
    operator: Operator | None = None  # what the instrument does to the scene, besides losing entries

    @property
    def spread(self) -> float:
        """The standard error of a value of which only the cube's limits are known."""
        return (self.limits[1] - self.limits[0]) / 12**0.5 if self.limits else 0.0

    def part(self, index: tuple[slice | Array, ...]) -> "Measurement":
        """The measurement of the block that has those positions along each axis."""
        start = tuple(part.start for part in index[2:] if isinstance(part, slice))
        return replace(
            self,
            axes=tuple(axis.part(positions) for axis, positions in zip(self.axes, index, strict=False)),
            wanted=None if self.wanted is None else self.wanted[index[0]][:, index[1]],
            sensor=self.sensor and self.sensor.part(index),
            regions=self.regions and self.regions.part(index),
            operator=self.operator and self.operator.part(index),
            overview=self.overview and self.overview.part(index),
            guides={start: self.guides[start]} if start in self.guides else {},
        )
