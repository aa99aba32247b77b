"""Results with the labels of the `xarray.DataArray` or `Dataset` that they came from."""

import sys
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.cube import DATE_UNITS
from fctn_cli.files.header import Header
from fctn_cli.files.labels import dates


def is_dataset(data: Any) -> bool:
    return isinstance(data, getattr(sys.modules.get("xarray"), "Dataset", ()))


def calendar_of(data: Any) -> str | None:
    """The calendar of a DataArray's dates, unless it is the Gregorian one."""
    for name in set(data.dims) & set(data.coords):
        calendar = getattr(data[name].values.flat[0], "calendar", None) or data[name].attrs.get("calendar")
        if named := dates.calendar_named(calendar):
            return named
    return None


def at_dates(data: Any, header: Header, days: Sequence[float]) -> Any:
    """A DataArray with the labels of `data`, whose header this is, and these dates in the type of its own."""
    axis = header.coordinate_units.index(DATE_UNITS)
    name, given = data.dims[axis], np.array(header.coordinates[axis])
    own, order = data[name].values, np.argsort(given)
    elapsed = np.round((np.array(days) - days[0]) * dates.DAY_SECONDS * 1000).astype("m8[ms]")
    if own.dtype.kind in "iuf":
        times = np.interp(days, given[order], own[order])
    elif hasattr(own[0], "calendar"):
        times = own[order[0]] + elapsed.astype(timedelta)
    else:
        times = (own[order[0]] if own.dtype.kind == "M" else np.datetime64(dates.text(days[0]))) + elapsed
    blank = data.drop_vars([key for key, each in data.coords.items() if name in each.dims])
    attributes = {key: value for key, value in data[name].attrs.items() if key != "bounds"}
    return blank.isel({name: np.zeros(len(days), int)}).assign_coords({name: (name, times, attributes)})


def with_values(data: Any, values: Array) -> Any:
    result = data.copy(data=values)
    if result.dtype != data.dtype:
        result.encoding = {}
    return result


def laid_like(data: Any, array: Array | None, *kept: str) -> Any:
    """With the coordinates of `data`, but not its packing, nor a range or a name that suits only its values."""
    attributes = {name: data.attrs[name] for name in (*kept, "grid_mapping") if name in data.attrs}
    return None if array is None else type(data)(array, data.coords, data.dims, data.name, attributes)


def gathered(dataset: Any, variables: Mapping[str, Any]) -> Any:
    """A Dataset of those variables alone, unless they are None."""
    return None if any(each is None for each in variables.values()) else type(dataset)(variables, attrs=dataset.attrs)
