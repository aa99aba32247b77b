"""Several variables on one grid, seen as one cube in which they follow each other along a band axis."""

import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from fctn_cli.arrays import Array, Grid, Region, extent, spelled_out
from fctn_cli.files.header import Header
from fctn_cli.files.opening import OpenCube

_PLACING = ("crs", "geotransform", "spacing", "frame_rate", "calendar")  # the metadata that the variables share


@dataclass(frozen=True)
class JointHeader(Header):
    """Describes the joint cube, as floats. Each variable is written by its own header, among the `parts`."""

    parts: tuple[Header, ...] = ()

    @classmethod
    def of(cls, parts: Sequence[Header]) -> "JointHeader":
        first, dtype = parts[0], np.result_type(*(part.value_dtype for part in parts))
        own = zip(first.shape, first.axes, first.coordinates, first.coordinate_units, strict=True)
        axes = [(n, role, *labels) for n, role, *labels in own]
        if "band" in first.axes:
            index = first.axes.index("band")
            axes[index] = (len(parts) * first.shape[index], "band", None, None)
        else:
            axes.insert(0, (len(parts), "band", None, None))
        shape, roles, coordinates, units = zip(*axes, strict=True)
        header = cls(first.format, shape, roles, dtype, first.axes_source, parts=tuple(parts))
        names = ",".join(str(part.dataset) for part in parts)
        header = replace(header, dataset=names, coordinates=coordinates, coordinate_units=units)
        placing: dict[str, Any] = {key: first.metadata.get(key) for key in _PLACING}
        return cast(JointHeader, header.with_metadata(**placing))

    @property
    def band(self) -> int:
        """The canonical axis along which the variables follow each other."""
        return self.canonical_axes.index("band")


def parts_of(header: Header) -> tuple[Header, ...]:
    return header.parts if isinstance(header, JointHeader) else (header,)


def each_part(header: Header, change: Callable[[Header], Header]) -> Header:
    """Return `header` after that change, or if it is joint, with each variable's changed."""
    return JointHeader.of(list(map(change, header.parts))) if isinstance(header, JointHeader) else change(header)


def split(values: Grid, header: Header) -> list[Grid]:
    """Return each variable's canonical values."""
    if not isinstance(header, JointHeader):
        return [values]
    return [_Part(values, header.band, index, part.canonical_shape) for index, part in enumerate(header.parts)]


class _Part:
    def __init__(self, joint: Grid, band: int, index: int, shape: tuple[int, ...]) -> None:
        self._joint, self._band, self._index, self.shape, self.dtype = joint, band, index, shape, joint.dtype

    def __getitem__(self, region: Region, /) -> Array:
        region, band = spelled_out(region, self.shape), self._band
        if len(self.shape) < len(self._joint.shape):
            first, own, rest = self._index, slice(0, 1), region[band:]
        else:
            first, own, rest = self._index * self.shape[band], region[band], region[band + 1 :]
        return self._joint[(*region[:band], slice(first + own.start, first + own.stop), *rest)].reshape(extent(region))


class Joined:
    """The canonical values of a joint header's variables, as one grid."""

    def __init__(self, parts: Sequence[Grid], header: JointHeader) -> None:
        self._parts, self._band, self.shape = parts, header.band, header.canonical_shape
        self.dtype: np.dtype[Any] = header.dtype
        self._lock = threading.Lock()  # NetCDF cannot be called from two threads, even for two files

    def __getitem__(self, region: Region, /) -> Array:
        region, band = spelled_out(region, self.shape), self._band
        values, length = np.empty(extent(region), self.dtype), self.shape[band] // len(self._parts)
        for index, part in enumerate(self._parts):
            first = index * length
            start, stop = max(region[band].start, first), min(region[band].stop, first + length)
            if start < stop:
                own = [slice(start - first, stop - first)] if len(part.shape) == len(self.shape) else []
                target = values[(*[slice(None)] * band, slice(start - region[band].start, stop - region[band].start))]
                with self._lock:
                    target[...] = part[(*region[:band], *own, *region[band + 1 :])].reshape(target.shape)
        return values


@dataclass
class JointCube(OpenCube):
    parts: list[OpenCube] = field(default_factory=list)

    @classmethod
    def of(cls, parts: list[OpenCube], resources: ExitStack) -> "JointCube":
        """Join open cubes with the same axes. Closing it closes the `resources`."""
        header, first = JointHeader.of([part.header for part in parts]), parts[0]
        files, notes, warnings = (
            list(dict.fromkeys(item for part in parts for item in getattr(part, name)))
            for name in ("files", "notes", "warnings")
        )
        values, resident = Joined([part.values for part in parts], header), sum(part.resident_bytes for part in parts)
        described = {"values": values, "axes": header.labelled_axes, "header": header, "resident_bytes": resident}
        listed = {"files": files, "notes": notes, "warnings": warnings, "_resources": resources}
        return cls(**{**vars(first), **described, **listed}, parts=parts)


def cubes_of(cube: OpenCube) -> list[OpenCube]:
    return cube.parts if isinstance(cube, JointCube) else [cube]
