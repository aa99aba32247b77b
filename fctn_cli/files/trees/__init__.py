"""A whole NetCDF, HDF5 or Zarr file as a tree of groups and variables, read from and written to any of the three."""

from contextlib import ExitStack
from importlib import import_module
from pathlib import Path

from fctn_cli.errors import InputError
from fctn_cli.files.access.failures import plain_errors
from fctn_cli.files.access.reading import no_warnings
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.registry import format_named, suffix_of
from fctn_cli.files.trees.tree import CONTAINERS, Tree


def read_tree(path: Path, format_name: str, resources: ExitStack) -> Tree:
    """Describe a file of one of the CONTAINERS. Its values can be read until `resources` is closed."""
    with plain_errors(path), no_warnings():
        tree: Tree = import_module(f"{__name__}.{format_name}").read(path, resources)
    return tree


def container_for(path: Path) -> str | None:
    """Return the one of CONTAINERS that an output's name asks for, once it is clear that its library is there."""
    entry = next((each for each in map(format_named, CONTAINERS) if suffix_of(path) in each.suffixes), None)
    return entry.name if entry and entry.is_container else None


def tree_outputs(path: Path, tree: Tree) -> list[Path]:
    """Return the files by which a tree at `path` is known."""
    if container_for(path) != "zarr":
        return [path]
    files: list[Path] = import_module(f"{__name__}.zarr").outputs(path, tree)
    return files


def write_tree(path: Path, tree: Tree) -> list[str]:
    """Write `tree`, whole or not at all. Return what the format could not hold."""
    if (format_name := container_for(path)) is None:
        raise InputError(f"{path.name} cannot hold a whole file. Write to .nc, .h5 or .zarr instead.")
    with no_warnings(), atomic_path(path.absolute()) as temporary:
        left_out: list[str] = import_module(f"{__name__}.{format_name}").write(temporary, tree)
    return left_out
