"""The contaminated areas of a cube, held in a small part of its memory."""

import math
import zlib
from dataclasses import dataclass, replace

import numpy as np

from fctn_cli.arrays import Array


@dataclass(frozen=True)
class Piece:
    """The areas within some `rows` and `columns`, as compressed bits: rows × columns × all the dates."""

    rows: range
    columns: range
    bits: bytes

    @classmethod
    def of(cls, rows: range, columns: range, found: Array) -> "Piece":
        return cls(rows, columns, zlib.compress(np.packbits(found.ravel()).tobytes(), 1))

    def unpacked(self, dates: int) -> Array:
        shape, bits = (len(self.rows), len(self.columns), dates), np.frombuffer(zlib.decompress(self.bits), np.uint8)
        return np.unpackbits(bits, count=math.prod(shape)).view(bool).reshape(shape)


@dataclass(frozen=True)
class Regions:
    """Areas that are contaminated in all bands. The cube has `length` dates, along the axis numbered `axis`.

    A part of it has the rows, the columns and the dates at `positions`.
    """

    axis: int
    length: int
    positions: tuple[Array, Array, Array]
    pieces: tuple[Piece, ...]

    def part(self, index: tuple[slice | Array, ...]) -> "Regions":
        rows, columns, dates = (at[index[axis]] for at, axis in zip(self.positions, (0, 1, self.axis), strict=True))
        pieces = (each for each in self.pieces if _within(rows, each.rows).size and _within(columns, each.columns).size)
        return replace(self, positions=(rows, columns, dates), pieces=tuple(pieces))

    def mask(self, axes: int) -> Array:
        """An array with that many `axes`, which broadcasts against the samples."""
        rows, columns, dates = self.positions
        found = np.zeros((len(rows), len(columns), len(dates)), bool)
        for piece in self.pieces:
            down, across = _within(rows, piece.rows), _within(columns, piece.columns)
            own = np.ix_(rows[down] - piece.rows.start, columns[across] - piece.columns.start)
            found[np.ix_(down, across)] = piece.unpacked(self.length)[own][..., dates]
        return np.expand_dims(found, [axis for axis in range(2, axes) if axis != self.axis])


def _within(positions: Array, span: range) -> Array:
    return np.flatnonzero((positions >= span.start) & (positions < span.stop))
