"""An entropy coder: rANS with fixed tables, in many lanes that numpy advances together.

Symbols come in groups. The k-th symbol of a group uses lane k mod lanes, and all lanes share one stream
of 16-bit words. The decoder needs a group's contexts only when it reaches that group.
"""

import numpy as np

from fctn_cli.arrays import Array

PROBABILITY_BITS = 15
TOTAL = 1 << PROBABILITY_BITS
WORD_BITS = 16
LOWEST_STATE = 1 << 24
STATE_BYTES = 5


def roots_of(counts: Array) -> Array:
    """Describe each row of `counts` in a byte a symbol: the square root of the symbol's share of TOTAL."""
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    return np.maximum(np.sqrt(shares * TOTAL).astype(np.uint8), counts > 0)


def _tables(roots: Array) -> tuple[Array, Array]:
    """Return the frequency and the first slot of each (context, symbol), flattened."""
    frequencies = roots.astype(np.int64) ** 2
    frequencies[np.arange(len(roots)), roots.argmax(axis=1)] += TOTAL - frequencies.sum(axis=1)
    return frequencies.ravel(), (np.cumsum(frequencies, axis=1) - frequencies).ravel()


def encode(groups: list[Array], roots: Array, lanes: int) -> tuple[bytes, bytes]:
    """Code groups of flat indices into `roots` (context, symbol). Return the lanes' states and the words."""
    frequencies, first_slots = _tables(roots)
    states = np.full(lanes, LOWEST_STATE, np.int64)
    words = [np.empty(0, np.int64)]
    for group in reversed(groups):  # rANS is a stack: what is coded last is decoded first.
        frequency, first_slot = frequencies[group], first_slots[group]
        limit, gap = frequency * (LOWEST_STATE << WORD_BITS >> PROBABILITY_BITS), TOTAL - frequency
        for start in reversed(range(0, len(group), lanes)):
            turn = slice(start, start + lanes)
            state = states[: len(group) - start]
            (full,) = (state >= limit[turn]).nonzero()
            if full.size:
                words.append(state[full])
                state[full] = words[-1] >> WORD_BITS
            state += state // frequency[turn] * gap[turn] + first_slot[turn]
    state_bytes = states.astype("<u8").view(np.uint8).reshape(lanes, 8)[:, :STATE_BYTES]
    return state_bytes.tobytes(), np.concatenate(words[::-1]).astype("<u2").tobytes()


class Decoder:
    """Reads back what `encode` wrote, one group at a time."""

    def __init__(self, states: bytes, words: bytes, roots: Array) -> None:
        self._states = np.frombuffer(states, np.uint8).reshape(-1, STATE_BYTES) @ 256 ** np.arange(STATE_BYTES)
        self._words, self._position = np.frombuffer(words, "<u2"), 0
        self._context_count, self._symbol_count = roots.shape
        self._frequencies, self._first_slots = _tables(roots)
        if not self._states.size or self._frequencies.min() < 0:
            raise ValueError("The stream has no lane, or frequencies that add up to too much.")
        self._owners = np.repeat(np.arange(roots.size, dtype=np.uint16), self._frequencies)

    def read(self, contexts: Array) -> Array:
        """Return the next group's symbols, given the context of each."""
        contexts = contexts.astype(np.int64)
        if contexts.max() >= self._context_count:
            raise ValueError("The stream has no table for a context.")
        tables, lanes = contexts * TOTAL, len(self._states)
        owners = np.empty(len(contexts), np.int64)
        for start in range(0, len(contexts), lanes):
            turn = slice(start, start + lanes)
            state = self._states[: len(contexts) - start]
            slot = state & (TOTAL - 1)
            owners[turn] = self._owners[tables[turn] + slot]
            owner = owners[turn]
            state >>= PROBABILITY_BITS
            state *= self._frequencies[owner]
            state += slot - self._first_slots[owner]
            (low,) = (state < LOWEST_STATE).nonzero()
            if low.size:
                if self._position + low.size > len(self._words):
                    raise ValueError("The stream's words end too soon.")
                state[low] = state[low] << WORD_BITS | self._words[self._position : self._position + low.size]
                self._position += low.size
        return owners - contexts * self._symbol_count

    @property
    def is_finished(self) -> bool:
        """Whether every word is read and every lane is back where the encoder began, as after a sound stream."""
        return self._position == len(self._words) and bool((self._states == LOWEST_STATE).all())
