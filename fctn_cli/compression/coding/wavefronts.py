"""Reads the integer streams of versions 1 and 2, which are coded in wavefronts and many lanes. See docs/archive.md."""

import math
import struct

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.compiled import kernel
from fctn_cli.compression.coding.planes import inflate
from fctn_cli.compression.coding.rans import CLASS_STARTS, size_class
from fctn_cli.compression.coding.tables import first_slots

PREAMBLE = struct.Struct("<HBBBIQ")  # lanes, context shift, contexts, classes, bytes of the model, bytes of words
MOST_CLASSES = 96  # Magnitudes are below 2⁴⁸.
REACH = 3
STATE_BYTES = 5
LOWEST_STATE = 1 << 24


def unpack_wavefronts(stream: bytes, shape: tuple[int, ...]) -> Array:
    """Return the int64 array in a stream. A damaged stream raises a ValueError, or the like."""
    flat = np.zeros(math.prod(shape), np.int64)
    if not stream:
        return flat.reshape(shape)
    lanes, shift, contexts, classes, model_bytes, word_bytes = PREAMBLE.unpack_from(stream)
    states_at = PREAMBLE.size + model_bytes
    words_at = states_at + lanes * STATE_BYTES
    if classes > MOST_CLASSES or not lanes or len(stream) < words_at + word_bytes:
        raise ValueError("The stream's magnitudes are too large, or it has no lane, or is too short.")
    strides = [(math.prod(shape[axis + 1 :]), length) for axis, length in enumerate(shape)]
    offsets = np.array([d * stride for stride, length in strides for d in range(1, min(REACH + 1, length))], np.int64)
    model = inflate(stream[PREAMBLE.size : states_at], len(offsets) + contexts * classes).astype(np.int64)
    firsts = first_slots(model[len(offsets) :].reshape(contexts, classes))
    states = np.frombuffer(stream[states_at:words_at], np.uint8).reshape(-1, STATE_BYTES) @ 256 ** np.arange(
        STATE_BYTES
    )
    words = np.frombuffer(stream[words_at : words_at + word_bytes], "<u2")
    fields = np.frombuffer(stream[words_at + word_bytes :], np.uint8)

    sums = np.zeros(1, np.min_scalar_type(sum(shape)))  # numpy sorts 8 and 16 bits in linear time
    for length in reversed(shape):
        sums = np.add.outer(np.arange(length, dtype=sums.dtype), sums).ravel()
    order, sizes = np.argsort(sums, kind="stable"), np.bincount(sums)
    activity = np.zeros(flat.size + offsets.max(initial=0), np.int64)
    coder = firsts, min(shift, 63), states, words, fields, CLASS_STARTS
    if not _decode(order, sizes, offsets, model[: len(offsets)], activity, *coder, flat):
        raise ValueError("The stream does not end where its symbols do.")
    return flat.reshape(shape)


@kernel
def _decode(
    order: Array, sizes: Array, offsets: Array, weights: Array, activity: Array, firsts: Array, shift: int,
    states: Array, words: Array, fields: Array, starts: Array, flat: Array,
) -> bool:  # fmt: skip
    done = word = bit = 0
    for size in sizes:
        lane = 0
        for at in order[done : done + size]:
            context = size_class(activity[at]) >> shift
            if context >= len(firsts):
                return False
            slot, symbol = states[lane] & 0x7FFF, 0
            while slot >= firsts[context, symbol + 1]:
                symbol += 1
            first = firsts[context, symbol]
            states[lane] = (firsts[context, symbol + 1] - first) * (states[lane] >> 15) + slot - first
            if states[lane] < LOWEST_STATE:
                if word == len(words):
                    return False
                states[lane] = states[lane] << 16 | np.int64(words[word])
                word += 1
            lane = lane + 1 if lane + 1 < len(states) else 0
            if symbol:
                width, field = max(1, symbol // 2), np.int64(0)
                if bit + width > 8 * len(fields):
                    return False
                for byte in range((bit + width - 1) >> 3, (bit >> 3) - 1, -1):
                    field = field << 8 | np.int64(fields[byte])
                field = field >> (bit & 7) & ((1 << width) - 1)
                bit += width
                magnitude = starts[symbol] + (field >> 1)
                flat[at] = -magnitude if field & 1 else magnitude
        # An offset that runs off the end of its axis lands on an entry already decoded, and does no harm.
        for at in order[done : done + size]:
            if flat[at]:
                for k in range(len(offsets)):
                    activity[at + offsets[k]] += weights[k] * abs(flat[at])
        done += size
    for state in states:
        if state != LOWEST_STATE:
            return False
    return word == len(words)
