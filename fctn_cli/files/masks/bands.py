"""The bands of a mask, as GDAL counts them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.errors import InputError
from fctn_cli.files.access.reading import Stored
from fctn_cli.files.access.regions import Sliceable
from fctn_cli.files.metadata import PER_BAND


@dataclass
class _Band:
    """An array at one index of one axis, without that axis."""

    array: Sliceable
    axis: int
    index: int

    def __getitem__(self, region: Region, /) -> Array:
        axis, own = self.axis, slice(self.index, self.index + 1)
        return np.asarray(self.array[(*region[:axis], own, *region[axis:])]).squeeze(axis)


def one_band(stored: Stored, number: int, name: str) -> Stored:
    """Return the band that is counted from 1. An alpha band is the last, and hides nothing in the others."""
    header, axis = stored.header, _band_axis(stored)
    count, alpha = 1 if axis is None else header.shape[axis], stored.alpha if header.metadata.get("alpha") else None
    if not 1 <= number <= count + (alpha is not None):
        raise InputError(f"The mask {name} has no band {number}. Name one from 1 to {count + (alpha is not None)}.")
    data, presence = stored.data, stored.alpha if alpha is None else None
    if alpha is not None and number > count:
        data, number, header = alpha, 1, replace(header, fill=None)
    blank: dict[str, Any] = dict.fromkeys(PER_BAND)
    header = header.with_metadata(**blank, alpha=None)
    if axis is None:
        return replace(stored, header=header, data=data, alpha=presence)

    def others(items: Any) -> Any:
        return items and (*items[:axis], *items[axis + 1 :])

    lists = {key: others(getattr(header, key)) for key in ("shape", "axes", "coordinates", "coordinate_units")}
    data, presence = _Band(data, axis, number - 1), None if presence is None else _Band(presence, axis, number - 1)
    return Stored(
        replace(header, **lists), data, stored.files, stored.resident_bytes, presence, chunks=others(stored.chunks)
    )


def _band_axis(stored: Stored) -> int | None:
    """Return the axis of bands or colours, or else the one axis besides each file's picture."""
    header = stored.header
    if named := [axis for axis, role in enumerate(header.axes) if role in ("band", "colour")]:
        return named[0]
    own = list(range(header.format == "frames", len(header.shape)))
    if len(own) != 3:
        return None
    others = [axis for axis in own if header.axes[axis] not in ("row", "column")]
    return min(others, key=header.shape.__getitem__)  # a plain array has fewer bands than rows or columns
