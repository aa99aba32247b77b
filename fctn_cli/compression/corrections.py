"""Corrections, which bring every entry of a block within a bound: whole steps for most, and exact values for the rest.

The encoder checks the bound with this same code.
"""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from fctn_cli.arrays import Array
from fctn_cli.compression.coding.integers import inflate, pack_integers, unpack_integers
from fctn_cli.compression.encoded import Corrections, Lattice, Scaling
from fctn_cli.compression.missing import pack_mask, unpack_mask

EXACT_DEFLATION = 1  # zlib's level. The low bytes of floats are noise, on which higher levels only spend time.


def snap(values: Array, lattice: Lattice | None) -> Array:
    """Return the lattice's nearest points."""
    if lattice is None:
        return values
    return lattice.origin + lattice.spacing * np.rint((values - lattice.origin) / lattice.spacing)


def settle(values: Array, lattice: Lattice | None, scaling: Scaling, dtype: DTypeLike) -> Array:
    """Snap, clip and round corrected values. No step of this ever swaps the order of two values."""
    return np.clip(snap(values, lattice), scaling.low, scaling.high).astype(dtype, copy=False)


def differences(counts: Array, axes: Iterable[int]) -> Array:
    """Return, along each axis in turn, each count less the one before it. The first count stays."""
    for axis in axes:
        counts = np.diff(counts, axis=axis, prepend=counts.dtype.type(0))
    return counts


def pack_corrections(
    step: float, lattice: Lattice | None, differenced: tuple[int, ...], counts: Array, is_exact: Array, values: Array
) -> Corrections | None:
    """Code a count of steps for each entry, and `values` where `is_exact`. None stands for no change at all."""
    exact = values[is_exact].astype(values.dtype.newbyteorder("<"))
    planes = exact.view(np.uint8).reshape(-1, values.itemsize).T.tobytes()
    deflated = zlib.compress(planes, EXACT_DEFLATION) if planes else b""
    streams = pack_integers(differences(counts, differenced), hasty=True), pack_mask(is_exact), deflated
    return Corrections(step, lattice, differenced, *streams) if lattice or any(streams) else None


@dataclass(frozen=True)
class Corrector:
    """A block's corrections, unpacked."""

    step: float
    lattice: Lattice | None
    counts: Array
    is_exact: Array
    exact: Array

    @classmethod
    def unpack(cls, corrections: Corrections, shape: tuple[int, ...], dtype: np.dtype[np.floating]) -> "Corrector":
        is_exact, exact = np.zeros(shape, bool), np.empty(0, dtype)
        if corrections.exact_mask:
            is_exact = unpack_mask(corrections.exact_mask, shape, slice(0, shape[0]))
            planes = inflate(corrections.exact_values, int(np.count_nonzero(is_exact)) * dtype.itemsize)
            exact = planes.reshape(dtype.itemsize, -1).T.ravel().view(dtype.newbyteorder("<"))
        counts = unpack_integers(corrections.counts, shape)
        for axis in corrections.differenced:
            np.cumsum(counts, axis, out=counts)
        return cls(corrections.step, corrections.lattice, counts, is_exact, exact)

    def apply(self, predicted: Array, rows: slice, scaling: Scaling, dtype: DTypeLike) -> Array:
        """Return the given rows of the block, from their float64 prediction, which is overwritten."""
        predicted += self.counts[rows] * self.step
        values = settle(predicted, self.lattice, scaling, dtype)
        first, last = (np.count_nonzero(self.is_exact[:row]) for row in (rows.start, rows.stop))
        values[self.is_exact[rows]] = self.exact[first:last]
        return values
