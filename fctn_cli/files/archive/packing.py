"""Gathers what goes into an archive."""

import hashlib
import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from fctn_cli.arrays import Array, whole
from fctn_cli.compression.archive import Contents
from fctn_cli.compression.encoded import Encoded
from fctn_cli.compression.exact import TEXT, ExactArray
from fctn_cli.compression.manifest import dtype_entry
from fctn_cli.files.access.attributes import MAX_CARRIED, from_plain
from fctn_cli.files.header import Header
from fctn_cli.files.trees.tree import Tree, Variable, nested


class Packer:
    """Long arrays in a header, such as each pixel's latitude, are coded once however many cubes carry them."""

    def __init__(self) -> None:
        self._cubes: list[Encoded] = []
        self._headers: list[Any] = []
        self._arrays: list[ExactArray] = []
        self._known: dict[tuple[Any, ...], int] = {}

    def add(self, encoded: Encoded, header: Header) -> None:
        self._cubes.append(encoded)
        self._headers.append(json.loads(header.to_json(), object_hook=self._without_base64))

    def contents(self, tree: Tree | None = None) -> Contents:
        """Return the cubes, and with a `tree` the whole file: its other variables are kept exactly."""
        header: dict[str, Any] = {"cubes": self._headers}
        if tree is not None:
            header["file"] = {
                "format": tree.format,
                "storage": tree.storage,
                "groups": {name: asdict(group) for name, group in tree.groups.items()},
                "variables": {name: self._record(name, each) for name, each in tree.variables.items()},
            }
        return Contents(self._cubes, header, self._arrays)

    def _record(self, name: str, variable: Variable) -> dict[str, Any]:
        record = {"dimensions": variable.dimensions, "dtype": dtype_entry(variable.dtype), "storage": variable.storage}
        names = [header.get("dataset") for header in self._headers]
        if name in names:  # its header has the other attributes
            return record | {"attributes": nested(variable.attributes), "cube": names.index(name)}
        if math.prod(variable.shape) <= MAX_CARRIED and variable.dtype != TEXT:
            number = self._number(np.asarray(variable.data[whole(variable.shape)], variable.dtype))
        else:
            self._arrays.append(ExactArray.of(variable.data, variable.shape, variable.dtype))
            number = len(self._arrays) - 1
        return record | {"attributes": variable.attributes, "array": number}

    def _without_base64(self, node: dict[str, Any]) -> dict[str, Any]:
        if node.keys() != {"dtype", "shape", "base64"} or not isinstance(node["shape"], list):
            return node
        return {"dtype": node["dtype"], "shape": node["shape"], "array": self._number(from_plain(node))}

    def _number(self, values: Array) -> int:
        key = values.shape, values.dtype, hashlib.sha256(values.tobytes()).digest()
        if key not in self._known:
            self._known[key] = len(self._arrays)
            self._arrays.append(ExactArray.of(values, values.shape, values.dtype))
        return self._known[key]
