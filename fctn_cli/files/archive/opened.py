"""An open archive: each of its cubes as a Grid with a header."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from fctn_cli.arrays import Array, Grid, Region, whole
from fctn_cli.compression.archive import Contents, damaged, read_archive
from fctn_cli.compression.decoder import decode, decoding_bytes, refusing_damage
from fctn_cli.compression.encoded import Encoded
from fctn_cli.errors import InputError
from fctn_cli.files.access.attributes import to_plain
from fctn_cli.files.access.reading import Dataset, size_text
from fctn_cli.files.access.regions import inverse, permuted
from fctn_cli.files.access.writing import Target, with_nodata
from fctn_cli.files.archive.soundness import DESCRIPTION_ERRORS, check_header
from fctn_cli.files.header import Header
from fctn_cli.parallel import blas_hold
from fctn_cli.resources import available_memory


@dataclass(frozen=True)
class PackedCube:
    """A compressed cube, and the header of the array that it came from."""

    encoded: Encoded
    header: Header
    name: str = "The archive"

    def values(self, cache_bytes: int) -> Grid:
        """Return the values as the original's type holds them. A piece is decoded when it is first asked for."""
        return decode(self.encoded, cache_bytes=cache_bytes, name=self.name, finish=rounding_of(self.header))

    def stored(self, cache_bytes: int) -> "StoredValues":
        header = with_nodata(self.header, Target(Path(self.name), self.header.format, self.encoded.has_missing))
        return StoredValues(header, self.values(cache_bytes))


@dataclass(frozen=True)
class StoredValues:
    """A cube as a file would hold it: packed, in the file's axis order, with a fill value if it needs one."""

    header: Header
    values: Grid

    def __getitem__(self, region: Region, /) -> Array:
        with blas_hold:  # or the last bits would depend on its threads
            values = self.values[permuted(region, self.header.order)]
        return self.header.encode(values.transpose(inverse(self.header.order)))


@dataclass(frozen=True)
class Archive:
    path: Path
    contents: Contents
    cubes: list[PackedCube]

    @classmethod
    def open(cls, path: Path) -> "Archive":
        contents = read_archive(path)

        @cache
        def inline(number: int) -> Any:
            with refusing_damage(str(path)):
                return to_plain(contents.arrays[number][whole(contents.arrays[number].shape)])

        def with_arrays(node: dict[str, Any]) -> Any:
            return inline(node["array"]) if node.keys() == {"dtype", "shape", "array"} else node

        try:
            texts = [
                json.dumps(json.loads(json.dumps(each), object_hook=with_arrays)) for each in contents.header["cubes"]
            ]
            cubes = [
                PackedCube(encoded, Header.from_json(text), str(path))
                for encoded, text in zip(contents.cubes, texts, strict=True)
            ]
        except InputError:
            raise
        except DESCRIPTION_ERRORS as error:
            raise damaged(path) from error
        for cube in cubes:
            if (cube.header.canonical_shape, cube.header.value_dtype.name) != (cube.encoded.shape, cube.encoded.dtype):
                raise InputError(f"{path} is damaged: its header and its blocks disagree. Copy or compress it again.")
            if (needed := decoding_bytes(cube.encoded)) > (memory := available_memory()):
                raise InputError(
                    f"A block of {path} needs {size_text(needed)} of memory to expand, and there is "
                    f"{size_text(memory)}. Raise the job's limit, or use a larger machine."
                )
        if len(cubes) != 1 and "file" not in contents.header:
            raise damaged(path)
        return cls(path, contents, cubes)

    @contextmanager
    def blaming_damage(self) -> Iterator[None]:
        """If the work fails, and the headers are not sound, say that. An odd header that works is not refused."""
        try:
            yield
        except InputError:
            raise
        except Exception:
            try:
                for cube in self.cubes:
                    check_header(cube.header)
            except DESCRIPTION_ERRORS as error:
                raise damaged(self.path) from error
            raise

    @property
    def is_whole_file(self) -> bool:
        return "file" in self.contents.header

    @property
    def datasets(self) -> list[Dataset]:
        return [Dataset(cube.header.dataset or "data", cube.header.shape, cube.header.dtype) for cube in self.cubes]


def rounding_of(header: Header) -> Callable[[Array], Array]:
    """Return `header.as_stored`, or a quicker equal of it for values within the range of the data."""
    if header.packed or header.nodata or header.valid_range != (None, None):
        return header.as_stored
    if header.dtype.kind == "f":
        return np.asarray if header.dtype == header.value_dtype else header.as_stored
    return header.as_stored if header.dtype.itemsize > 4 else _to_integers


def _to_integers(values: Array) -> Array:
    rounded = np.rint(values)
    rounded += 0  # no integer is −0
    return rounded
