"""The compiled loops of the integer coder: prediction, contexts, and rANS (Duda, 2013) with fixed tables.

Each works on one tile, flattened. A neighbour is the entry `offsets[k]` places earlier. An entry adds its magnitude to
the activity of the later entries whose neighbour it is, so a zero costs next to nothing. Only integers are used, so
every machine decodes alike.
"""

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.compiled import kernel

# Size classes start at 0, 1, 2, 3, 4, 6, 8, 12, 16, 24, …: two to an octave.
CLASS_STARTS = np.array([0, 1, *((2 + index % 2) << (index // 2 - 1) for index in range(2, 126))], np.int64)
TABLED = 1 << 12
SMALL_CLASSES = (np.searchsorted(CLASS_STARTS, np.arange(TABLED), "right") - 1).astype(np.uint8)
PROBABILITY_BITS = 15
TOTAL = 1 << PROBABILITY_BITS
GUIDE_BITS = 7  # A guide gives the first symbol of each run of 2⁷ slots. A table of every slot would not fit in cache.
WORD_BITS = 16
LOWEST_STATE = 1 << 32
STATE_WORDS = 3
COEFFICIENT_BITS = 10
HALF = 1 << COEFFICIENT_BITS - 1
LEVELS = 3  # A prediction of 0, of ±1 or of more has its own tables: dry is followed by dry.

index = np.uint64  # numba tests a signed index for being negative


@kernel
def size_class(magnitude: int) -> int:
    found = 0
    while magnitude >= TABLED:
        magnitude >>= 8
        found += 16
    return found + int(SMALL_CLASSES[index(magnitude)])


@kernel
def predict_all(
    values: Array, free: Array, places: Array, offsets: Array, coefficients: Array, low: int, high: int, out: Array
) -> None:
    """Put each entry's prediction in `out`. A `free` entry of `values` becomes its prediction."""
    for at in range(len(values)):
        total = HALF  # as in `decode`: a call that passes arrays would triple the time of both
        for k in range(len(offsets)):
            if at >= offsets[k]:
                total += coefficients[places[at], k] * values[index(at - offsets[k])]
        out[at] = min(max(total >> COEFFICIENT_BITS, low), high)
        if free[at]:
            values[at] = out[at]


@kernel
def tally(
    residuals: Array, levels: Array, offsets: Array, weights: Array, level_weight: int, shift: int, ring: Array,
    cells: Array, counts: Array,
) -> None:  # fmt: skip
    """Put each entry's flat index into `counts` (context × symbol) in `cells`, and count them.

    `levels` holds the predictions, or is empty. `ring` holds zeros, a power of two that is more than any offset.
    """
    wrap = len(ring) - 1
    for at in range(len(residuals)):
        activity = ring[index(at & wrap)]
        ring[index(at & wrap)] = 0
        if len(levels):
            level = abs(levels[at])
            context = LEVELS * (size_class(activity + level_weight * level) >> shift) + min(level, LEVELS - 1)
        else:
            context = size_class(activity) >> shift
        symbol, magnitude = 0, abs(residuals[at])
        if magnitude:
            symbol = 2 * size_class(magnitude) - (residuals[at] > 0)
            for k in range(len(offsets)):
                ring[index((at + offsets[k]) & wrap)] += weights[k] * magnitude
        cells[at] = context * counts.shape[1] + symbol
        counts[index(context), index(symbol)] += 1


@kernel
def encode(residuals: Array, cells: Array, firsts: Array, words: Array) -> int:
    """Fill `words` from the end, and return where they begin. `firsts` has each cell's first slot, then the next's."""
    state, position = LOWEST_STATE, len(words)
    for at in range(len(cells) - 1, -1, -1):  # rANS is a stack: what is coded last is decoded first
        magnitude = abs(residuals[at])
        if magnitude > 3:
            size = size_class(magnitude)
            field, width = magnitude - CLASS_STARTS[size], size // 2 - 1
            while width:
                bits = (width - 1) % WORD_BITS + 1
                width -= bits
                if state >= LOWEST_STATE << WORD_BITS >> bits:
                    position -= 1
                    words[position] = state & 0xFFFF
                    state >>= WORD_BITS
                state = state << bits | (field >> width) & ((1 << bits) - 1)
        first = firsts[cells[at]]
        frequency = firsts[index(cells[at] + 1)] - first
        if state >= frequency * (LOWEST_STATE << WORD_BITS >> PROBABILITY_BITS):
            position -= 1
            words[position] = state & 0xFFFF
            state >>= WORD_BITS
        state += np.int64(index(state) // index(frequency)) * (TOTAL - frequency) + first
    for _ in range(STATE_WORDS):
        position -= 1
        words[position] = state & 0xFFFF
        state >>= WORD_BITS
    return position


@kernel
def decode(
    words: Array, firsts: Array, guide: Array, offsets: Array, weights: Array, level_weight: int, shift: int,
    ring: Array, places: Array, terms: Array, coefficients: Array, low: int, high: int, values: Array,
) -> bool:  # fmt: skip
    """Fill `values`, and return whether the words were sound. `places` is empty if nothing is predicted."""
    wrap, last, contexts = len(ring) - 1, len(words) - 1, len(firsts)
    state, position = np.int64(0), STATE_WORDS
    for k in range(STATE_WORDS):
        state = state << WORD_BITS | np.int64(words[k])
    for at in range(len(values)):
        activity = ring[index(at & wrap)]
        ring[index(at & wrap)] = 0
        value = 0
        if len(places):
            total = HALF
            for k in range(len(terms)):
                if at >= terms[k]:
                    total += coefficients[places[at], k] * values[index(at - terms[k])]
            value = min(max(total >> COEFFICIENT_BITS, low), high)
            context = LEVELS * (size_class(activity + level_weight * abs(value)) >> shift) + min(abs(value), LEVELS - 1)
        else:
            context = size_class(activity) >> shift
        if context >= contexts:
            return False
        row, slot = index(context), state & (TOTAL - 1)
        symbol = np.int64(guide[row, index(slot >> GUIDE_BITS)])
        while slot >= firsts[row, index(symbol + 1)]:
            symbol += 1
        first = firsts[row, index(symbol)]
        state = (firsts[row, index(symbol + 1)] - first) * (state >> PROBABILITY_BITS) + slot - first
        if state < LOWEST_STATE:
            state = state << WORD_BITS | np.int64(words[index(min(position, last))])
            position += 1
        if symbol:
            size = (symbol + 1) >> 1
            magnitude, done, width = CLASS_STARTS[index(size)], 0, int(size // 2 - 1)
            while done < width:
                bits = min(width - done, WORD_BITS)
                magnitude += (state & ((1 << bits) - 1)) << done
                state >>= bits
                done += bits
                if state < LOWEST_STATE:
                    state = state << WORD_BITS | np.int64(words[index(min(position, last))])
                    position += 1
            value += magnitude * (2 * (symbol & 1) - 1)
            for k in range(len(offsets)):
                ring[index((at + offsets[k]) & wrap)] += weights[k] * magnitude
        values[at] = value
    return state == LOWEST_STATE and position == len(words)
