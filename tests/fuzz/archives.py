"""Damaged archives whose checksums are right, so that the damage reaches the decoder."""

import hashlib
import io
import itertools
import json
import math
import struct
import zlib
from pathlib import Path

import h5py
import numpy as np

SAMPLES = sorted(Path(__file__).parents[1].glob("compression/version*.h5"))
NUMBERS = [0, 1, 2, 3, 7, -1, 255, 4096, 10**6, 2**31, 2**47, 2**63, 10**400, 0.5, 1e-320, 1e308, -1e308]
ODDITIES = [
    *NUMBERS,
    math.nan,
    math.inf,
    None,
    True,
    "",
    "3",
    "float64",
    "int8",
    "O",
    "row",
    "envi",
    [],
    [0],
    [[1]],
    {},
]
HEADER_KEYS = "format dataset units metadata scale offset fill sentinels valid_range coordinates coordinate_units"


def places(node):
    """Every (container, key) in a JSON value."""
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, key
        yield from places(node[key])


def change_json(rng, root):
    container, key = rng.choice(list(places(root)))
    old, draw = container[key], rng.random()
    if draw < 0.1:
        del container[key]
        return key, "deleted"
    if draw < 0.2 and isinstance(old, list):
        container[key] = json.loads(json.dumps(old + old[-1:]))
    elif draw < 0.5 and type(old) is int:
        container[key] = old + rng.choice([-2, -1, 1, 2, old])
    else:
        container[key] = json.loads(json.dumps(rng.choice(ODDITIES)))
    return key, container[key]


def change_bytes(rng, data):
    data = bytearray(data or b"\0")
    at = rng.randrange(min(len(data), rng.choice([17, 80, len(data)])))  # often among the counts that begin a stream
    draw = rng.random()
    if draw < 0.7:
        data[at] = rng.choice([0, 1, 255, data[at] ^ 1 << rng.randrange(8)])
    else:
        data[at:] = rng.randbytes(rng.choice([0, 3, len(data)]))
    return bytes(data)


def change_stream(rng, stream, others, is_tiled):
    """Change a stream, or what it holds deflated, in which case zlib's own checksum is made right too."""
    draw = rng.random()
    if draw < 0.15:
        return rng.choice(others)
    if draw < 0.2:
        return zlib.compress(bytes(1 << 22))
    try:
        if is_tiled:  # the model's length is at byte 4, and it begins at 8
            end = 8 + struct.unpack_from("<I", stream, 4)[0]
            model = zlib.compress(change_bytes(rng, zlib.decompress(stream[8:end])))
            changed = stream[:4] + struct.pack("<I", len(model)) + model + stream[end:]
        else:
            end = 17 + struct.unpack_from("<I", stream, 5)[0]
            model = zlib.compress(change_bytes(rng, zlib.decompress(stream[17:end])))
            changed = stream[:5] + struct.pack("<I", len(model)) + stream[9:17] + model + stream[end:]
    except (struct.error, zlib.error):
        return change_bytes(rng, stream)
    return changed if draw < 0.6 else change_bytes(rng, stream)


def make(rng, folder):
    """Write a damaged archive. Return a command that reads it, and what was changed."""
    with h5py.File(rng.choice([*SAMPLES, SAMPLES[-1]])) as file:
        attributes, payload = dict(file.attrs), file["payload"][()].tobytes()
        manifest, header = json.loads(file["manifest"][0]), json.loads(file["header"][0])
    is_tiled = attributes["version"] > 2
    cubes, headers = (manifest["cubes"], header["cubes"]) if is_tiled else ([manifest], [header])
    boxes = [block for cube in cubes for block in cube["blocks"]]
    boxes += [part for array in manifest.get("arrays", []) for part in array["parts"]]
    kind = rng.choice(["manifest", "manifest", "header", "header", "new key", "shape", "stream", "stream", "stream"])
    if kind == "stream":
        rest = io.BytesIO(payload)
        streams = [[rest.read(length) for length in box["bytes"]] for box in boxes]
        box, own = rng.choice(list(zip(boxes, streams, strict=True)))
        changes = index = rng.choices(range(len(own)), [1 + 9 * bool(stream) for stream in own])[0]
        own[index] = change_stream(rng, own[index], list(itertools.chain(*streams)), is_tiled)
        box |= {"bytes": list(map(len, own)), "crc32": zlib.crc32(b"".join(own))}
        payload = b"".join(itertools.chain(*streams))
    elif kind == "shape":  # the same lie everywhere, so that no two parts disagree
        changes = axis, length = rng.randrange(3), rng.choice([1, 5, 46, 300, 2**31, 2**47])
        for each in cubes[0], headers[0], *cubes[0]["blocks"]:
            each["shape"][axis] = length
    elif kind == "new key":
        changes = {rng.choice(HEADER_KEYS.split()): rng.choice(ODDITIES)}
        headers[0] |= changes
    else:
        changes = [change_json(rng, manifest if kind == "manifest" else header) for _ in range(rng.choice([1, 1, 2]))]

    texts = [json.dumps(each).encode() for each in (manifest, header)]
    with h5py.File(folder / "a.h5", "w") as file:
        summed = b"\0".join([*texts, b"" if is_tiled else payload])
        file.attrs.update(attributes, sha256=np.bytes_(hashlib.sha256(summed).hexdigest()))
        file["manifest"], file["header"] = (np.array([text]) for text in texts)
        file["payload"] = np.frombuffer(payload, np.uint8)
    commands = ["info a.h5", "expand a.h5", "expand a.h5 -o b.npy", "expand a.h5 -o b.hdr --region 0:1,1:5"]
    if is_tiled:  # the sample is a whole file
        commands = [f"{command} --dataset {rng.choice(['rain', 'scene', 'land'])}" for command in commands]
        commands += ["info a.h5", "expand a.h5", "expand a.h5 -o b.h5", "expand a.h5 -o b.zarr"]
    return rng.choice(commands), (kind, changes)
