"""Corrections, which bring every entry of a block within a bound: whole steps for most, and exact values for the rest.

A marked entry takes one of a few pinned values, such as zero. The encoder checks the bound with this same code.
"""

import numpy as np
from numpy.typing import DTypeLike

from fctn_cli.arrays import Array, whole
from fctn_cli.compression.coding.planes import pack_planes, unpack_planes
from fctn_cli.compression.coding.quantizer import dequantize
from fctn_cli.compression.encoded import Corrections, Lattice, Scaling
from fctn_cli.compression.missing import Mask, pack_mask

EXACT_DEFLATION = 1  # zlib's level. The low bytes of floats are noise, on which higher levels only spend time.


def snap(values: Array, lattice: Lattice | None) -> Array:
    """Return the lattice's nearest points."""
    if lattice is None:
        return values
    points = values - lattice.origin
    points /= lattice.spacing
    np.rint(points, out=points)
    points *= lattice.spacing
    points += lattice.origin
    return points


def add_counts(predicted: Array, counts: Array, corrections: Corrections) -> Array:
    """Move a float64 prediction by its counts, in place."""
    predicted += (dequantize(counts, corrections.bias) if corrections.bias else counts) * corrections.step
    return predicted


def settle(values: Array, lattice: Lattice | None, scaling: Scaling, dtype: DTypeLike) -> Array:
    """Snap, clip and round corrected values. No step of this ever swaps the order of two values."""
    return np.clip(snap(values, lattice), scaling.low, scaling.high, out=np.empty(values.shape, dtype))


def pin(values: Array, marks: Array, pins: tuple[float, ...]) -> None:
    """Give each entry whose mark is k > 0 the k-th pin, in place."""
    places = np.flatnonzero(marks != 0)
    chosen = marks.reshape(-1)[places]
    if ((chosen < 0) | (chosen > len(pins))).any():
        raise ValueError("A mark stands for no pin.")
    values.reshape(-1)[places] = np.array(pins, values.dtype)[chosen - 1]


def pack_exact(values: Array, is_exact: Array) -> tuple[bytes, bytes]:
    """Return the streams of the exact mask and the exact values."""
    mask = pack_mask(is_exact)
    return mask, pack_planes(values[is_exact], EXACT_DEFLATION) if mask else b""


def unpack_exact(mask: bytes, stream: bytes, shape: tuple[int, ...], dtype: np.dtype[np.floating]) -> Array:
    """Return a block with the exact values in their places, and NaN elsewhere."""
    is_exact, block = Mask(mask, shape)[whole(shape)], np.full(shape, np.nan, dtype)
    block[is_exact] = unpack_planes(stream, int(np.count_nonzero(is_exact)), dtype)
    return block
