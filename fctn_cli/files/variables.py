"""The variables that `--dataset a,b` or `--dataset all` means, in a NetCDF, HDF5 or Zarr file."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from fctn_cli.errors import InputError
from fctn_cli.files.access.attributes import text_of
from fctn_cli.files.access.failures import plain_errors
from fctn_cli.files.access.reading import Dataset, Request, no_warnings
from fctn_cli.files.downloads import as_unpacked
from fctn_cli.files.formats.netcdf.coordinates import referenced_by, variables_in
from fctn_cli.files.registry import format_of_input

CONTAINERS = ("netcdf", "hdf5", "zarr")


def several_variables(path: str | Path, text: str | None) -> list[str]:
    """Return the full names of the variables that a list, or `all`, asks for. A list keeps its order.

    `all` means each array of numbers with two axes longer than 1, maps of classes too, but no coordinates or bounds.
    The result is empty if `text` asks for one dataset: it is one name, a dataset really has that name, or the input
    is of another format. `open_cube` then takes `text` as it is.
    """
    path = Path(path).expanduser().absolute()
    if text is None or (text != "all" and "," not in text) or not path.exists():
        return []
    with as_unpacked(path) as path, plain_errors(path), no_warnings():
        if (entry := format_of_input(path)).name not in CONTAINERS:
            return []
        datasets = entry.list_datasets(path)
        if any(f"/{each.name}".endswith(f"/{text.strip('/')}") for each in datasets):
            return []
        if text == "all":
            names = _cubes(datasets, _attributes(path, entry.name))
        else:
            wanted = filter(None, map(str.strip, text.split(",")))
            names = [Request(path, ExitStack(), name).choose(datasets) for name in wanted]
    if not names:
        raise InputError(f"--dataset {text} finds no array of numbers with rows and columns in {path.name}.")
    return list(dict.fromkeys(names))


def _cubes(datasets: list[Dataset], attributes: Iterator[Mapping[str, Any]]) -> list[str]:
    texts = (SimpleNamespace(**{key: text_of(value) for key, value in each.items()}) for each in attributes)
    supporting = {name.rpartition("/")[2] for each in texts for name in referenced_by(each)}
    return [
        name
        for name, shape, dtype in datasets
        if sum(n > 1 for n in shape) >= 2 and all(shape) and dtype.kind in "biuf"
        if name.rpartition("/")[2] not in supporting
    ]


def _attributes(path: Path, format_name: str) -> Iterator[Mapping[str, Any]]:
    """Yield each array's attributes."""
    if format_name == "zarr":
        from fctn_cli.files.formats.zarr.nodes import nodes_of

        yield from (node.attributes for node in nodes_of(path).values())
    elif format_name == "hdf5":
        from fctn_cli.files.formats import hdf5

        with hdf5.open_file(path) as file:
            yield from map(hdf5._attributes, hdf5.datasets_in(file))
    else:
        from fctn_cli.files.formats.netcdf import variable

        with variable._open(path) as file:
            yield from map(vars, variables_in(file))
