"""Everything about a cube but its values: enough to write a result like the input."""

import json
import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from fctn_cli.arrays import Array, Grid
from fctn_cli.cube import Axis
from fctn_cli.errors import InputError
from fctn_cli.files.axes import ROLES, UNKNOWN, canonical_order, has_plane


@dataclass(frozen=True)
class Header:
    """The layout, storage and metadata of one array in a file.

    A physical value is stored × scale + offset. `fill`, `sentinels` and `valid_range` are in stored units.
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
    metadata: dict[str, Any] = field(default_factory=dict, hash=False)  # plain JSON values only
    coordinates: tuple[tuple[float, ...] | None, ...] = ()  # for each axis in file order, or none at all
    coordinate_units: tuple[str | None, ...] = ()  # likewise; dates are in cube.DATE_UNITS

    def __post_init__(self) -> None:
        dtype = np.dtype(self.dtype).newbyteorder("=")
        fill = _storable(self.fill, dtype)
        sentinels = dict.fromkeys(_storable(value, dtype) for value in self.sentinels)
        normal = {
            "shape": tuple(int(n) for n in self.shape),
            "axes": tuple(self.axes) or (UNKNOWN,) * len(self.shape),
            "dtype": dtype,
            "fill": fill,
            "sentinels": tuple(value for value in sentinels if value not in (None, fill)),
            "valid_range": tuple(self.valid_range),
            "coordinates": tuple(None if each is None else tuple(map(float, each)) for each in self.coordinates),
            "coordinate_units": tuple(self.coordinate_units),
            "metadata": {key: value for key, value in self.metadata.items() if value not in (None, "", [], {})},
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
        blank = (None,) * len(self.shape)
        coordinates, units = self.coordinates or blank, self.coordinate_units or blank
        return tuple(Axis(self.axes[axis], coordinates[axis], units[axis]) for axis in self.order)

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
                values[stored == self.dtype.type(nodata)] = np.nan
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
            hit = (stored == self.dtype.type(nodata)) & ~missing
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
        while value in self.nodata:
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
        return json.dumps({k: v for k, v in record.items() if v != {}}, separators=(",", ":"), allow_nan=False)

    @classmethod
    def from_json(cls, text: str) -> "Header":
        """Read what `to_json` wrote, ignoring keys that a later version may have added."""
        try:
            record = json.loads(text)
            header = cls(**{item.name: record[item.name] for item in fields(cls) if item.name in record})
            low, high = header._limits()
            sound = (
                header.dtype.kind in "biuf"
                and len(header.axes) == len(header.shape)
                and set(header.axes) <= set(ROLES)
                and has_plane(header.axes)
                and min(header.shape) > 0
                and math.isfinite(header.offset / header.scale)
                and low <= high
            )
        except (ValueError, TypeError, AttributeError, ArithmeticError, RecursionError):
            sound = False
        if not sound:
            raise InputError("The stored description of the cube is damaged. Copy or make the file again.")
        return header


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
    if math.isclose(abs(value), high, rel_tol=1e-5):  # text headers round the customary −3.4028235e38
        return math.copysign(high, value)
    return float(dtype.type(value)) if low <= value <= high else None
