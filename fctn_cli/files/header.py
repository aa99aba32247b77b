"""Everything about a cube but its values: enough to write a result like the input."""

import json
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import Any, Unpack, cast

import numpy as np

from fctn_cli.arrays import Array, Grid
from fctn_cli.cube import DATE_UNITS, Axis
from fctn_cli.errors import InputError
from fctn_cli.files.axes import ROLES, UNKNOWN, canonical_order, has_plane
from fctn_cli.files.labels import dates
from fctn_cli.files.labels.coordinates import implied, lengthened, shortened
from fctn_cli.files.metadata import GAINS, Changes, Metadata, stated

GDAL_TOLERANCE = 4.0001 * 2.0**-23  # GDAL masks floats within 4 float32 epsilons of nodata, in either precision
MAX_LENGTH = 1 << 24  # no stored axis is longer and has coordinates, so a damaged length cannot exhaust the memory
_GAIN_FIELDS = {"band_scales": "data gain values", "band_offsets": "data offset values"}  # their names in ENVI


@dataclass(frozen=True)
class Header:
    """The layout, storage and metadata of one array in a file.

    A physical value is stored × scale + offset. `fill`, `sentinels` and `valid_range` are in stored units.
    Read coordinates through `axis`.
    """

    format: str
    shape: tuple[int, ...]  # in the file's axis order, like `axes`
    axes: tuple[str, ...]
    dtype: np.dtype[Any]  # always in native byte order
    axes_source: str = "file"  # or "flag" or "guess"
    dataset: str | None = None
    units: str | None = None
    scale: float = 1.0
    offset: float = 0.0
    fill: float | None = None  # the nodata value that the file declares, if it is finite
    sentinels: tuple[float, ...] = ()  # further values that mean missing
    valid_range: tuple[float | None, float | None] = (None, None)
    metadata: Metadata = field(default_factory=stated, hash=False)
    coordinates: tuple[tuple[float, ...] | None, ...] = ()  # for each axis, unless the metadata implies them
    coordinate_units: tuple[str | None, ...] = ()  # likewise; dates are in cube.DATE_UNITS

    def __post_init__(self) -> None:
        dtype = np.dtype(self.dtype).newbyteorder("=")
        fill = _storable(self.fill, dtype)
        sentinels = dict.fromkeys(_storable(value, dtype) for value in self.sentinels)
        given = self.coordinates if len(self.coordinates) == len(self.shape) else (None,) * len(self.shape)
        coordinates = list(map(_fitting, given, self.shape))
        units = (*self.coordinate_units, *(None,) * len(coordinates))
        normal = {
            "shape": tuple(int(n) for n in self.shape),
            "axes": tuple(self.axes) or (UNKNOWN,) * len(self.shape),
            "dtype": dtype,
            "fill": fill,
            "sentinels": tuple(value for value in sentinels if value not in (None, fill)),
            "valid_range": tuple(self.valid_range),
            "coordinates": tuple(coordinates),
            "coordinate_units": tuple(each and unit for each, unit in zip(coordinates, units, strict=False)),
            "metadata": stated(**self.metadata),
        }
        for name, value in normal.items():
            object.__setattr__(self, name, value)

    @classmethod
    def of_array(cls, array: Grid) -> "Header":
        """Describe an in-memory array, taken as rows × columns × the rest."""
        if len(array.shape) < 2:
            raise InputError(f"The array has shape {array.shape}. It needs at least rows and columns.")
        axes = ("row", "column", *("other",) * (len(array.shape) - 2))
        return cls("array", array.shape, axes, array.dtype, axes_source="guess")

    @property
    def order(self) -> tuple[int, ...]:
        """The permutation for which `file_array.transpose(order)` is canonical."""
        return canonical_order(self.axes)

    @property
    def canonical_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.order)

    @property
    def canonical_axes(self) -> tuple[str, ...]:
        return tuple(self.axes[axis] for axis in self.order)

    @property
    def labelled_axes(self) -> tuple[Axis, ...]:
        """Each axis's role, coordinates and units, in canonical order."""
        return tuple(map(self.axis, self.order))

    def axis(self, index: int) -> Axis:
        """Return one of the file's axes, with its own coordinates or else those that the metadata implies."""
        if self.coordinates[index] is None and self.shape[index] <= MAX_LENGTH:
            return implied(self.axes[index], self.shape[index], self.metadata)
        return Axis(self.axes[index], self.coordinates[index], self.coordinate_units[index])

    def with_axis(self, index: int, values: Sequence[float] | Array | None, units: str | None) -> "Header":
        """Return the same header with these coordinates along one axis."""
        coordinates, all_units = list(self.coordinates), list(self.coordinate_units)
        coordinates[index], all_units[index] = None if values is None else tuple(values), units
        return replace(self, coordinates=tuple(coordinates), coordinate_units=tuple(all_units))

    def with_metadata(self, **changes: Unpack[Changes]) -> "Header":
        """Return the same header with these keys of its metadata set, or removed where they are None."""
        return replace(self, metadata=cast(Metadata, {**self.metadata, **changes}))

    def rearranged(self, shape: Sequence[int], axes: Sequence[str]) -> "Header":
        """Return the header of the same cube in another layout, in which each axis keeps its coordinates.

        Axes of length 1 may come and go. The longer ones keep their canonical order, by which they are matched.
        """
        long = iter(axis for axis in self.order if self.shape[axis] > 1)
        single = {role: axis for axis, role in enumerate(self.axes) if self.shape[axis] == 1}
        sources = {new: next(long, None) if shape[new] > 1 else single.get(axes[new]) for new in canonical_order(axes)}
        olds = [sources[new] for new in range(len(shape))]
        dateless = self.date is None or "time" in axes
        return replace(
            self if dateless else self.with_metadata(date=dates.text(self.date or 0.0, self.calendar)),
            shape=tuple(shape),
            axes=tuple(axes),
            coordinates=tuple(None if old is None else self.coordinates[old] for old in olds),
            coordinate_units=tuple(None if old is None else self.coordinate_units[old] for old in olds),
        )

    @property
    def calendar(self) -> str | None:
        """The calendar in which dates are counted, unless it is the Gregorian one."""
        return self.metadata.get("calendar")

    @property
    def date(self) -> float | None:
        """When the whole cube was acquired, in `DATE_UNITS`. A series of dates has no one date."""
        for coordinates, units in zip(self.coordinates, self.coordinate_units, strict=True):
            if coordinates and units == DATE_UNITS:
                return coordinates[0] if len(coordinates) == 1 else None
        stated = self.metadata.get("date")
        days = dates.from_cf(np.zeros(1), f"days since {stated}", self.calendar) if stated else None
        return None if days is None else float(days[0])

    @property
    def nbytes(self) -> int:
        """The size of the stored values, uncompressed."""
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def packed(self) -> bool:
        return self.scale != 1 or self.offset != 0

    @property
    def nodata(self) -> tuple[float, ...]:
        """Every stored value that means missing."""
        return self.sentinels if self.fill is None else (self.fill, *self.sentinels)

    @property
    def value_dtype(self) -> np.dtype[Any]:
        """The narrowest of float32 and float64 that holds the physical values exactly."""
        return np.dtype(np.float32 if np.can_cast(self.dtype, np.float32) and not self.packed else np.float64)

    def decode(self, stored: Array) -> Array:
        """Return a new C-ordered array of physical values, NaN where missing."""
        with np.errstate(all="ignore"):
            values = np.array(stored, self.value_dtype, order="C")
            low, high = self.valid_range
            if low is not None:
                values[values < low] = np.nan
            if high is not None:
                values[values > high] = np.nan
            for nodata in self.nodata:
                values[self._equal(stored, nodata)] = np.nan
            if self.packed:
                values *= self.scale
                values += self.offset
            if self.dtype.kind == "f":
                values[np.isinf(values)] = np.nan
        return values

    def encode(self, values: Array) -> Array:
        """Return stored values: packed, rounded, clipped, and off the nodata values unless missing.

        NaN becomes `fill`. With no `fill` it stays NaN, or in an integer type becomes 0.
        """
        exact = np.asarray(values, np.promote_types(values.dtype, self.value_dtype))
        missing = np.isnan(exact)
        with np.errstate(all="ignore"):
            if self.packed:
                exact = (exact - self.offset) / self.scale
            low, high = self._limits()
            near = np.clip(exact, low, high, out=np.empty_like(exact))
            if self.dtype.kind != "f":
                np.rint(near, out=near)
                near[missing] = 0
            stored = near.astype(self.dtype, copy=False)
        for nodata in self.nodata:
            hit = self._equal(stored, nodata) & ~missing
            if hit.any():
                below, above = self._nearest_valid(nodata, -1), self._nearest_valid(nodata, 1)
                downwards = ((exact[hit] < nodata) & (below >= low)) | (above > high)
                stored[hit] = np.where(downwards, max(below, low), min(above, high))
        if self.fill is not None:
            stored[missing] = self.fill
        return stored

    def as_stored(self, values: Array) -> Array:
        """Return physical `values` as they will read back once written. NaN stays NaN."""
        restored = self.decode(self.encode(values))
        restored[np.isnan(values)] = np.nan
        return restored

    def as_float(self, dtype: Any = np.float32) -> "Header":
        """Return the same header, stored as unpacked floats with NaN for missing."""
        return replace(self, dtype=dtype, scale=1.0, offset=0.0, fill=None, sentinels=(), valid_range=(None, None))

    def as_errors(self) -> "Header":
        """Return the header for standard errors of these values: floats in their units, to which no offset applies."""
        return self.as_float(self.value_dtype)._without("band_offsets")

    def as_flags(self) -> "Header":
        """Return the header for a map of 0 and 1 that is laid out like these values."""
        return replace(self.as_float(), dtype=np.dtype(np.uint8), units=None)._without(*GAINS)

    def _without(self, *names: str) -> "Header":
        """Leave out gains or offsets, with the fields and attributes that they were read from."""
        metadata: dict[str, Any] = {name: value for name, value in self.metadata.items() if name not in names}
        stale = {"bbl", *names, *(_GAIN_FIELDS[name] for name in names)}
        for key in {"envi", "attributes"}.intersection(metadata):
            metadata[key] = {name: value for name, value in metadata[key].items() if name not in stale}
        return replace(self, metadata=stated(**metadata))

    def _span(self, nodata: float) -> tuple[float, float]:
        """Return the least and greatest stored values that count as `nodata`.

        Programs round the customary −3.4028235e38 to any number of digits, in the declaration or in the values.
        Like GDAL, take as equal to it whatever overflows when added to it.
        """
        if self.dtype.kind != "f" or self.dtype.itemsize < 4:
            return nodata, nodata
        largest, size = _type_range(self.dtype)[1], abs(nodata)
        if size > 0.99 * largest:
            near, far = max(largest - size, largest * 2.0**-25), largest
        else:
            slack = size * GDAL_TOLERANCE if nodata == self.fill and self.metadata.get("gdal_nodata") else 0.0
            near, far = size - slack, size + slack
        near, far = float(self.dtype.type(near)), float(self.dtype.type(far))
        return (near, far) if nodata >= 0 else (-far, -near)

    def _equal(self, stored: Array, nodata: float) -> Array:
        low, high = map(self.dtype.type, self._span(nodata))
        return np.asarray(stored == low if low == high else (stored >= low) & (stored <= high))

    def _limits(self) -> tuple[float, float]:
        """Return the least and greatest valid stored values, as floats that cast without wrapping."""
        low, high = _type_range(self.dtype)
        if self.dtype.kind != "f" and float(high) > high:  # 2⁶³ − 1 rounds up in float64
            high = math.nextafter(high, 0)
        least, most = self.valid_range
        if least is not None:
            low = max(low, least if self.dtype.kind == "f" else math.ceil(least))
        if most is not None:
            high = min(high, most if self.dtype.kind == "f" else math.floor(most))
        return float(low), float(high)

    def _nearest_valid(self, value: float, direction: int) -> float:
        spans = list(map(self._span, self.nodata))
        while span := next((span for span in spans if span[0] <= value <= span[1]), None):
            value = span[direction > 0]
            if self.dtype.kind == "f":
                with np.errstate(all="ignore"):
                    value = float(np.nextafter(self.dtype.type(value), self.dtype.type(direction * math.inf)))
            else:
                value += direction
        return value

    def to_json(self) -> str:
        """Return strict, compact JSON. Fields at their defaults are left out."""
        record = {item.name: value for item in fields(self) if (value := getattr(self, item.name)) != item.default}
        record["dtype"] = self.dtype.name
        record["coordinates"] = [each and shortened(each, self.metadata) for each in self.coordinates]
        for name in ("coordinates", "coordinate_units"):
            record[name] = record[name] if any(record[name]) else {}
        return json.dumps({k: v for k, v in record.items() if v != {}}, separators=(",", ":"), allow_nan=False)

    @classmethod
    def from_json(cls, text: str) -> "Header":
        """Read what `to_json` wrote, ignoring keys that a later version may have added."""
        try:
            record = json.loads(text)
            record["coordinates"] = [
                lengthened(each, min(n, MAX_LENGTH), record.get("metadata", {}))
                for each, n in zip(record.get("coordinates", ()), record["shape"], strict=False)
            ]
            record["metadata"] = _with_shared_gains(record.get("metadata", {}))
            header = cls(**{item.name: record[item.name] for item in fields(cls) if item.name in record})
            low, high = header._limits()
            sound = (
                header.dtype.kind in "biuf"
                and isinstance(header.format, str)
                and all(
                    isinstance(text, str | None) for text in (header.dataset, header.units, *header.coordinate_units)
                )
                and header.axes_source in ("file", "flag", "guess")
                and len(header.axes) == len(header.shape)
                and set(header.axes) <= set(ROLES)
                and has_plane(header.axes)
                and min(header.shape) > 0
                and math.isfinite(header.offset / header.scale)
                and low <= high
            )
        except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError):
            sound = False
        if not sound:
            raise InputError("The stored description of the cube is damaged. Copy or make the file again.")
        return header


