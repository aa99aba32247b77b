"""Cosine bases: factors that cost nothing to store."""

from itertools import pairwise

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.tensor.dct import dct_basis


def to_cosines(columns: Array) -> Array:
    """Return the orthonormal DCT-II of each column."""
    length = len(columns)
    return (np.fft.rfft(columns, 2 * length, axis=0)[:length] * _twiddles(length).conj()).real


def from_cosines(columns: Array) -> Array:
    """Undo `to_cosines`."""
    length = len(columns)
    return np.fft.ifft(columns * _twiddles(length), 2 * length, axis=0, norm="forward")[:length].real.copy()


def lapped_basis(length: int, segments: int) -> Array:
    """Return cosines on each of `segments` near-equal parts of an axis, overlapped at the joins.

    Column frequency·segments + segment is a unit vector, or zero if the segment is too short to have that
    frequency. The unit vectors form an orthonormal basis. One segment gives the DCT-II.
    """
    edges = [length * segment // segments for segment in range(segments + 1)]
    waves = np.zeros((length, -(-length // segments), segments))
    cosines = {size: dct_basis(size) for size in set(np.diff(edges).tolist())}
    for segment, (start, stop) in enumerate(pairwise(edges)):
        waves[start:stop, : stop - start, segment] = cosines[stop - start]
    basis = waves.reshape(length, -1)
    if segments > 1 and (overlap := length // segments // 2):
        # Turning the odd part of the signal about each join tapers the cosines into the next segment.
        centres = np.arange(overlap) + 0.5
        dct4 = np.sqrt(2 / overlap) * np.cos(np.pi / overlap * np.outer(centres, centres))
        turn = (dct4 @ dct_basis(overlap).T)[::-1, ::-1]
        for edge in edges[1:-1]:
            left, right = basis[edge - overlap : edge][::-1], basis[edge : edge + overlap]
            even, odd = (left + right) / 2, turn @ (left - right) / 2
            left[:], right[:] = even + odd, even - odd
    return basis


def _twiddles(length: int) -> Array:
    frequencies = np.arange(length)[:, None]
    return np.sqrt(np.where(frequencies, 2, 1) / length) * np.exp(0.5j * np.pi / length * frequencies)
