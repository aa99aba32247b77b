"""One block, opened so that any of its pieces can be expanded."""

from collections.abc import Callable, Iterable

import numpy as np

from fctn_cli.arrays import Array, Region, extent
from fctn_cli.compression.coding.integers import IntegerStream, unpack_integers
from fctn_cli.compression.coding.quantizer import dequantize
from fctn_cli.compression.coding.wavefronts import unpack_wavefronts
from fctn_cli.compression.corrections import add_counts, pin, settle, unpack_exact
from fctn_cli.compression.encoded import LEARNED, Block, coded_shape
from fctn_cli.compression.layout import early_band_counts, grid_regions, overlaps, piece_counts
from fctn_cli.compression.missing import Mask
from fctn_cli.compression.synthesis import Product, restore_factors
from fctn_cli.parallel import each


def pieces_of(block: Block, version: int) -> list[Region]:
    """Return the regions, within the block, that are expanded at once."""
    counts = piece_counts(block.shape, block.segments, block.ranks) if version > 2 else early_band_counts(block.shape)
    return grid_regions(block.shape, counts)


class _Tiles:
    """Any region of an integer stream. With a `bias` it is a core, whose tiles are dequantized and kept."""

    def __init__(self, stream: bytes, shape: tuple[int, ...], bias: float | None = None) -> None:
        self._stream, self._bias = IntegerStream(stream, shape), bias
        self._kept: dict[int, Array] = {}

    def __call__(self, region: Region) -> Array:
        parts = [(self._tile(index)[inner], outer) for index, inner, outer in overlaps(self._stream.regions, region)]
        if len(parts) == 1:
            return parts[0][0]
        values = np.empty(extent(region), parts[0][0].dtype)
        for part, target in parts:
            values[target] = part
        return values

    def prepare(self, regions: Iterable[Region]) -> None:
        """Decode on all threads the tiles that these regions share."""
        needed = {index for region in regions for index, _, _ in overlaps(self._stream.regions, region)}
        for _ in each(self._tile, sorted(needed - self._kept.keys())):
            pass

    def _tile(self, index: int) -> Array:
        if self._bias is None:
            return self._stream.tile(index)
        if index not in self._kept:
            self._kept[index] = dequantize(self._stream.tile(index), self._bias)
        return self._kept[index]


class Unpacked:
    """A block's streams, read as far as all its pieces need. Threads may share it."""

    def __init__(self, block: Block, dtype: np.dtype[np.floating], version: int) -> None:
        self.block, self._dtype, shape = block, dtype, block.shape
        core, *streams = block.streams.read()
        mask, counts, exact_mask, exact_values, marks = (*streams[len(shape) :], b"", b"", b"", b"")[:5]
        unpack = unpack_integers if version > 2 else unpack_wavefronts
        axes = zip(shape, block.ranks, block.segments, streams, strict=False)
        reflectors = [unpack(stream, (n, rank)) if count == LEARNED else None for n, rank, count, stream in axes]
        factors = restore_factors(shape, block.ranks, block.segments, reflectors) if core else []

        self._core: Callable[[Region], Array] | None = None
        self._counts: Callable[[Region], Array] | None = None
        coded = coded_shape(block.ranks, block.segments)
        if version > 2:
            self._core = _Tiles(core, coded, block.scaling.bias) if core else None
            self._counts = _Tiles(counts, shape) if counts else None
        else:
            self._core = dequantize(unpack(core, coded), block.scaling.bias).__getitem__ if core else None
            if counts and block.corrections:
                whole = unpack(counts, shape)
                for axis in block.corrections.differenced:
                    np.cumsum(whole, axis, out=whole)
                self._counts = whole.__getitem__
        self._product = Product(self._core, factors, shape, block.ranks, block.segments, block.scaling)
        self._marks = _Tiles(marks, shape) if marks else None
        self._exact = unpack_exact(exact_mask, exact_values, shape, dtype) if exact_mask else None
        self._missing = Mask(mask, shape) if mask else None

    def prepare(self, regions: Iterable[Region]) -> None:
        if isinstance(self._core, _Tiles):
            self._core.prepare(map(self._product.needed_for, regions))

    @np.errstate(over="ignore", invalid="raise")  # What overflows is clipped.
    def __getitem__(self, region: Region) -> Array:
        values, corrections = self._product[region], self.block.corrections
        if corrections is None:
            values = values.astype(self._dtype, copy=False)
        else:
            if self._counts:
                add_counts(values, self._counts(region), corrections)
            values = settle(values, corrections.lattice, self.block.scaling, self._dtype)
            if self._marks:
                pin(values, self._marks(region), corrections.pins)
        if self._exact is not None:
            np.copyto(values, self._exact[region], where=~np.isnan(self._exact[region]))
        if self._missing:
            values[self._missing[region]] = np.nan
        return values
