"""Damaged archives whose checksums are right, so that the damage reaches the decoder."""

import hashlib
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


def change_stream(rng, stream, others):
    """Change a stream, or what it holds deflated, in which case zlib's own checksum is made right too."""
    draw = rng.random()
    if draw < 0.15:
        return rng.choice(others)
    if draw < 0.2:
        return zlib.compress(bytes(1 << 22))
    try:
        end = 17 + struct.unpack_from("<I", stream, 5)[0]
        model = zlib.compress(change_bytes(rng, zlib.decompress(stream[17:end])))
    except (struct.error, zlib.error):
        return change_bytes(rng, stream)
    if draw < 0.5:
        return stream[:5] + struct.pack("<I", len(model)) + stream[9:17] + model + stream[end:]
    return change_bytes(rng, stream)


def make(rng, folder):
    """Write a damaged archive. Return a command that reads it, and what was changed."""
    with h5py.File(rng.choice(SAMPLES)) as file:
        attributes, payload = dict(file.attrs), file["payload"][()].tobytes()
        manifest, header = json.loads(file["manifest"][0]), json.loads(file["header"][0])
    block = rng.choice(manifest["blocks"])
    kind = rng.choice(["manifest", "manifest", "header", "new key", "shape", "stream", "stream", "stream"])
    if kind == "stream":
        ends = np.cumsum([0, *(length for each in manifest["blocks"] for length in each["bytes"])])
        streams = [payload[start:stop] for start, stop in itertools.pairwise(ends)]
        changes = index = rng.choices(range(len(block["bytes"])), [1 + 9 * bool(n) for n in block["bytes"]])[0]
        place = index + len(block["bytes"]) * manifest["blocks"].index(block)
        streams[place] = change_stream(rng, streams[place], streams)
        block["bytes"][index], payload = len(streams[place]), b"".join(streams)
    elif kind == "shape":  # the same lie everywhere, so that no two parts disagree
        changes = axis, length = rng.randrange(3), rng.choice([1, 5, 46, 300, 2**31, 2**47])
        for each in manifest, header, *manifest["blocks"]:
            each["shape"][axis] = length
    elif kind == "new key":
        changes = {rng.choice(HEADER_KEYS.split()): rng.choice(ODDITIES)}
        header |= changes
    else:
        changes = [change_json(rng, manifest if kind == "manifest" else header) for _ in range(rng.choice([1, 1, 2]))]

    texts = [json.dumps(each).encode() for each in (manifest, header)]
    with h5py.File(folder / "a.h5", "w") as file:
        file.attrs.update(attributes, sha256=np.bytes_(hashlib.sha256(b"\0".join([*texts, payload])).hexdigest()))
        file["manifest"], file["header"] = (np.array([text]) for text in texts)
        file["payload"] = np.frombuffer(payload, np.uint8)
    commands = ["info a.h5", "expand a.h5", "expand a.h5 -o b.npy", "expand a.h5 -o b.hdr --region 0:1,1:5"]
    return rng.choice(commands), (kind, changes)
