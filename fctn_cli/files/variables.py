"""The variables that `--dataset a,b` or `--dataset all` means, in a NetCDF, HDF5 or Zarr file, or in its archive."""

from contextlib import ExitStack
from pathlib import Path

from fctn_cli.errors import InputError
from fctn_cli.files.access.failures import plain_errors
from fctn_cli.files.access.reading import Request, no_warnings
from fctn_cli.files.downloads import as_unpacked
from fctn_cli.files.registry import format_of_input
from fctn_cli.files.trees import CONTAINERS, read_tree
from fctn_cli.files.trees.tree import Tree


def several_variables(path: str | Path, text: str | None) -> list[str]:
    """Return the full names of the variables that a list, or `all`, asks for. A list keeps its order.

    `all` means each array of numbers with two axes longer than 1, maps of classes too, but no coordinates or bounds.
    The result is empty if `text` asks for one dataset: it is one name, a dataset really has that name, or the input
    is of another format. `open_cube` then takes `text` as it is.
    """
    path = Path(path).expanduser().absolute()
    if text is None or (text != "all" and "," not in text) or not path.exists():
        return []
    with as_unpacked(path) as path, plain_errors(path), no_warnings(), ExitStack() as resources:
        if (entry := format_of_input(path)).name not in (*CONTAINERS, "archive"):
            return []
        datasets = entry.list_datasets(path)
        if any(f"/{each.name}".endswith(f"/{text.strip('/')}") for each in datasets):
            return []
        if text == "all":
            names = open_tree(path, resources).cubes()
        else:
            wanted = filter(None, map(str.strip, text.split(",")))
            names = [Request(path, resources, name).choose(datasets) for name in wanted]
    if not names:
        raise InputError(f"--dataset {text} finds no array of numbers with rows and columns in {path.name}.")
    return list(dict.fromkeys(names))


def open_tree(path: str | Path, resources: ExitStack) -> Tree:
    """Describe a file of several variables. Their values can be read until `resources` is closed."""
    path = resources.enter_context(as_unpacked(Path(path).expanduser().absolute()))
    if (format_name := format_of_input(path).name) in CONTAINERS:
        return read_tree(path, format_name, resources)
    from fctn_cli.files.archive.opened import Archive
    from fctn_cli.files.archive.whole import tree_of

    return tree_of(Archive.open(path), cache_bytes=0)
