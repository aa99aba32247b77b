"""What an instrument does to a scene besides losing entries and adding noise."""

from dataclasses import dataclass

from fctn_cli.recovery.measurement.circle import Circle


@dataclass(frozen=True)
class Instrument:
    circle: Circle | None = None  # if the values are angles
    notes: tuple[str, ...] = ()  # what the user is to be told of how it was recognised
    warnings: tuple[str, ...] = ()

    def restored_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of the array that is cut into blocks, for a cube of that `shape`."""
        return (*shape, 2) if self.circle else shape
