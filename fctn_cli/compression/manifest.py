"""The manifest: the JSON that says which streams an archive holds, and how to decode them."""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import asdict, fields
from typing import Any

import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from fctn_cli.compression.encoded import Block, Corrections, Encoded, Lattice, Promise, Scaling, Streams
from fctn_cli.compression.exact import TEXT, ExactArray, Part

Entry = dict[str, Any]


def manifest_of(cubes: Sequence[Encoded], arrays: Sequence[ExactArray]) -> Entry:
    return {"cubes": list(map(_cube_entry, cubes)), "arrays": list(map(_array_entry, arrays))}


def from_manifest(
    manifest: Entry, version: int, streams: Callable[[Entry], Streams]
) -> tuple[list[Encoded], list[ExactArray]]:
    """Return the cubes and the arrays. `streams` is asked for those of each block and part, in the payload's order."""
    if version < 3:
        return [_cube(manifest, version, streams)], []
    cubes = [_cube(entry, version, streams) for entry in manifest["cubes"]]
    return cubes, [_array(entry, streams) for entry in manifest["arrays"]]


def dtype_entry(dtype: np.dtype[Any]) -> Any:
    """Return a type as an NPY file spells it, less the metadata that h5py adds."""
    return "text" if dtype == TEXT else dtype_to_descr(np.lib.format.drop_metadata(dtype))


def dtype_from(entry: Any) -> np.dtype[Any]:
    dtype: np.dtype[Any] = TEXT if entry == "text" else descr_to_dtype(entry)
    if (dtype.hasobject and entry != "text") or dtype.shape or not dtype.itemsize:
        raise ValueError("The type is not one of a fixed size.")
    return dtype


def crc_of(streams: Sequence[bytes]) -> int:
    crc = 0
    for stream in streams:
        crc = zlib.crc32(stream, crc)
    return crc


def _place(box: Block | Part) -> Entry:
    return {"start": box.start, "shape": box.shape, "bytes": box.streams.lengths, "crc32": crc_of(box.streams.read())}


def _cube_entry(encoded: Encoded) -> Entry:
    return {
        "shape": encoded.shape,
        "dtype": encoded.dtype,
        "relative_error": encoded.relative_error,
        "psnr": encoded.psnr if math.isfinite(encoded.psnr) else None,
        "max_error": encoded.max_error,
        "promise": encoded.promise.given,
        "notes": encoded.notes,
        "blocks": list(map(_block_entry, encoded.blocks)),
    }


def _block_entry(block: Block) -> Entry:
    entry = _place(block) | {"segments": block.segments, "ranks": block.ranks, "levels": asdict(block.scaling)}
    if block.corrections:
        entry["corrections"] = {key: value for key, value in asdict(block.corrections).items() if key != "differenced"}
    return entry


def _array_entry(array: ExactArray) -> Entry:
    parts = [_place(part) | {"coding": part.coding} for part in array.parts]
    return {"shape": array.shape, "dtype": dtype_entry(array.dtype), "parts": parts}


def _cube(entry: Entry, version: int, streams: Callable[[Entry], Streams]) -> Encoded:
    promise = entry.get("promise", {})
    return Encoded(
        tuple(entry["shape"]),
        entry["dtype"],
        tuple(_block(block, version, streams(block)) for block in entry["blocks"]),
        entry["relative_error"],
        math.inf if entry["psnr"] is None else entry["psnr"],
        tuple(entry["notes"]),
        entry.get("max_error"),
        Promise(*(promise.get(item.name) for item in fields(Promise))),
        version=version,
    )


def _block(entry: Entry, version: int, streams: Streams) -> Block:
    corrections = None
    if "corrections" in entry:
        given = entry["corrections"]
        step, lattice = float(given["step"]), None if given["lattice"] is None else Lattice(**given["lattice"])
        if version < 3:
            corrections = Corrections(step, lattice, differenced=tuple(given["differenced"]))
        else:
            corrections = Corrections(step, lattice, float(given["bias"]), tuple(given["pins"]))
    start, shape, segments, ranks = (tuple(entry[key]) for key in ("start", "shape", "segments", "ranks"))
    scaling = Scaling(**{name: float(value) for name, value in entry["levels"].items()})
    return Block(start, shape, segments, ranks, scaling, streams, corrections)


def _array(entry: Entry, streams: Callable[[Entry], Streams]) -> ExactArray:
    parts = (Part(tuple(part["start"]), tuple(part["shape"]), part["coding"], streams(part)) for part in entry["parts"])
    return ExactArray(tuple(entry["shape"]), dtype_from(entry["dtype"]), tuple(parts))
