"""What a format's writer is given, and the ways in which writers fit a header to their format."""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fctn_cli.arrays import Array, Grid, Region
from fctn_cli.cube import DATE_UNITS
from fctn_cli.errors import InputError
from fctn_cli.files.access.raw import RawArray
from fctn_cli.files.access.reading import Stored, shape_text
from fctn_cli.files.access.regions import Sliceable, blocks, extent, inverse, permuted, whole
from fctn_cli.files.header import Header
from fctn_cli.files.labels import dates
from fctn_cli.files.metadata import per_band

RUN_ENTRIES = 1 << 12  # a run this long fills whole pages of a file
SPOOL_BYTES = 1 << 26  # a larger result is turned from rows into frames on disk, not in memory


class UnexpectedGap(Exception):
    """A value is missing from a result that was planned to have none."""


@dataclass(frozen=True)
class Target:
    """A file that is to be written."""

    path: Path
    format: str
    has_missing: bool

    def cannot_hold(self, what: str, instead: str = ".h5, .npy or .tif") -> InputError:
        return InputError(f"{self.path.name} cannot hold {what}. Write to {instead} instead.")


@dataclass
class Result:
    """Values on their way into a file. Regions and arrays are in the axis order of `header`."""

    path: Path
    header: Header  # as the format's `adapt` returned it
    values: Grid  # canonical; its shape may differ from the header's in axes of length 1
    has_missing: bool
    source: Stored | None  # the input, if it has the result's shape
    converted: bool  # whether the header was read from another format

    @property
    def original(self) -> Path | None:
        """The input file, if the result can be a copy of it with one array replaced."""
        if self.source is None or self.converted or self.source.header.dataset != self.header.dataset:
            return None
        return None if self.source.is_archived else self.source.files[0]

    def physical(self, region: Region) -> Array:
        canonical = permuted(region, self.header.order)
        long = (part for part, n in zip(canonical, self.header.canonical_shape, strict=True) if n > 1)
        values = np.asarray(self.values[tuple(next(long) if n > 1 else slice(0, 1) for n in self.values.shape)])
        if not self.has_missing and np.isnan(values).any():
            raise UnexpectedGap
        return values.reshape(extent(canonical)).transpose(inverse(self.header.order))

    def regions(self, chunks: Sequence[int] | None = None) -> Iterator[Region]:
        """Cover the result with blocks of canonical rows, made of whole `chunks`."""
        return blocks(self.header.shape, self.header.order, chunks)

    def fill(self, array: Any, chunks: Sequence[int] | None = None) -> None:
        """Assign the stored values to `array`, block by block."""
        if isinstance(array, RawArray):
            chunks = long_runs(self.header.shape, array.layout[-1])
        for region in self.regions(chunks):
            array[region] = self.header.encode(self.physical(region))

    def gather(self) -> Array:
        """Return all the stored values."""
        array = np.empty(self.header.shape, self.header.dtype)
        self.fill(array)
        return array

    def scratch_file(self) -> BinaryIO:
        """Open a nameless file beside the output: on many clusters the temporary folder is memory."""
        return tempfile.TemporaryFile(dir=self.path.parent)

    def frames(self, leading: int = 1) -> Iterator[tuple[Array, Array | None]]:
        """Yield the stored values at each index of the first `leading` axes, and where they are missing, if at all."""
        shape = self.header.shape
        for index, stored, missing in self._spooled(leading):
            region = (*(slice(i, i + 1) for i in index), *whole(shape[leading:]))
            gaps = None if missing is None else missing[region].reshape(shape[leading:])
            yield np.ascontiguousarray(stored[region]).reshape(shape[leading:]), gaps

    def _spooled(self, leading: int) -> Iterator[tuple[tuple[int, ...], Sliceable, Sliceable | None]]:
        shape = self.header.shape
        with self.scratch_file() as spool:

            def scratch(dtype: Any, offset: int) -> Array | RawArray:
                if self.header.nbytes <= SPOOL_BYTES:
                    return np.empty(shape, dtype)
                return RawArray(spool, shape, dtype, offset).allocate()

            stored = scratch(self.header.dtype, 0)
            missing = scratch(bool, self.header.nbytes) if self.has_missing else None
            for region in self.regions():
                values = self.physical(region)
                stored[region] = self.header.encode(values)
                if missing is not None:
                    missing[region] = np.isnan(values)
            for index in np.ndindex(shape[:leading]):
                yield index, stored, missing


def long_runs(shape: Sequence[int], fastest: int) -> list[int]:
    """Return the least block for a contiguous array: where rows vary fastest, a few rows would touch every page."""
    return [min(n, RUN_ENTRIES) if axis == fastest else 1 for axis, n in enumerate(shape)]


def with_nodata(header: Header, target: Target) -> Header:
    """Fit a header to a format that can declare a nodata value."""
    if not target.has_missing or header.fill is not None or header.dtype.kind == "f":
        return header
    if header.sentinels:
        return replace(header, fill=header.sentinels[0])
    return header.as_float(header.value_dtype)  # any integer could be a real value


def without_nodata(header: Header, target: Target) -> Header:
    """Fit a header to a format in which only NaN says missing."""
    if header.format == target.format:  # the user's own --missing value is as good in the result as in the input
        return with_nodata(header, target)
    if target.has_missing and header.dtype.kind != "f":
        return header.as_float(header.value_dtype)
    return replace(header, fill=None)


def unpacked(header: Header) -> Header:
    """Fit a header to a format that has no scale and offset."""
    return header.as_float(header.value_dtype) if header.packed else header


def widened(header: Header, dtypes: str) -> Header:
    """Return `header` with the first of the named `dtypes` that holds its values, or else the last."""
    names = dtypes.split()
    if header.dtype.name in names:
        return header
    return replace(header, dtype=np.dtype(next((n for n in names if np.can_cast(header.dtype, n)), names[-1])))


def stack_axes(header: Header) -> list[tuple[str, int]]:
    """Return the role and length of each axis past rows and columns that is longer than 1, in canonical order."""
    return [(role, n) for role, n in zip(header.canonical_axes[2:], header.canonical_shape[2:], strict=True) if n > 1]


def is_dated_bands(header: Header) -> bool:
    """Whether the cube is rows × columns × bands × dates, which a raster can hold as each date's bands in turn."""
    roles = [role for role, _ in stack_axes(header)]
    dated = "time" in roles and header.coordinate_units[header.axes.index("time")] == DATE_UNITS
    return dated and roles in (["band", "time"], ["colour", "time"])


def as_bands(header: Header, target: Target, instead: str = ".h5, .nc or .npy") -> Header:
    """Fit a header to a format that holds rows × columns × bands. Bands that are dates are named so."""
    if header.format == target.format:
        return header
    stack = stack_axes(header)
    if len(stack) > 1:
        raise target.cannot_hold(f"{shape_text(header.shape)} values, only rows × columns × bands", instead)
    shape = (*header.canonical_shape[:2], *(n for _, n in stack))
    header = header.rearranged(shape, ("row", "column", *(role for role, _ in stack)))
    count = stack[0][1] if stack else 1
    lists = {name: items for name, items in per_band(header.metadata).items() if items}
    lists = {name: items * count if len(items) == 1 else items for name, items in lists.items()}  # one band's series
    lists = {name: items if len(items) == count else None for name, items in lists.items()}
    if stack and (days := header.coordinates[2]) and header.coordinate_units[2] == DATE_UNITS:
        lists["band_names"] = [dates.text(day, header.calendar) for day in days]
    return header.with_metadata(**lists)
