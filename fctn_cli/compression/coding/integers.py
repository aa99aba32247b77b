"""Lossless coding of an integer array whose magnitudes cluster, as a quantized core's do.

An entry's size class is entropy-coded, in a context set by the magnitudes just before it along each axis.
Its sign and its place within the class are stored as they are. Entries whose indices have the same sum
form a wavefront: they do not depend on each other, so they are decoded together. Decoding uses integers alone.
"""

import math
import struct
import zlib

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.compression.coding import rans
from fctn_cli.compression.coding.bits import BitReader, BitWriter

# Size classes start at 0, 1, 2, 3, 4, 6, 8, 12, 16, 24, …: two to an octave.
CLASS_STARTS = np.array([0, 1, *((2 + index % 2) << (index // 2 - 1) for index in range(2, 126))], np.int64)
FIELD_WIDTHS = np.array([0, 1, *(index // 2 for index in range(2, 126))], np.int64)  # the sign bit included
SMALL_CLASSES = (np.searchsorted(CLASS_STARTS, np.arange(1 << 16), "right") - 1).astype(np.uint8)
MAGNITUDE_LIMIT = 1 << 48  # Keeps fields within 56 bits, and weighted sums within 63.
REACH = 3
PREAMBLE = struct.Struct("<HBBBIQ")  # lanes, context shift, contexts, classes, bytes of the model, bytes of words

WEIGHT_SCALE = 128  # A larger scale tells faint neighbourhoods apart, and needs more tables.
FITTING_SAMPLE = 1 << 15  # Entries from which the weights are fitted.
FITTING_ROUNDS = 4
FAINTEST_PREDICTION = 0.1  # Stops entries with empty neighbourhoods from ruling the fit.
LONE_NONZERO_BITS = 16  # About what a nonzero costs where they are too rare for the sample to meet one.
CONTEXT_SHIFTS = ((50_000, 0), (5_000, 1), (500, 2), (0, 7))  # (entries, shift): small arrays cannot pay for tables.
LANES_PER_ROOT = 1 / 8  # Lanes ÷ √entries. Each lane costs about four bytes and saves numpy calls.
NONZEROS_PER_LANE = 2048  # A long stream can afford more lanes than that.
MOST_LANES = 4096
HASTY_ENTRIES_PER_LANE = 4096  # A block with corrections codes twice the entries, so it takes more lanes,
HASTY_NONZEROS_PER_LANE = 256  # as long as they add no more than about 2% to its bytes.


def pack_integers(integers: Array, *, hasty: bool = False) -> bytes:
    """Code an array of magnitudes below MAGNITUDE_LIMIT. The shape is not stored."""
    nonzeros = np.count_nonzero(integers)
    if not nonzeros:
        return b""
    magnitudes = np.abs(integers)
    weights, shift = _fit_weights(*_sample_neighbourhoods(integers)), _context_shift(integers.size)
    contexts = _classes(_activity(magnitudes, weights).ravel()) >> shift
    classes = _classes(magnitudes.ravel())
    del magnitudes
    cells, counts = _tally(contexts, classes)
    roots = rans.roots_of(counts)

    flat, groups = integers.ravel(), []
    fields = BitWriter(int(counts.sum(axis=0) @ FIELD_WIDTHS[: counts.shape[1]]))
    for front in _wavefronts(integers.shape):
        groups.append(cells[front])
        nonzero = front[classes[front] > 0]
        values, sizes = flat[nonzero], classes[nonzero]
        fields.write((np.abs(values) - CLASS_STARTS[sizes]) << 1 | (values < 0), FIELD_WIDTHS[sizes])

    wanted = max(LANES_PER_ROOT * math.sqrt(flat.size), nonzeros / NONZEROS_PER_LANE)
    if hasty:
        wanted = max(wanted, min(flat.size / HASTY_ENTRIES_PER_LANE, nonzeros / HASTY_NONZEROS_PER_LANE))
    lanes = min(MOST_LANES, math.ceil(wanted))
    states, words = rans.encode(groups, roots, lanes)
    model = zlib.compress(weights.tobytes() + roots.tobytes(), 9)
    return (
        PREAMBLE.pack(lanes, shift, *counts.shape, len(model), len(words)) + model + states + words + fields.to_bytes()
    )


def unpack_integers(stream: bytes, shape: tuple[int, ...]) -> Array:
    """Return the int64 array that `pack_integers` coded. A damaged stream raises a ValueError, or the like."""
    flat = np.zeros(math.prod(shape), np.int64)
    if not stream:
        return flat.reshape(shape)
    lanes, shift, context_count, class_count, model_bytes, word_bytes = PREAMBLE.unpack_from(stream)
    states_at = PREAMBLE.size + model_bytes
    words_at = states_at + lanes * rans.STATE_BYTES
    if class_count > _classes(np.array([MAGNITUDE_LIMIT]))[0]:
        raise ValueError("The stream's magnitudes are too large.")
    offsets = np.array([distance * math.prod(shape[axis + 1 :]) for axis, distance in _neighbours(shape)], np.int64)
    model = inflate(stream[PREAMBLE.size : states_at], len(offsets) + context_count * class_count)
    weights, roots = model[: len(offsets)], model[len(offsets) :].reshape(context_count, class_count)
    symbols = rans.Decoder(stream[states_at:words_at], stream[words_at : words_at + word_bytes], roots)
    fields = BitReader(stream[words_at + word_bytes :])

    offsets, weights = offsets[weights > 0, None], weights[weights > 0, None]
    activity = np.zeros(flat.size + offsets.max(initial=0), np.int64)
    for front in _wavefronts(shape):
        classes = symbols.read(_classes(activity[front]) >> shift)
        nonzero, sizes = front[classes > 0], classes[classes > 0]
        field = fields.read(FIELD_WIDTHS[sizes])
        magnitudes = CLASS_STARTS[sizes] + (field >> 1)
        flat[nonzero] = np.where(field & 1, -magnitudes, magnitudes)
        # An offset that runs off the end of its axis lands on an entry already decoded, and does no harm.
        np.add.at(activity, (nonzero + offsets).ravel(), (magnitudes * weights).ravel())
    if not symbols.is_finished:
        raise ValueError("The stream does not end where its symbols do.")
    return flat.reshape(shape)


def inflate(stream: bytes, length: int) -> Array:
    """Return the bytes of a zlib stream that must hold `length` of them. No more are ever made."""
    data = zlib.decompressobj().decompress(stream, length + 1)
    if len(data) != length:
        raise ValueError("The zlib stream has another length than its place allows.")
    return np.frombuffer(data, np.uint8)


def estimate_bits(integers: Array) -> float:
    """Return about how many bits `pack_integers` would take, from a sample of the entries."""
    nonzeros = np.count_nonzero(integers)
    if not nonzeros:
        return 0.0
    magnitudes, predictors = _sample_neighbourhoods(integers)
    activity = (_fit_weights(magnitudes, predictors) @ predictors).astype(np.int64)
    counts = _tally(_classes(activity) >> _context_shift(integers.size), _classes(magnitudes))[1]
    surprise = np.log2(np.maximum(counts.sum(axis=1, keepdims=True), 1) / np.maximum(counts, 1))
    bits = float((counts * (surprise + FIELD_WIDTHS[: counts.shape[1]])).sum())
    # Scaling by the nonzeros, and not by the entries, keeps the estimate steady where the sample meets few of them.
    return (bits + LONE_NONZERO_BITS) * nonzeros / (np.count_nonzero(magnitudes) + 1)


def _context_shift(entries: int) -> int:
    return next(shift for fewest, shift in CONTEXT_SHIFTS if entries >= fewest)


def _tally(contexts: Array, classes: Array) -> tuple[Array, Array]:
    """Return each entry's flat index into the table of contexts × classes, and that table's counts."""
    shape = int(contexts.max()) + 1, int(classes.max()) + 1
    cells = contexts.astype(np.uint16) * shape[1] + classes
    return cells, np.bincount(cells, minlength=math.prod(shape)).reshape(shape)


def _neighbours(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    return [(axis, distance) for axis, length in enumerate(shape) for distance in range(1, min(REACH + 1, length))]


def _wavefronts(shape: tuple[int, ...]) -> list[Array]:
    """Return flat indices, grouped by the sum of the entry's indices and in C order within a group."""
    dtype = np.min_scalar_type(sum(shape))  # numpy sorts 8 and 16 bits in linear time.
    sums = np.zeros(1, dtype)
    for length in reversed(shape):
        sums = np.add.outer(np.arange(length, dtype=dtype), sums).ravel()
    ends = np.cumsum(np.bincount(sums))
    return np.split(np.argsort(sums, kind="stable"), ends[:-1])


def _classes(magnitudes: Array) -> Array:
    classes = SMALL_CLASSES.take(magnitudes, mode="clip")
    large = magnitudes >= SMALL_CLASSES.size
    if large.any():
        classes[large] = np.searchsorted(CLASS_STARTS, magnitudes[large], "right") - 1
    return classes


def _activity(magnitudes: Array, weights: Array) -> Array:
    """Return each entry's weighted sum of its neighbours' magnitudes."""
    largest = int(magnitudes.max()) * max(1, int(weights.sum()))
    magnitudes = magnitudes.astype(np.int32 if largest < 1 << 31 else np.int64, copy=False)
    activity = np.zeros_like(magnitudes)
    for (axis, distance), weight in zip(_neighbours(magnitudes.shape), weights.tolist(), strict=True):
        if weight:
            rows, offset = math.prod(magnitudes.shape[:axis]), distance * math.prod(magnitudes.shape[axis + 1 :])
            activity.reshape(rows, -1)[:, offset:] += weight * magnitudes.reshape(rows, -1)[:, :-offset]
    return activity


def _sample_neighbourhoods(integers: Array) -> tuple[Array, Array]:
    """Return the magnitudes of a sample of the entries, and those of their neighbours, a row for each neighbour."""
    shape, flat, neighbours = integers.shape, integers.ravel(), _neighbours(integers.shape)
    sample = np.sort(np.random.default_rng(0).integers(flat.size, size=min(FITTING_SAMPLE, flat.size)))
    indices, predictors = np.unravel_index(sample, shape), np.empty((len(neighbours), len(sample)))
    for row, (axis, distance) in zip(predictors, neighbours, strict=True):
        row[:] = flat.take(sample - distance * math.prod(shape[axis + 1 :]), mode="clip") * (indices[axis] >= distance)
    return np.abs(flat[sample]), np.abs(predictors, out=predictors)


def _fit_weights(magnitudes: Array, predictors: Array) -> Array:
    """Return byte weights with which the neighbours predict a magnitude, by least squares on relative errors."""
    if not len(predictors):
        return np.empty(0, np.uint8)
    weights = np.full(len(predictors), 1 / len(predictors))
    for _ in range(FITTING_ROUNDS):
        prediction = weights @ predictors + FAINTEST_PREDICTION
        scaled = predictors / prediction
        fitted = np.linalg.solve(scaled @ scaled.T + np.eye(len(weights)), scaled @ (magnitudes / prediction))
        weights = np.clip(fitted, 1 / WEIGHT_SCALE, 1)
    return np.rint(WEIGHT_SCALE * weights).astype(np.uint8)
