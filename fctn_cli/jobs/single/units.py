"""Variables that are restored together, each in standard units, so that none outweighs the others."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fctn_cli.arrays import Array, Grid, Mapped, Region, slabs, spelled_out
from fctn_cli.errors import InputError
from fctn_cli.files import Header, undeclared_nodata
from fctn_cli.files.joint import JointHeader, split
from fctn_cli.files.stacks.candidates import listed
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.jobs.single.survey import Survey, find_step, survey


@dataclass(frozen=True)
class _Unit:
    """A value in standard units is (value − origin) / size."""

    origin: float
    size: float
    least: float  # 0 for a variable that is never negative, which it then stays
    doubts: list[str]


class Units:
    """Converts the grids of a joint cube. A cube of one variable stays as it is."""

    def __init__(self, values: Grid, header: Header, settings: Settings) -> None:
        self._joint = header if isinstance(header, JointHeader) else None
        parts = zip(split(values, header), self._joint.parts, strict=True) if self._joint else ()
        self._units = [_unit(part, str(own.dataset), settings) for part, own in parts]

    def standard(self, grid: Grid) -> Grid:
        return Mapped(grid, self._standard) if self._joint else grid

    def own(self, grid: Grid, original: Grid) -> Grid:
        """From standard units to each variable's own. An entry that is still the `original` one comes back exactly."""

        def convert(values: Array, region: Region) -> Array:
            given, (origin, size, least) = original[region], self._within(region)
            converted = np.maximum(values * size + origin, least).astype(values.dtype)
            return np.where(values == self._standard(given, region), given, converted)

        return Mapped(grid, convert) if self._joint else grid

    def sizes(self, grid: Grid) -> Grid:
        """Likewise for errors and differences."""

        def convert(values: Array, region: Region) -> Array:
            return np.asarray(values * self._within(region)[1], values.dtype)

        return Mapped(grid, convert) if self._joint else grid

    def doubts(self, standard: Grid, found: Survey) -> list[str]:
        """Warnings of values that may mean missing, given the cube in standard units and its survey."""
        if self._joint:
            return [line for unit in self._units for line in unit.doubts]
        return undeclared_nodata(standard, found.low, found.high)

    def notes(self) -> list[str]:
        if not self._joint:
            return []
        parts = zip(self._joint.parts, self._units, strict=True)
        sizes = listed([f"{unit.size:.3g} {own.units or ''}".strip() + f" of {own.dataset}" for own, unit in parts])
        return [f"Errors and noise are told in standard units, in which 1 is {sizes}."]

    def report(self) -> dict[str, Any]:
        """What turns the report's errors, which are in standard units, into each variable's own."""
        if not self._joint:
            return {}
        parts = zip(self._joint.parts, self._units, strict=True)
        return {"variables": [{"name": own.dataset, "units": own.units, "unit_size": unit.size} for own, unit in parts]}

    def _standard(self, values: Array, region: Region) -> Array:
        origin, size, _ = self._within(region)
        return np.asarray((values - origin) / size, values.dtype)

    def _within(self, region: Region) -> Array:
        """The origins, sizes and least values, each in a shape that broadcasts to `region`."""
        assert self._joint
        shape, band = self._joint.canonical_shape, self._joint.band
        table = np.array([(unit.origin, unit.size, unit.least) for unit in self._units]).T
        table = table.repeat(shape[band] // len(self._units), 1)[:, spelled_out(region, shape)[band]]
        return table.reshape(3, -1, *[1] * (len(shape) - band - 1))


def _unit(values: Grid, name: str, settings: Settings) -> _Unit:
    found = survey(values)
    if not found.samples:
        raise InputError(f"The variable {name} has no observed entry. Leave it out of --dataset.")
    middle, sums = (found.low + found.high) / 2, np.zeros(2)
    for region in slabs(values.shape):
        offsets = values[region].astype(np.float64) - middle
        sums += np.nansum(offsets), np.nansum(offsets**2)
    shift, square = sums / found.samples
    origin, size = middle + shift, math.sqrt(max(square - shift**2, 0))
    if settings.command == "quantize" and not settings.simulates:  # all variables must share their levels
        size = find_step(values)
        origin = found.low + size * round((origin - found.low) / (size or 1))
    if settings.scale == "log" or settings.noise not in ("auto", "gaussian"):  # these count from zero
        origin = 0.0
    least = 0.0 if found.low >= 0 and not (settings.sigma or settings.delta or settings.one_bit) else -np.inf
    doubts = [f"{name}: {line}" for line in undeclared_nodata(values, found.low, found.high)]
    return _Unit(origin, size or 1.0, least, doubts)
