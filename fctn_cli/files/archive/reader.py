"""An archive as the input of any command. It reads as the file that it was made from does."""

import math
from dataclasses import replace
from pathlib import Path

from fctn_cli.compression.decoder import CACHE_BYTES, decoding_bytes
from fctn_cli.files.access import attributes as attrs
from fctn_cli.files.access.conventions import checked
from fctn_cli.files.access.reading import Dataset, Request, Stored
from fctn_cli.files.archive.opened import Archive, PackedCube
from fctn_cli.files.archive.whole import tree_of
from fctn_cli.files.axes import roles_of_labels
from fctn_cli.files.header import Header
from fctn_cli.files.trees.tree import decoded

CACHE_SHARE = 8  # Decoded values may take one part in this many of the memory limit.


def list_datasets(path: Path) -> list[Dataset]:
    return datasets_of(Archive.open(path))


def datasets_of(archive: Archive) -> list[Dataset]:
    """Return the compressed cubes, then the variables that were kept exactly."""
    cubes = archive.datasets
    variables = tree_of(archive, 0).visible() if archive.is_whole_file else {}
    names = {each.name for each in cubes}
    return cubes + [Dataset(name, each.shape, each.dtype) for name, each in variables.items() if name not in names]


def chosen(archive: Archive, request: Request) -> PackedCube | str:
    """Return the cube that is asked for, or the name of a variable that was kept exactly."""
    if not archive.is_whole_file and request.dataset is None:
        return archive.cubes[0]
    names = [each.name for each in archive.datasets]
    candidates = {*names, *tree_of(archive, 0).cubes()} if request.dataset is None else None
    name = request.choose([each for each in datasets_of(archive) if candidates is None or each.name in candidates])
    return archive.cubes[names.index(name)] if name in names else name


def read(request: Request) -> Stored:
    archive = Archive.open(request.path)
    if isinstance(cube := chosen(archive, request), str):
        return _read_exact(archive, cube, request)
    needed = math.prod(cube.encoded.shape) * cube.header.value_dtype.itemsize
    cache_bytes = min(needed, CACHE_BYTES, (request.max_bytes or CACHE_SHARE * CACHE_BYTES) // CACHE_SHARE)
    stored, resident = cube.stored(cache_bytes), cache_bytes + decoding_bytes(cube.encoded)
    header = replace(stored.header, format="array") if stored.header.format == "frames" else stored.header  # one file
    return Stored(header, stored, [request.path], resident, layout=header.order, is_archived=True)


def _read_exact(archive: Archive, name: str, request: Request) -> Stored:
    """Such a variable, a map of classes as a rule, takes its coordinates from a cube that has the same dimensions."""
    tree = tree_of(archive, 0)
    variable = tree.variables[name]
    request.check_array(variable.shape, variable.dtype)
    attributes, roles = decoded(variable.attributes), roles_of_labels([each or "" for each in variable.dimensions])
    header = Header("array", variable.shape, roles, variable.dtype)
    for cube in archive.cubes:
        other = tree.variables.get(cube.header.dataset or "")
        if other and (other.dimensions, other.shape) == (variable.dimensions, variable.shape):
            header = replace(cube.header.as_float(), dtype=variable.dtype)
    classes = "an enumerated type" if "enum" in variable.storage else None
    header = replace(header, dataset=name).with_metadata(attributes=attrs.all_to_plain(attributes), classes=classes)
    return checked(Stored(attrs.with_cf(header, attributes), variable.data, [request.path], is_archived=True), request)
