"""The archive: a compressed cube in a versioned HDF5 file with a checksum. docs/archive.md specifies it."""

import hashlib
import json
import math
from collections.abc import Iterable
from dataclasses import asdict, fields
from itertools import accumulate
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fctn_cli.compression.encoded import Block, Corrections, Encoded, Lattice, Promise, Scaling
from fctn_cli.compression.validity import is_valid
from fctn_cli.errors import InputError

FORMAT = b"fctn-archive"
VERSION = 2  # The newest that can be read. An archive is written in the lowest that holds it.
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
HDF5_VERSIONS = ("v110", "v110")  # The oldest layout in which HDF5 checksums all of its own structures.
OPENING_BYTES = 1024  # The root's attributes lie within these, so a damaged archive can still be told by them.
SHORTEST_DEFLATED = 1024  # Below this length, deflating a text saves less than it adds.
HDF5_ERRORS = (OSError, KeyError, ValueError, TypeError, RuntimeError)  # h5py raises each of these on damaged files.
MANIFEST_ERRORS = (IndexError, AttributeError, OverflowError)  # Beside those, what JSON of the wrong form raises.


def write_archive(path: str | Path, encoded: Encoded, header_json: str) -> None:
    """Write `encoded`, with the text that describes the original file."""
    manifest = json.dumps(_manifest(encoded), separators=(",", ":"), allow_nan=False).encode()
    header = header_json.encode()
    streams = [stream for block in encoded.blocks for stream in block.streams]
    # Python's own file reports a full disk as a plain OSError, where HDF5's driver can crash on closing.
    with open(path, "w+b") as raw, h5py.File(raw, "w", libver=HDF5_VERSIONS, meta_block_size=0) as file:
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["version"] = np.int32(encoded.version)
        file.attrs["sha256"] = np.bytes_(_checksum(manifest, header, streams))
        for name, text in (("manifest", manifest), ("header", header)):
            compression = "gzip" if len(text) >= SHORTEST_DEFLATED else None
            file.create_dataset(name, data=np.array([text]), compression=compression)
        payload = file.create_dataset("payload", (sum(map(len, streams)),), np.uint8)
        position = 0
        for stream in filter(None, streams):
            payload[position : position + len(stream)] = np.frombuffer(stream, np.uint8)
            position += len(stream)


def read_archive(path: str | Path) -> tuple[Encoded, str]:
    """Return what `write_archive` was given, once the checksum has been verified."""
    try:
        opening = _opening(path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    foreign = InputError(f"{path} is not an fctn archive. Make one with fctn compress.")
    damaged = InputError(f"{path} is damaged: it was cut short or altered. Copy or compress it again.")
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
            description = json.loads(manifest)
            streams = _read_streams(file["payload"], description)
            if _text(file.attrs["sha256"]) != _checksum(manifest, header, streams):
                raise damaged
            encoded = _encoded(description, streams)
            if version < encoded.version or not is_valid(encoded):
                raise damaged
            return encoded, header.decode()
    except InputError:
        raise
    except (*HDF5_ERRORS, *MANIFEST_ERRORS) as error:
        raise (damaged if opening.startswith(HDF5_SIGNATURE) or FORMAT in opening else foreign) from error


def is_archive(path: str | Path) -> bool:
    """Tell whether `path` claims to be an archive, of any version, even if it is damaged."""
    try:
        opening = _opening(path)
    except OSError:
        return False
    if not opening.startswith(HDF5_SIGNATURE):
        return False
    try:
        with h5py.File(path, "r", locking=False) as file:
            return _is_marked(file)
    except HDF5_ERRORS:
        return FORMAT in opening


def _opening(path: str | Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(OPENING_BYTES)


def _is_marked(file: h5py.File) -> bool:
    return "format" in file.attrs and _text(file.attrs["format"]) == FORMAT


def _text(attribute: object) -> bytes:
    return attribute if isinstance(attribute, bytes) else str(attribute).encode()


def _checksum(manifest: bytes, header: bytes, streams: Iterable[bytes]) -> bytes:
    digest = hashlib.sha256(manifest + b"\0" + header + b"\0")
    for stream in streams:
        digest.update(stream)
    return digest.hexdigest().encode()


def _manifest(encoded: Encoded) -> dict[str, Any]:
    return {
        "shape": encoded.shape,
        "dtype": encoded.dtype,
        "relative_error": encoded.relative_error,
        "psnr": encoded.psnr if math.isfinite(encoded.psnr) else None,
        "max_error": encoded.max_error,
        "promise": encoded.promise.given,
        "notes": encoded.notes,
        "blocks": [_entry(block) for block in encoded.blocks],
    }


def _entry(block: Block) -> dict[str, Any]:
    entry = {
        "start": block.start,
        "shape": block.shape,
        "segments": block.segments,
        "ranks": block.ranks,
        "levels": asdict(block.scaling),
        "bytes": [len(stream) for stream in block.streams],
    }
    if corrections := block.corrections:
        entry["corrections"] = {
            "step": corrections.step,
            "lattice": corrections.lattice and asdict(corrections.lattice),
            "differenced": corrections.differenced,
        }
    return entry


def _read_streams(payload: h5py.Dataset, manifest: dict[str, Any]) -> list[bytes]:
    lengths = [length for block in manifest["blocks"] for length in block["bytes"]]
    if payload.dtype != np.uint8 or payload.shape != (sum(lengths),) or min(lengths) < 0:
        raise ValueError("The payload's length differs from the manifest's.")
    return [payload[end - length : end].tobytes() for length, end in zip(lengths, accumulate(lengths), strict=True)]


def _encoded(manifest: dict[str, Any], streams: list[bytes]) -> Encoded:
    remaining, promise = iter(streams), manifest.get("promise", {})
    return Encoded(
        tuple(manifest["shape"]),
        manifest["dtype"],
        tuple(_block(entry, [next(remaining) for _ in entry["bytes"]]) for entry in manifest["blocks"]),
        manifest["relative_error"],
        math.inf if manifest["psnr"] is None else manifest["psnr"],
        tuple(manifest["notes"]),
        manifest.get("max_error"),
        Promise(*(promise.get(item.name) for item in fields(Promise))),
    )


def _block(entry: dict[str, Any], streams: list[bytes]) -> Block:
    corrections = None
    if "corrections" in entry:
        *streams, counts, exact_mask, exact_values = streams
        step, lattice, differenced = (entry["corrections"][key] for key in ("step", "lattice", "differenced"))
        lattice = None if lattice is None else Lattice(**lattice)
        corrections = Corrections(float(step), lattice, tuple(differenced), counts, exact_mask, exact_values)
    core, *factors, mask = streams
    start, shape, segments, ranks = (tuple(entry[key]) for key in ("start", "shape", "segments", "ranks"))
    scaling = Scaling(**{name: float(value) for name, value in entry["levels"].items()})
    return Block(start, shape, segments, ranks, scaling, core, tuple(factors), mask, corrections)
