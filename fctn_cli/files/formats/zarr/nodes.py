"""The groups and arrays of a Zarr store, found without listing any array's chunks."""

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore, StorePath

from fctn_cli.errors import InputError
from fctn_cli.files.access.folders import zarr_marker
from fctn_cli.files.access.reading import Dataset

DIMENSIONS = "_ARRAY_DIMENSIONS"  # the attribute in which xarray names the axes of a Zarr 2 array
# Zarr 3 requires these, and GDAL leaves them out where they are its defaults.
_LEFT_OUT: dict[str, Any] = {"fill_value": 0, "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}]}


@dataclass(frozen=True)
class Node:
    """A group or an array, as its own metadata describes it. Consolidated metadata may be stale, and is not read."""

    folder: Path
    name: str  # its path within the store, "" for the root
    record: dict[str, Any]
    attributes: dict[str, Any]

    @classmethod
    def at(cls, folder: Path, name: str = "") -> "Node | None":
        if (marker := zarr_marker(folder)) is None:
            return None
        record, apart = json.loads(marker.read_bytes()), folder / ".zattrs"
        separate = record["zarr_format"] == 2 and apart.is_file()
        return cls(folder, name, record, json.loads(apart.read_bytes()) if separate else record.get("attributes") or {})

    @property
    def version(self) -> int:
        return int(self.record["zarr_format"])

    @property
    def is_array(self) -> bool:
        return "shape" in self.record

    @property
    def dimensions(self) -> list[str]:
        """The names of the axes, if they all have one."""
        names = self.record.get("dimension_names") or self.attributes.get(DIMENSIONS) or []
        return names if len(names) == len(self.record["shape"]) and all(names) else []

    @property
    def dataset(self) -> Dataset:
        try:
            dtype = np.dtype(self.record["dtype" if self.version == 2 else "data_type"])
        except (TypeError, ValueError):
            dtype = np.dtype(object)
        if dtype.kind == "i" and str(self.attributes.get("_Unsigned")).lower() == "true":
            dtype = np.dtype(dtype.str.replace("i", "u"))
        return Dataset(self.name or self.folder.stem, tuple(self.record["shape"]), dtype)

    def open(self, mode: Any = "r") -> Any:
        codecs = json.dumps([self.record.get(key) for key in ("filters", "compressor", "codecs")])
        if "pickle" in codecs:
            raise InputError(
                f"{self.folder.name} holds pickled Python objects, which could run code and are never loaded. "
                "Save a plain array of numbers."
            )
        try:
            store = LocalStore(self.folder, read_only=mode == "r")
            stated = {key: value for key, value in self.record.items() if value is not None}
            if self.version == 3 and _LEFT_OUT.keys() - stated.keys():
                return zarr.Array.from_dict(StorePath(store), _LEFT_OUT | stated)
            return zarr.open_array(store, mode=mode, zarr_format=2 if self.version == 2 else 3)
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"The zarr library cannot open {self.folder.name} ({' '.join(str(error).split())[:200]}). "
                "Install the codec that it names, or save the array again with Blosc, Zstandard or gzip."
            ) from error

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all below it."""
        yield self
        for folder in () if self.is_array else sorted(self.folder.iterdir()):
            if not folder.name.startswith(".") and (child := Node.at(folder, self.child_name(folder.name))):
                yield from child.walk()

    def child_name(self, path: str) -> str:
        return f"{self.name}/{path}".strip("/")

    def newest(self) -> Path:
        """Return the file or folder in an array that changed last. It stands for all the chunks in a fingerprint."""
        return Path(max(_stamps(str(self.folder)))[1])


def _stamps(folder: str) -> Iterator[tuple[int, str]]:
    yield os.stat(folder).st_mtime_ns, folder  # it changes when a chunk is removed
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir():
                yield from _stamps(entry.path)
            else:
                yield entry.stat().st_mtime_ns, entry.path


def nodes_of(path: Path) -> dict[str, Node]:
    root = Node.at(path)
    return {node.name: node for node in root.walk()} if root else {}
