"""HyperSpy's layout within an HDF5 file: a signal is Experiments/NAME/data, with a group beside it for each axis."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from fctn_cli.files.access import attributes as attrs
from fctn_cli.files.header import Header
from fctn_cli.files.labels import cf

SUFFIX = ".hspy"
_NAMES = {"row": "y", "column": "x", "depth": "z"}


def is_signal(dataset: str | None) -> bool:
    return re.fullmatch("Experiments/[^/]+/data", dataset or "") is not None


def coordinate(attributes: Any, length: int) -> cf.Variable | None:
    """Return the axis that the attributes of a group such as axis-0 describe."""
    start, step = (attrs.numbers_of(attributes.get(name)) for name in ("offset", "scale"))
    name, units = (attrs.text_of(attributes.get(key, "")).replace("_None_", "") for key in ("name", "units"))
    if not (start and step and (units or name)):
        return None
    return cf.Variable(start[0] + step[0] * np.arange(length), {"units": units}, (name,))


def as_signal(header: Header) -> Header:
    """Return the header of any cube, with the names and attributes by which HyperSpy opens it."""
    if is_signal(header.dataset) and header.format == "hdf5":
        return header
    root = f"Experiments/{(header.dataset or 'data').rpartition('/')[2]}"
    groups: dict[str, Any] = {f"{root}/{name}": {} for name in ("metadata/Signal", "original_metadata")}
    groups[f"{root}/metadata/General"] = {"title": root.partition("/")[2]}
    signal = 1 if header.axes[-1] == "band" else 2  # spectra, or else pictures
    for index, length in enumerate(header.shape):
        axis = header.axis(index)
        name, navigate = _NAMES.get(axis.role, axis.role), index < len(header.shape) - signal
        described: dict[str, Any] = {"name": name, "navigate": navigate, "size": length, "offset": 0.0, "scale": 1.0}
        if axis.coordinates and (step := cf.step_of(axis)):
            described |= {"offset": axis.coordinates[0], "scale": step, "units": axis.units or "_None_"}
        groups[f"{root}/axis-{index}"] = attrs.all_to_plain(described)
    marks = {"file_format": "HyperSpy", "file_format_version": "3.0"}
    header = header.with_metadata(
        group_attributes=groups, file_attributes=header.metadata.get("file_attributes", {}) | marks
    )
    return replace(header, dataset=f"{root}/data")
