"""Grids on a map: where one lies on another, and the one that covers several or that they share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.errors import InputError
from fctn_cli.files.access.reading import shape_text
from fctn_cli.files.axes import has_plane
from fctn_cli.files.header import Header
from fctn_cli.files.labels import maps
from fctn_cli.files.lineup import PLANE, TOLERANCE

OUTLINE_POINTS = 33  # along each side of a grid, whose edges are curves in another projection
MOST_SPREAD = 10  # a union that is this many times as large as all its scenes together is of different places


@dataclass(frozen=True)
class MapGrid:
    crs: str | None
    geotransform: tuple[float, ...]
    shape: tuple[int, int]  # rows, columns

    @classmethod
    def of(cls, header: Header, name: str) -> "MapGrid":
        if "geotransform" not in header.metadata or not has_plane(header.axes):
            raise InputError(f"--align needs the place of {name} on a map, and it states none. Georeference it.")
        rows, columns = (header.shape[header.axes.index(role)] for role in PLANE)
        grid = cls(header.metadata.get("crs"), tuple(header.metadata["geotransform"]), (rows, columns))
        if not np.linalg.det(grid.matrix):
            raise InputError(f"{name} has pixels of no size, so --align cannot place it. Georeference it again.")
        return grid

    @property
    def matrix(self) -> Array:
        """Takes (row, column, 1), counted from the first pixel's outer corner, to (x, y, 1)."""
        left, a, b, top, d, e = self.geotransform
        return np.array([[b, a, left], [e, d, top], [0, 0, 1]])

    def part(self, first: Sequence[int], last: Sequence[int]) -> "MapGrid":
        """The pixels from `first` to before `last`, which may lie beyond this grid."""
        (left, top, _), (_, a, b, _, d, e) = (self.matrix @ (*first, 1)).tolist(), self.geotransform
        return replace(self, geotransform=(left, a, b, top, d, e), shape=(last[0] - first[0], last[1] - first[1]))

    def shares_system(self, other: "MapGrid") -> bool:
        return self.crs == other.crs or bool(self.crs and other.crs and maps.same_crs(self.crs, other.crs))

    def located(self, points: Array, other: "MapGrid") -> Array:
        """Return where `points`, which are a row of rows and a row of columns, lie on the other grid."""
        x, y, ones = self.matrix @ np.vstack([points, np.ones(points.shape[1])])
        if not self.shares_system(other):
            transform = warper().transform
            from rasterio._err import CPLE_BaseError

            try:
                x, y = transform(self.crs, other.crs, x, y)
            except CPLE_BaseError:  # some lie where the other projection is not defined
                return np.full(points.shape, np.nan)
        return np.asarray((np.linalg.inv(other.matrix) @ np.nan_to_num([x, y, ones], nan=np.nan, posinf=np.nan))[:2])

    def bounds_on(self, other: "MapGrid") -> Array:
        """Return the least and the greatest row and column of the other grid that this one reaches, or NaN."""
        shares = np.linspace(0, 1, OUTLINE_POINTS)
        points = self.located(np.reshape(np.meshgrid(shares * self.shape[0], shares * self.shape[1]), (2, -1)), other)
        return np.array([points.min(1), points.max(1)])

    def positions_on(self, other: "MapGrid") -> tuple[Array, Array] | None:
        """Return the other grid's index for each row and column, within it or not, if their pixels coincide."""
        if not self.shares_system(other):
            return None
        mapping, positions = np.linalg.solve(other.matrix, self.matrix), []
        for axis, length in enumerate(self.shape):
            exact = mapping[axis, axis] * (np.arange(length) + 0.5) + mapping[axis, 2] - 0.5
            if axis == 1 and (turn := other.columns_per_turn):
                exact = (exact + 0.5) % turn - 0.5
            drift = abs(abs(mapping[axis, axis]) - 1) * length + abs(mapping[axis, 1 - axis]) * self.shape[1 - axis]
            if max(drift, np.abs(exact - exact.round()).max()) > TOLERANCE:
                return None
            positions.append(exact.round().astype(int))
        return positions[0], positions[1]

    def positions_within(self, other: "MapGrid") -> tuple[Array, Array] | None:
        """Likewise, if each of the other grid's pixels is a square of whole pixels of this one."""
        ratio = max(round(abs(np.linalg.det(other.matrix) / np.linalg.det(self.matrix)) ** 0.5), 1)
        left, a, b, top, d, e = other.geotransform
        found = self.positions_on(replace(other, geotransform=(left, a / ratio, b / ratio, top, d / ratio, e / ratio)))
        return found and (found[0] // ratio, found[1] // ratio)

    @property
    def columns_per_turn(self) -> float | None:
        """How many columns go round the globe, if they are of longitude."""
        return 360 / abs(self.geotransform[1]) if maps.is_geographic(self.crs or "") and self.geotransform[1] else None


Alignment: TypeAlias = MapGrid | str  # a grid, or how to make it of the scenes: union or intersection


def joined(grids: Sequence[MapGrid], how: str) -> MapGrid:
    """Return the union or the intersection, in the pixels that most of the grids have, so that those are copied."""
    kinds: dict[MapGrid, int] = {}
    for grid in grids:
        kind = next((kind for kind in kinds if grid.positions_on(kind)), grid)
        kinds[kind] = kinds.get(kind, 0) + 1
    model = max(kinds, key=kinds.__getitem__)
    lows, highs = np.stack([grid.bounds_on(model) for grid in dict.fromkeys(grids)], 1)
    if how == "union":
        first, last = np.floor(lows.min(0) + TOLERANCE), np.ceil(highs.max(0) - TOLERANCE)
    else:
        first, last = np.ceil(lows.max(0) - TOLERANCE), np.floor(highs.min(0) + TOLERANCE)
    advice = "Choose the scenes of one place with a quoted glob, or give --align a file on the grid that you want."
    if not (last > first).all():
        raise InputError(f"The scenes have no area in common. {advice}")
    if (last - first).prod() > MOST_SPREAD * (highs - lows).prod(1).sum():
        size = shape_text((last - first).astype(int).tolist())
        raise InputError(f"The scenes lie far apart, and their union would be {size} pixels. {advice}")
    return model.part(first.astype(int).tolist(), last.astype(int).tolist())


def warper() -> Any:
    try:
        import rasterio.warp
    except ImportError:
        raise InputError("Resampling needs the rasterio library. Install it with: pip install rasterio") from None
    return rasterio.warp
