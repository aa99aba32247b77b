"""What the three formats have in common. Names are paths from the root, whose own is empty."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np

from fctn_cli.arrays import Region
from fctn_cli.compression.exact import TEXT
from fctn_cli.files.access import attributes as attrs
from fctn_cli.files.access.regions import Sliceable, blocks
from fctn_cli.files.formats.netcdf.coordinates import referenced_by
from fctn_cli.files.labels import cf
from fctn_cli.files.metadata import Attributes, Details

CONTAINERS = ("netcdf", "hdf5", "zarr")  # each has a module here, with `read` and `write`
NESTED = "json"  # in place of an attribute's type: its value is any JSON, as Zarr allows
PLACES = ("lat", "lon", "latitude", "longitude")  # coordinates, even where no variable names them
DIMENSION_ONLY = "not a netCDF variable"  # in the name of a scale by which NetCDF 4 stores a dimension


@dataclass
class Group:
    attributes: Attributes = field(default_factory=dict)
    dimensions: dict[str, int] = field(default_factory=dict)  # those that NetCDF declares here
    unlimited: list[str] = field(default_factory=list)


@dataclass
class Variable:
    """An array with its values as they are stored. docs/archive.md lists the keys of `storage`."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]  # TEXT for strings of any length
    data: Sliceable
    dimensions: list[str | None]
    attributes: Attributes
    storage: Details = field(default_factory=dict)
    order: tuple[int, ...] | None = None  # in which its axes are read fastest, unless in their own
    edges: list[list[int]] | None = None  # along each axis, where its compressed blocks begin and end

    @property
    def is_cube(self) -> bool:
        return self.dtype.kind in "biuf" and sum(n > 1 for n in self.shape) >= 2 and all(self.shape)

    def regions(self) -> Iterator[Region]:
        if not self.shape:
            yield ()
        elif all(self.shape):
            yield from blocks(self.shape, self.order or range(len(self.shape)), self.storage.get("chunks"))


@dataclass
class Tree:
    format: str
    groups: dict[str, Group]  # each comes after its parent
    variables: dict[str, Variable]
    storage: Details = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)  # what the file has and the tree cannot hold

    @property
    def nbytes(self) -> int:
        return sum(math.prod(each.shape) * each.dtype.itemsize for each in self.variables.values())

    def cubes(self) -> list[str]:
        """Return the arrays of numbers with two long axes that are no coordinates or bounds."""
        supporting = set().union(*map(self.describing, self.variables))
        listed = {word for group in self.groups.values() for word in str(group.attributes.get("coordinates")).split()}
        return [
            name
            for name, each in self.variables.items()
            if each.is_cube and name not in supporting and base(name) not in listed
            if base(name).lower() not in PLACES and cf.role(decoded(each.attributes)) not in ("row", "column")
        ]

    def describing(self, name: str) -> set[str]:
        """Return the coordinates, bounds and grid mappings that a variable names, or has as its dimensions."""
        variable = self.variables[name]
        texts = {key: attrs.text_of(value) for key, value in decoded(variable.attributes).items()}
        named = {base(other) for other in referenced_by(SimpleNamespace(**texts))}
        scales = {scale for attached in variable.storage.get("scales", ()) for scale in attached}
        return {
            other
            for other, each in self.variables.items()
            if other != name and (other in scales or base(other) in named or _is_axis(other, each, variable))
        }

    def visible(self) -> dict[str, Variable]:
        """Return the variables, less the scales that only stand for a dimension."""
        named = self.variables.items()
        return {name: each for name, each in named if DIMENSION_ONLY not in each.storage.get("scale_name", "")}

    def dimensions_of(self, name: str) -> list[str]:
        """Return a name for each axis. One that has none is named by its length, as HDF5's readers do."""
        variable = self.variables[name]
        names: list[str] = []
        for given, length in zip(variable.dimensions, variable.shape, strict=True):
            clashes = (
                other == given and size != length
                for each in self.variables
                if parent(each) == parent(name)
                for other, size in zip(self.variables[each].dimensions, self.variables[each].shape, strict=True)
            )
            chosen = f"{given or 'dim'}_{length}" if not given or any(clashes) else given
            names.append(f"{chosen}_{len(names)}" if chosen in names and not given else chosen)
        return names


def parent(name: str) -> str:
    return name.rpartition("/")[0]


def base(name: str) -> str:
    return name.rpartition("/")[2]


def plain(attributes: Mapping[str, Any], owner: str, left_out: list[str]) -> Attributes:
    """Return attributes as JSON, and note in `left_out` those that it cannot hold."""
    kept = attrs.all_to_plain(attributes)
    left_out += [f"the attribute {name} of {owner or 'the file'}" for name in attributes if name not in kept]
    return kept


def nested(attributes: Attributes) -> Attributes:
    return {name: each for name, each in attributes.items() if not isinstance(each, str) and each["dtype"] == NESTED}


def decoded(attributes: Attributes) -> dict[str, Any]:
    return {
        name: each["value"] if name in nested({name: each}) else attrs.from_plain(each)
        for name, each in attributes.items()
    }


def flattened(attributes: Attributes) -> dict[str, Any]:
    """Return the values for a format that has no nested ones. Those become their JSON text."""
    return decoded(attributes) | {name: json.dumps(each["value"]) for name, each in nested(attributes).items()}


def as_text(values: Any) -> Any:
    """Return strings or bytes as an array of Python strings."""
    values = np.asarray(values, object)
    return np.array([attrs.text_of(word) for word in values.flat], TEXT).reshape(values.shape)


def _is_axis(name: str, candidate: Variable, variable: Variable) -> bool:
    return len(candidate.shape) == 1 and base(name) in variable.dimensions