def _with_shared_gains(metadata: dict[str, Any]) -> dict[str, Any]:
    """Older archives have the bands' gains and offsets only among the details of GeoTIFF or ENVI."""
    gains = dict(zip(_GAIN_FIELDS, metadata.get("geotiff", {}).pop("scales", ()), strict=False))
    for name, key in _GAIN_FIELDS.items():
        if "gdal_nodata" not in metadata and key in metadata.get("envi", {}):
            with suppress(ValueError):
                gains[name] = [float(item) for item in metadata["envi"][key].strip("{}").split(",")]
    return metadata | gains


def _fitting(coordinates: Any, length: int) -> tuple[float, ...] | None:
    """Return an axis's coordinates, if there is a finite one for each position."""
    values = np.asarray(() if coordinates is None else coordinates, np.float64)
    return tuple(values.tolist()) if values.size and values.shape == (length,) and np.isfinite(values).all() else None


def _type_range(dtype: np.dtype[Any]) -> tuple[float, float]:
    if dtype.kind == "f":
        largest = float(np.finfo(dtype if dtype.itemsize <= 8 else np.float64).max)
        return -largest, largest
    return (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)


def _storable(value: float | None, dtype: np.dtype[Any]) -> float | None:
    """Return `value` as `dtype` holds it, or None if no finite entry can equal it."""
    if value is None or dtype.kind not in "biuf" or not math.isfinite(value):
        return None
    low, high = _type_range(dtype)
    if dtype.kind != "f":
        return int(value) if value == int(value) and low <= value <= high else None
    if high < abs(value) < high * 1.01:  # the type's limit, rounded up
        return math.copysign(high, value)
    return float(dtype.type(value)) if low <= value <= high else None
