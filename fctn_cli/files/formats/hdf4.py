"""HDF4's scientific datasets, with the grids of HDF-EOS, as MODIS and ASTER have them. They are only read."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pyhdf.SD import SD, SDC

from fctn_cli.files.access import attributes as attrs
from fctn_cli.files.access.conventions import checked
from fctn_cli.files.access.reading import Dataset, Request, Stored
from fctn_cli.files.axes import UNKNOWN, roles_of_labels
from fctn_cli.files.header import Header
from fctn_cli.files.labels import cf, eos

_DTYPES = {
    **{getattr(SDC, name.upper()): name for name in ("int8", "uint8", "int16", "uint16", "int32", "uint32")},
    SDC.UCHAR8: "uint8",
    SDC.FLOAT32: "float32",
    SDC.FLOAT64: "float64",
}
_ROLES = {"row": "ydim|along|line|nscans|rows?\\b", "column": "xdim|across|pixel|frames|col(umn)?s?\\b", "band": "band"}
_PLACES = {"latitude", "longitude"}


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    file = SD(os.fspath(path))
    try:
        yield file
    finally:
        file.end()


def _listing(file: Any) -> list[Dataset]:
    described = file.datasets().items()
    return [Dataset(name, tuple(shape), np.dtype(_DTYPES.get(kind, "S1"))) for name, (_, shape, kind, _) in described]


def list_datasets(path: Path) -> list[Dataset]:
    with _opened(path) as file:
        return _listing(file)


def read(request: Request) -> Stored:
    with _opened(request.path) as file:
        datasets = {each.name: each for each in _listing(file)}
        places = [name for name in datasets if name.lower() in _PLACES]
        name, shape, dtype = datasets[
            request.choose([d for d in datasets.values() if request.dataset or d.name not in places])
        ]
        request.check_array(shape, dtype)
        request.check_fits(shape, dtype)
        described, layer = _attributes(file), file.select(name)
        try:
            data, attributes = np.asarray(layer.get(), dtype), _attributes(layer)
            dimensions = [layer.dim(axis) for axis in range(len(shape))]
            names, scales = [each.info()[0] for each in dimensions], list(map(_scale, dimensions))
        finally:
            layer.endaccess()
    attributes |= _packing(attributes, request)
    roles = tuple(
        _role(label) or (scale and cf.role(scale.attributes)) or UNKNOWN
        for label, scale in zip(names, scales, strict=True)
    )
    header = Header("hdf4", shape, roles, dtype, dataset=name)
    header = header.with_metadata(
        attributes=attrs.all_to_plain(attributes), file_attributes=attrs.all_to_plain(described)
    )
    header = eos.labelled(cf.labelled(attrs.with_cf(header, attributes), scales), described)
    if places and "geotransform" not in header.metadata:
        header = header.with_metadata(only_in={"hdf4": ["each pixel's latitude and longitude"]})
    return checked(Stored(header, data, [request.path], data.nbytes), request)


def _attributes(item: Any) -> dict[str, Any]:
    return {name: value.rstrip("\0") if isinstance(value, str) else value for name, value in item.attributes().items()}


def _scale(dimension: Any) -> cf.Variable | None:
    name, _, kind, _ = dimension.info()
    return cf.Variable(np.asarray(dimension.getscale()), _attributes(dimension), (name,)) if kind else None


def _role(label: str) -> str:
    """HDF-EOS adds the grid's name to a dimension's, as in YDim:MODIS_Grid."""
    label = label.partition(":")[0]
    return roles_of_labels([label])[0] or next(
        (role for role, words in _ROLES.items() if re.search(words, label.lower())), UNKNOWN
    )


def _packing(attributes: dict[str, Any], request: Request) -> dict[str, float]:
    """Return the scale and offset as CF has them. HDF4's rule is scale × (stored − offset), and products stray from it.

    MODIS's vegetation indices give the number to divide by, and its emissivities an offset that is added last.
    """
    scale, offset = (
        (*attrs.numbers_of(attributes.get(key)), blank)[0] for key, blank in (("scale_factor", 1), ("add_offset", 0))
    )
    if not (scale and math.isfinite(scale) and math.isfinite(offset)):
        return {}
    divides = scale > 1 and math.log10(scale).is_integer()
    if not divides and not offset:
        return {}
    scale = 1 / scale if divides else scale
    offset = -scale * offset if float(offset).is_integer() else offset
    request.notes.append(
        f"Reading {request.path.name} as stored × {scale:g} + {offset + 0:g}. HDF4 products differ in that rule."
    )
    return {"scale_factor": scale, "add_offset": offset + 0.0}
