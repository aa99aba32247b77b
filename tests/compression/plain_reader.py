"""A reader that follows docs/archive.md step by step, and shares no code with fctn."""

import bisect
import hashlib
import io
import itertools
import json
import lzma
import math
import struct
import zlib

import h5py
import numpy as np
from numpy.lib.format import descr_to_dtype

STARTS = [0, 1] + [(2 + c % 2) * 2 ** (c // 2 - 1) for c in range(2, 128)]


def read(path):
    """Return the first cube."""
    return read_all(path)[0][0]


def read_all(path):
    """Return the cubes, the exact arrays and the header."""
    with h5py.File(path) as file:
        assert file.attrs["format"] == b"fctn-archive"
        version = file.attrs["version"]
        assert version in (1, 2, 3)
        manifest, header, payload = file["manifest"][0], file["header"][0], file["payload"][()].tobytes()
        summed = b"\0".join([manifest, header, payload if version < 3 else b""])
        assert file.attrs["sha256"].decode() == hashlib.sha256(summed).hexdigest()
    manifest, payload = json.loads(manifest), io.BytesIO(payload)

    def assemble(whole, boxes, dtype, read_box):
        values = np.empty(whole["shape"], dtype)
        for box in boxes:
            streams = [payload.read(length) for length in box["bytes"]]
            assert version < 3 or zlib.crc32(b"".join(streams)) == box["crc32"]
            place = tuple(slice(start, start + n) for start, n in zip(box["start"], box["shape"], strict=True))
            values[place] = read_box(box, streams, values.dtype, version)[()]
        return values

    cubes = [assemble(cube, cube["blocks"], cube["dtype"], read_block) for cube in manifest.get("cubes", [manifest])]
    arrays = [
        assemble(
            array, array["parts"], object if array["dtype"] == "text" else descr_to_dtype(array["dtype"]), read_part
        )
        for array in manifest.get("arrays", [])
    ]
    return cubes, arrays, json.loads(header)


def read_part(part, streams, dtype, version):
    if part["coding"] == "text":
        values = np.array(json.loads(zlib.decompress(streams[0])), object)
    elif part["coding"] == "planes":
        values = read_planes(streams[0], dtype)
    else:
        integers = read_tiles(streams[0], [n for n in part["shape"] if n > 1])
        values = integers.astype(f"<i{dtype.itemsize}").view(dtype.newbyteorder("<"))
    return values.reshape(part["shape"])


def read_planes(stream, dtype):
    planes, dtype = zlib.decompress(stream), np.dtype(dtype).newbyteorder("<")
    count = len(planes) // dtype.itemsize
    return np.frombuffer(b"".join(planes[k::count] for k in range(count)), dtype)


def read_block(block, streams, dtype, version):
    levels, shape, read_integers = block["levels"], block["shape"], read_tiles if version == 3 else read_wavefronts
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
        counts, exact_mask, exact_values, marks = (*more, b"")[:4]
        counts = read_integers(counts, shape)
        for axis in block["corrections"].get("differenced", []):
            counts = counts.cumsum(axis)
        values = (
            values + (counts + np.sign(counts) * block["corrections"].get("bias", 0)) * block["corrections"]["step"]
        )
        if lattice := block["corrections"]["lattice"]:
            values = lattice["origin"] + lattice["spacing"] * np.rint((values - lattice["origin"]) / lattice["spacing"])
        values = np.clip(values, levels["low"], levels["high"])
        marks = read_integers(marks, shape)
        for mark, value in enumerate(block["corrections"].get("pins", []), 1):
            values[marks == mark] = value
        if exact_mask:
            values[read_mask(exact_mask, shape)] = read_planes(exact_values, dtype)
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


def slots_of(roots):
    frequencies = [root**2 for root in roots]
    frequencies[roots.index(max(roots))] += 32768 - sum(frequencies)
    return [0, *itertools.accumulate(frequencies)]


def read_tiles(data, shape):
    array = np.zeros(shape, np.int64)
    if not data:
        return array
    count, size = struct.unpack_from("<II", data)
    model = read_planes(data[8 : 8 + size], "i8").tolist()
    assert len(model) == count
    numbers, words = iter(model), (word for (word,) in struct.iter_unpack("<H", data[8 + size :]))

    def take(length, modulus=0):
        taken = [next(numbers) for _ in range(length)]
        return [number - modulus if 2 * number >= modulus else number for number in taken]

    tiles = take(len(shape))
    shift, level_weight, contexts, classes, weighted, terms = take(6)
    neighbours, weights = [take(len(shape), 256) for _ in range(weighted)], take(weighted)
    predictor = None
    if terms:
        limits, steps = take(2), [take(len(shape), 256) for _ in range(terms)]
        predictor = limits, steps, [take(terms, 65536) for _ in range(2 ** (len(shape) + 1))]
    positives = [take(classes + 1) for _ in range(contexts)]
    tables = []
    for zero, *roots in positives:
        pairs = [(root, (root + more) % 256) for root, more in zip(roots, take(classes), strict=True)]
        tables.append(slots_of([zero, *itertools.chain(*pairs)]))
    cuts = [
        [slice(n * t // count, n * (t + 1) // count) for t in range(count)]
        for n, count in zip(shape, tiles, strict=True)
    ]
    for place in itertools.product(*cuts):
        if own := [next(words) for _ in range(next(numbers))]:
            context_model = neighbours, weights, level_weight, shift
            array[place] = read_tile(iter(own), array[place].shape, context_model, predictor, tables)
    return array


def read_tile(words, shape, context_model, predictor, tables):
    def offset(steps):
        return sum(step * math.prod(shape[axis + 1 :]) for axis, step in enumerate(steps))

    def refilled(x):
        return 65536 * x + next(words) if x < 2**32 else x

    neighbours, weights, level_weight, shift = context_model
    (low, high), steps, coefficients = predictor or ((0, 0), [], None)
    offsets, terms = list(map(offset, neighbours)), list(map(offset, steps))
    x, values, residuals = next(words) * 2**32 + next(words) * 2**16 + next(words), [], []
    for i, index in enumerate(np.ndindex(*shape)):
        activity = sum(w * abs(residuals[i - o]) for o, w in zip(offsets, weights, strict=True) if 0 < o <= i)
        prediction = 0
        if predictor:
            inside = index[0] >= 2 and 2 <= index[1] < shape[1] - 1
            row = coefficients[inside + sum(2 ** (axis + 1) for axis, at in enumerate(index) if at == 0)]
            total = sum(c * values[i - o] for o, c in zip(terms, row, strict=True) if 0 < o <= i)
            prediction = min(max((total + 512) // 1024, low), high)
        context = (bisect.bisect_right(STARTS, activity + level_weight * abs(prediction)) - 1) >> shift
        table = tables[3 * context + min(abs(prediction), 2) if predictor else context]
        symbol = bisect.bisect_right(table, x % 32768) - 1
        x = refilled((table[symbol + 1] - table[symbol]) * (x // 32768) + x % 32768 - table[symbol])
        c = (symbol + 1) // 2
        magnitude, width = STARTS[c], c // 2 - 1
        for done in range(0, width, 16):
            x, field = divmod(x, 2 ** min(16, width - done))
            magnitude, x = magnitude + field * 2**done, refilled(x)
        residuals.append(magnitude if symbol % 2 else -magnitude)
        values.append(prediction + residuals[-1])
    assert (x, list(words)) == (2**32, [])
    return np.reshape(values, shape)


def read_wavefronts(data, shape):
    array = np.zeros(shape, np.int64)
    if not data:
        return array
    stream = io.BytesIO(data)
    lanes, shift, contexts, classes, model_bytes, word_bytes = struct.unpack("<HBBBIQ", stream.read(17))
    model = io.BytesIO(zlib.decompress(stream.read(model_bytes)))
    neighbours = [(axis, d, model.read(1)[0]) for axis, n in enumerate(shape) for d in (1, 2, 3) if d < n]
    first_slots = [slots_of(list(model.read(classes))) for _ in range(contexts)]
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
