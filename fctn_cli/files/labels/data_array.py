"""The labels of an `xarray.DataArray`, read as those of a CF file are. xarray itself is never imported here."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from fctn_cli.cube import DATE_UNITS
from fctn_cli.errors import InputError
from fctn_cli.files.axes import UNKNOWN, has_plane, roles_of_labels
from fctn_cli.files.header import Header
from fctn_cli.files.labels import cf
from fctn_cli.files.metadata import stated

# xarray moves these out of the attributes when it masks, so where they remain, the values still hold them.
NODATA_ATTRIBUTES = ("_FillValue", "missing_value", "nodata")


def is_data_array(data: Any) -> bool:
    return isinstance(data, getattr(sys.modules.get("xarray"), "DataArray", ()))


def header_of(data: Any) -> Header:
    """Describe a DataArray. Unless its labels give both rows and columns, neither has its role yet."""
    names = [str(name) for name in data.dims]
    variables = [_coordinate(data, name) for name in data.dims]
    by_name = roles_of_labels(names)
    roles = [(it and cf.role(it.attributes)) or role for it, role in zip(variables, by_name, strict=True)]
    if has_plane(roles):
        roles = [role or "other" for role in roles]
    else:
        roles = [UNKNOWN if role in ("row", "column") else role for role in roles]
        roles = roles if roles.count(UNKNOWN) >= 2 else [UNKNOWN] * len(roles)
    nodata = [
        float(value) for name in NODATA_ATTRIBUTES for value in np.ravel(data.attrs.get(name, ())) if value is not None
    ]
    axes = [cf.axis_of(variable) for variable in variables]
    return replace(
        Header.of_array(data),
        axes=tuple(roles),
        axes_source="file",
        dataset=None if data.name is None else str(data.name),
        units=str(data.attrs["units"]) if "units" in data.attrs else None,
        fill=nodata[0] if nodata else None,
        sentinels=tuple(nodata[1:]),
        metadata=stated(
            classes="flag_values" if "flag_values" in data.attrs else None,
            attributes={name: str(data.attrs[name]) for name in ("standard_name",) if name in data.attrs},
        ),
        coordinates=tuple(axis.coordinates for axis in axes),
        coordinate_units=tuple(axis.units for axis in axes),
    )


def lined_up(mask: Any, data: Any) -> Any:
    """A mask that is a DataArray, laid over `data` by its dimensions' names and its coordinates."""
    advice = "Give it the data's dimensions and coordinates, or pass a plain array."
    if not all(data.sizes.get(name) == size for name, size in mask.sizes.items()):
        raise InputError(f"The mask has the dimensions {dict(mask.sizes)}, and the data {dict(data.sizes)}. {advice}")
    for name in mask.dims:
        if name in mask.indexes and name in data.indexes and not mask.indexes[name].equals(data.indexes[name]):
            if not (mask.indexes[name].is_unique and data.indexes[name].isin(mask.indexes[name]).all()):
                raise InputError(f"The mask's {name} coordinates are not the data's. {advice}")
            mask = mask.sel({name: data.indexes[name]})
    return mask.variable.set_dims(dict(data.sizes)).values


def _coordinate(data: Any, name: Any) -> cf.Variable | None:
    """A dimension's coordinates as a file would store them: dates as numbers."""
    if name not in data.coords:
        return None
    values, attributes = data[name].values, dict(data[name].attrs)
    if values.dtype.kind == "M":
        values, attributes["units"] = (values - np.datetime64(0, "D")) / np.timedelta64(1, "D"), DATE_UNITS
    elif values.dtype.kind == "m":
        values, attributes["units"] = values / np.timedelta64(1, "D"), "days"
    elif values.size and hasattr(values[0], "calendar"):  # cftime's dates, of a model's calendar
        epoch = values[0].replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        values, attributes["units"] = np.array([(date - epoch).total_seconds() / 86400 for date in values]), DATE_UNITS
    return cf.Variable(values, attributes, (str(name),))
