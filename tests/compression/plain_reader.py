"""A reader that follows docs/archive.md step by step, and shares no code with fctn."""

import bisect
import hashlib
import io
import itertools
import json
import lzma
import struct
import zlib

import h5py
import numpy as np

STARTS = [0, 1] + [(2 + c % 2) * 2 ** (c // 2 - 1) for c in range(2, 128)]


def read(path):
    with h5py.File(path) as file:
        assert file.attrs["format"] == b"fctn-archive"
        assert file.attrs["version"] in (1, 2)
        manifest, header, payload = file["manifest"][0], file["header"][0], file["payload"][()].tobytes()
        assert file.attrs["sha256"].decode() == hashlib.sha256(b"\0".join([manifest, header, payload])).hexdigest()
    manifest, payload = json.loads(manifest), io.BytesIO(payload)
    cube = np.empty(manifest["shape"], manifest["dtype"])
    for block in manifest["blocks"]:
        place = tuple(slice(start, start + n) for start, n in zip(block["start"], block["shape"], strict=True))
        cube[place] = read_block(block, [payload.read(length) for length in block["bytes"]], cube.dtype)
    return cube


def read_block(block, streams, dtype):
    levels, shape = block["levels"], block["shape"]
    axes = list(zip(shape, block["ranks"], block["segments"], streams[1 : len(shape) + 1], strict=True))
    split = [length for _, rank, count, _ in axes for length in (rank // max(1, count), max(1, count))]
    core = read_integers(streams[0], split).reshape(block["ranks"])
    values = core + np.sign(core) * levels["bias"]
    for length, rank, count, stream in axes:
        factor = cosine_basis(length, count, rank) if count else learned_factor(read_integers(stream, (length, rank)))
        values = np.tensordot(values, factor, (0, 1))
    values = np.clip(values * levels["step"] + levels["offset"], levels["low"], levels["high"])
    missing, *more = streams[len(shape) + 1 :]
    if "corrections" in block:
        counts, exact_mask, exact_values = more
        counts = read_integers(counts, shape)
        for axis in block["corrections"]["differenced"]:
            counts = counts.cumsum(axis)
        values = values + counts * block["corrections"]["step"]
        if lattice := block["corrections"]["lattice"]:
            values = lattice["origin"] + lattice["spacing"] * np.rint((values - lattice["origin"]) / lattice["spacing"])
        values = np.clip(values, levels["low"], levels["high"])
        if exact_mask:
            planes = zlib.decompress(exact_values)
            count = len(planes) // dtype.itemsize
            code = "<f" if dtype == np.float32 else "<d"
            values[read_mask(exact_mask, shape)] = [struct.unpack(code, planes[k::count])[0] for k in range(count)]
    if missing:
        values[read_mask(missing, shape)] = np.nan
    return values


def read_mask(stream, shape):
    bits = np.unpackbits(np.frombuffer(lzma.decompress(stream), np.uint8))[: np.prod(shape)]
    return np.moveaxis(bits.reshape(shape[0], *shape[2:], shape[1]), -1, 1) == 1


def dct(n):
    i, k = np.indices((n, n))
    return np.sqrt(np.where(k == 0, 1, 2) / n) * np.cos(np.pi * (i + 0.5) * k / n)


def cosine_basis(n, count, rank):
    edges = [n * s // count for s in range(count + 1)]
    factor = np.zeros((n, rank))
    for s, (start, stop) in enumerate(itertools.pairwise(edges)):
        for k in range(stop - start):
            if k * count + s < rank:
                factor[start:stop, k * count + s] = dct(stop - start)[:, k]
    h = n // count // 2
    if h == 0:
        return factor
    i, j = np.indices((h, h))
    turn = np.flip(np.sqrt(2 / h) * np.cos(np.pi * (i + 0.5) * (j + 0.5) / h) @ dct(h).T)
    for edge in edges[1:-1]:
        left, right = edge - 1 - np.arange(h), edge + np.arange(h)
        even, odd = (factor[left] + factor[right]) / 2, turn @ (factor[left] - factor[right]) / 2
        factor[left], factor[right] = even + odd, even - odd
    return factor


def learned_factor(integers):
    n, rank = integers.shape
    product = dct(n)
    for j in range(rank):
        v = np.concatenate([np.zeros(j), integers[: n - j, j]])
        v[j] += np.linalg.norm(v) if v.any() else 1
        product = product @ (np.eye(n) - 2 * np.outer(v, v) / (v @ v))
    return product[:, :rank]


def read_integers(data, shape):
    array = np.zeros(shape, np.int64)
    if not data:
        return array
    stream = io.BytesIO(data)
    lanes, shift, contexts, classes, model_bytes, word_bytes = struct.unpack("<HBBBIQ", stream.read(17))
    model = io.BytesIO(zlib.decompress(stream.read(model_bytes)))
    neighbours = [(axis, d, model.read(1)[0]) for axis, n in enumerate(shape) for d in (1, 2, 3) if d < n]
    first_slots = []
    for _ in range(contexts):
        roots = list(model.read(classes))
        frequencies = [root**2 for root in roots]
        frequencies[roots.index(max(roots))] += 32768 - sum(frequencies)
        first_slots.append([0, *itertools.accumulate(frequencies)])
    states = [int.from_bytes(stream.read(5), "little") for _ in range(lanes)]
    words = struct.iter_unpack("<H", stream.read(word_bytes))
    bits = ((byte >> place) & 1 for byte in stream.read() for place in range(8))

    for _, wavefront in itertools.groupby(sorted(np.ndindex(*shape), key=sum), key=sum):
        for k, index in enumerate(wavefront):
            activity = sum(
                weight * abs(int(array[(*index[:axis], index[axis] - d, *index[axis + 1 :])]))
                for axis, d, weight in neighbours
                if index[axis] >= d
            )
            table = first_slots[(bisect.bisect_right(STARTS, activity) - 1) >> shift]
            x = states[k % lanes]
            c = bisect.bisect_right(table, x % 32768) - 1
            x = (table[c + 1] - table[c]) * (x // 32768) + x % 32768 - table[c]
            states[k % lanes] = 65536 * x + next(words)[0] if x < 2**24 else x
            if c:
                field = sum(next(bits) << place for place in range(max(1, c // 2)))
                array[index] = (STARTS[c] + field // 2) * (-1 if field % 2 else 1)
    assert states == [2**24] * lanes
    return array
