"""The checks that an archive's description makes sense. A checksum shows only that it is what some program wrote."""

import math
from collections.abc import Sequence
from dataclasses import astuple

import numpy as np

from fctn_cli.compression.encoded import LEARNED, Block, Box, Encoded
from fctn_cli.compression.exact import CODINGS, PART_ENTRIES, ExactArray
from fctn_cli.compression.layout import MOST_AXES

LONGEST_AXIS = 1 << 48


def is_valid(encoded: Encoded) -> bool:
    """Tell whether every number is of its type and in its range, and the blocks cover each entry exactly once."""
    figures = encoded.relative_error, encoded.max_error or 0.0, *(each or 0.0 for each in astuple(encoded.promise))
    return (
        encoded.dtype in ("float32", "float64")
        and 2 <= len(encoded.shape) <= MOST_AXES
        and _are_counts(encoded.shape, 1)
        and _are_finite(figures)
        and (encoded.psnr == math.inf or _are_finite((encoded.psnr,)))
        and all(isinstance(note, str) for note in encoded.notes)
        and _is_tiled(encoded.shape, encoded.blocks)
        and all(_is_valid_block(block, encoded) for block in encoded.blocks)
    )


def is_valid_array(array: ExactArray) -> bool:
    return (
        _are_counts(array.shape, 0)
        and all(part.coding in CODINGS and len(part.streams.lengths) == 1 for part in array.parts)
        and _is_tiled(array.shape, array.parts)
        and all(math.prod(part.shape) <= PART_ENTRIES for part in array.parts)
    )


def _is_valid_block(block: Block, encoded: Encoded) -> bool:
    scaling, largest = block.scaling, float(np.finfo(encoded.dtype).max)
    streams = len(encoded.shape) + 2 + (encoded.version + 1 if block.corrections else 0)
    if len(block.streams.lengths) != streams or not len(block.segments) == len(block.ranks) == len(encoded.shape):
        return False
    if corrections := block.corrections:
        lattice = astuple(corrections.lattice) if corrections.lattice else (0.0, 1.0)
        are_axes = _are_counts(corrections.differenced, 0) and corrections.differenced == tuple(
            axis for axis in range(len(block.shape)) if axis in corrections.differenced
        )
        numbers = corrections.step, corrections.bias, *corrections.pins, *lattice
        if not (encoded.version > 1 and are_axes and _are_finite(numbers) and lattice[1] > 0):
            return False
        if any(abs(value) > largest for value in corrections.pins):
            return False
    return (
        _are_counts(block.segments, 0)
        and _are_counts(block.ranks, 1)
        and all(map(_is_valid_axis, block.shape, block.segments, block.ranks))
        and _are_finite(astuple(scaling))
        and -largest <= scaling.low <= scaling.high <= largest
    )


def _is_valid_axis(length: int, segments: int, rank: int) -> bool:
    if segments == LEARNED:
        return rank <= length
    return segments <= length and rank % segments == 0 and rank < length + segments


def _is_tiled(shape: tuple[int, ...], boxes: Sequence[Box]) -> bool:
    for box in boxes:
        if not (
            len(box.start) == len(box.shape) == len(shape) and _are_counts(box.start, 0) and _are_counts(box.shape, 1)
        ):
            return False
        if any(part.stop > length for part, length in zip(box.region, shape, strict=True)):
            return False
    if sum(math.prod(box.shape) for box in boxes) != math.prod(shape):
        return False
    starts = np.array([box.start for box in boxes])
    stops = starts + np.array([box.shape for box in boxes])
    return not any(
        ((starts[:index] < stops[index]) & (starts[index] < stops[:index])).all(axis=1).any()
        for index in range(1, len(starts))
    )


def _are_counts(numbers: tuple[int, ...], least: int) -> bool:
    return all(type(number) is int and least <= number < LONGEST_AXIS for number in numbers)


def _are_finite(numbers: tuple[float, ...]) -> bool:
    return all(type(number) in (int, float) and math.isfinite(number) for number in numbers)
