"""The archive: compressed cubes in a versioned HDF5 file with checksums. docs/archive.md specifies it."""

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fctn_cli.compression.encoded import VERSION, Encoded, Streams
from fctn_cli.compression.exact import ExactArray
from fctn_cli.compression.manifest import Entry, crc_of, from_manifest, manifest_of
from fctn_cli.compression.validity import is_valid, is_valid_array
from fctn_cli.errors import InputError

FORMAT = b"fctn-archive"
# xarray gives any file that begins with HDF5's signature to its NetCDF reader, before it asks other backends.
USER_BLOCK = 512
NOTICE = FORMAT + b"\nThis HDF5 file holds compressed data. Read it with fctn expand, or with xarray's engine fctn.\n"
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
HDF5_VERSIONS = ("v110", "v110")  # The oldest layout in which HDF5 checksums all of its own structures.
OPENING_BYTES = 1024  # The format's name lies within these, so a damaged archive can still be told by them.
SHORTEST_DEFLATED = 1024  # Below this length, deflating a text saves less than it adds.
HDF5_ERRORS = (OSError, KeyError, ValueError, TypeError, RuntimeError)  # h5py raises each of these on damaged files.
MANIFEST_ERRORS = (IndexError, AttributeError, OverflowError)  # Beside those, what JSON of the wrong form raises.


@dataclass(frozen=True)
class Contents:
    """What an archive holds. `header` is the JSON that describes the original file, laid out as in version 3."""

    cubes: Sequence[Encoded]
    header: Any
    arrays: Sequence[ExactArray] = ()


def write_archive(path: str | Path, contents: Contents) -> None:
    manifest, header = (
        json.dumps(each, separators=(",", ":"), allow_nan=False).encode()
        for each in (manifest_of(contents.cubes, contents.arrays), contents.header)
    )
    boxes = [
        *(block.streams for cube in contents.cubes for block in cube.blocks),
        *(part.streams for array in contents.arrays for part in array.parts),
    ]
    # Python's own file reports a full disk as a plain OSError, where HDF5's driver can crash on closing.
    with open(path, "w+b") as raw:
        with h5py.File(raw, "w", libver=HDF5_VERSIONS, meta_block_size=0, userblock_size=USER_BLOCK) as file:
            file.attrs["format"] = np.bytes_(FORMAT)
            file.attrs["version"] = np.int32(VERSION)
            file.attrs["sha256"] = np.bytes_(_checksum(manifest, header, b""))
            for name, text in (("manifest", manifest), ("header", header)):
                compression = "gzip" if len(text) >= SHORTEST_DEFLATED else None
                file.create_dataset(name, data=np.array([text]), compression=compression)
            payload, position = file.create_dataset("payload", (sum(sum(box.lengths) for box in boxes),), np.uint8), 0
            for data in filter(None, (b"".join(box.read()) for box in boxes)):
                payload[position : position + len(data)] = np.frombuffer(data, np.uint8)
                position += len(data)
        raw.seek(0)
        raw.write(NOTICE)


def read_archive(path: str | Path) -> Contents:
    """Return what `write_archive` was given. From version 3 on, a block is read and checked when it is first needed."""
    try:
        opening = _opening(path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    foreign = InputError(f"{path} is not an fctn archive. Make one with fctn compress.")
    try:
        with h5py.File(path, "r", locking=False) as file:
            if not _is_marked(file):
                raise foreign
            version = int(file.attrs["version"])
            if version > VERSION:
                raise InputError(
                    f"{path} is an archive of version {version}, and this fctn reads up to {VERSION}. Upgrade fctn."
                )
            manifest, header = bytes(file["manifest"][0]), bytes(file["header"][0])
            payload = _Payload(file["payload"], path, is_lazy=version > 2)
            if _text(file.attrs["sha256"]) != _checksum(manifest, header, payload.held if version < 3 else b""):
                raise damaged(path)
            cubes, arrays = from_manifest(json.loads(manifest), version, payload.take)
            if not (payload.is_used_up and all(map(is_valid, cubes)) and all(map(is_valid_array, arrays))):
                raise damaged(path)
            return Contents(cubes, json.loads(header) if version > 2 else {"cubes": [json.loads(header)]}, arrays)
    except InputError:
        raise
    except (*HDF5_ERRORS, *MANIFEST_ERRORS, RecursionError) as error:
        raise (damaged(path) if opening.startswith(HDF5_SIGNATURE) or FORMAT in opening else foreign) from error


def is_archive(path: str | Path) -> bool:
    """Tell whether `path` claims to be an archive, of any version, even if it is damaged."""
    try:
        opening = _opening(path)
    except OSError:
        return False
    if not opening.startswith(HDF5_SIGNATURE):
        return opening.startswith(FORMAT + b"\n")
    try:
        with h5py.File(path, "r", locking=False) as file:
            return _is_marked(file)
    except HDF5_ERRORS:
        return FORMAT in opening


def damaged(path: str | Path) -> InputError:
    return InputError(f"{path} is damaged: it was cut short or altered. Copy or compress it again.")


@dataclass(frozen=True)
class _Filed:
    """Streams that lie in a file, or in a copy of its payload."""

    path: str
    held: bytes
    offset: int
    lengths: tuple[int, ...]
    crc: int | None

    def read(self) -> tuple[bytes, ...]:
        size = sum(self.lengths)
        if self.held or not size:
            data = self.held[self.offset : self.offset + size]
        else:
            with open(self.path, "rb") as file:
                file.seek(self.offset)
                data = file.read(size)
        if len(data) != size or self.crc not in (None, crc_of([data])):
            raise damaged(self.path)
        return tuple(data[start:stop] for start, stop in pairwise(accumulate(self.lengths, initial=0)))


class _Payload:
    """Hands out the streams in their order."""

    def __init__(self, dataset: h5py.Dataset, path: str | Path, *, is_lazy: bool) -> None:
        if dataset.dtype != np.uint8 or dataset.ndim != 1:
            raise ValueError("The payload is not a list of bytes.")
        offset = dataset.id.get_offset() if is_lazy else None  # there is none if a tool has put it in chunks
        self.held = b"" if offset else dataset[()].tobytes()
        self._path, self._has_crcs = os.path.abspath(path), is_lazy
        self._position, self._end = offset or 0, (offset or 0) + dataset.size

    def take(self, entry: Entry) -> Streams:
        lengths = tuple(entry["bytes"])
        if not all(type(length) is int and length >= 0 for length in lengths):
            raise ValueError("A stream's length is no count.")
        start, self._position = self._position, self._position + sum(lengths)
        return _Filed(self._path, self.held, start, lengths, int(entry["crc32"]) if self._has_crcs else None)

    @property
    def is_used_up(self) -> bool:
        return bool(self._position == self._end)


def _opening(path: str | Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(OPENING_BYTES)


def _is_marked(file: h5py.File) -> bool:
    return "format" in file.attrs and _text(file.attrs["format"]) == FORMAT


def _text(attribute: object) -> bytes:
    return attribute if isinstance(attribute, bytes) else str(attribute).encode()


def _checksum(manifest: bytes, header: bytes, payload: bytes) -> bytes:
    digest = hashlib.sha256(manifest + b"\0" + header + b"\0")
    digest.update(payload)
    return digest.hexdigest().encode()
