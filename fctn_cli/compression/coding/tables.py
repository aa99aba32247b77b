"""The coder's tables of frequencies. Each is stored in a byte a symbol: the square root of its share of the slots."""

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.compression.coding.rans import GUIDE_BITS, TOTAL

ROOT_BITS = 6  # About what a stored root costs.


def roots_of(counts: Array) -> Array:
    """Describe `counts` (context × symbol). Where signs tell too little to pay for their roots, they get equal ones."""
    even = counts.astype(np.float64)
    even[:, 1::2] = even[:, 2::2] = (even[:, 1::2] + even[:, 2::2]) / 2
    gains = (counts * np.log2(np.maximum(counts, 0.5) / np.maximum(even, 0.5))).sum(1)
    counts = np.where((gains > ROOT_BITS * np.count_nonzero(even[:, 1::2], 1))[:, None], counts, even)
    exact = np.sqrt(TOTAL * counts / np.maximum(counts.sum(1, keepdims=True), 1))
    roots = np.maximum(np.rint(exact), counts > 0).astype(np.int64)
    # The commonest symbol takes the slots that are left over, and so makes good what rounding takes or adds.
    is_skewed = counts.max(1) > counts.sum(1) / 4
    return np.where(is_skewed[:, None], roots, np.maximum(exact.astype(np.int64), counts > 0))


def first_slots(roots: Array) -> Array:
    """Return, for each context, the first slot of each symbol and then TOTAL."""
    frequencies = roots.astype(np.int64) ** 2
    frequencies[np.arange(len(roots)), roots.argmax(axis=1)] += TOTAL - frequencies.sum(axis=1)
    if frequencies.min() < 0:
        raise ValueError("The stream has frequencies that add up to too much.")
    return np.cumsum(np.pad(frequencies, ((0, 0), (1, 0))), axis=1)


def guide_to(firsts: Array) -> Array:
    """Return, for each context, the owner of the first slot in each run of slots."""
    slots = np.arange(0, TOTAL, 1 << GUIDE_BITS)
    return np.array([np.searchsorted(row, slots, "right") - 1 for row in firsts], np.uint8)
