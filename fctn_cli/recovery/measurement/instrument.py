"""What an instrument does to a scene besides losing entries and adding noise."""

from dataclasses import dataclass, field
from typing import Any, TypeAlias

from fctn_cli.arrays import Grid
from fctn_cli.recovery.measurement.averaging import Averaging
from fctn_cli.recovery.measurement.blur import Blur
from fctn_cli.recovery.measurement.circle import Circle
from fctn_cli.recovery.measurement.filter_array import FilterArray

Operator: TypeAlias = Averaging | Blur | FilterArray


@dataclass(frozen=True)
class Instrument:
    operator: Operator | None = None
    circle: Circle | None = None  # if the values are angles
    told: dict[str, Any] = field(default_factory=dict)  # how it was recognised, as the fields of a Journal
    noise_level: Grid | None = None  # the standard deviation at each entry, if the user has stated it

    def restored_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of the array that is cut into blocks, for a cube of that `shape`."""
        return (*shape, 2) if self.circle else shape
