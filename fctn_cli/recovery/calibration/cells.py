"""Finds the bands whose samples are repeated over square cells of pixels."""

import math

import numpy as np

from fctn_cli.arrays import Array, Grid, slabs
from fctn_cli.errors import InputError
from fctn_cli.recovery.measurement.averaging import Averaging

WIDEST_CELL = 16  # pixels: a band that changes more seldom than that is flat, not coarse


def find_cells(values: Grid, roles: tuple[str, ...]) -> Averaging:
    """`values` is rows × columns × the rest, and `roles` says what each of those axes is."""
    changes = _changes(values)
    for axis in sorted(range(2, len(roles)), key=lambda axis: roles[axis] not in ("band", "colour")):
        rows, columns = (np.moveaxis(each, axis - 1, 0).reshape(values.shape[axis], len(each), -1) for each in changes)
        edges = [[np.flatnonzero(each.any(1)) for each in band] for band in zip(rows, columns, strict=True)]
        sides = [int(np.gcd.reduce(np.concatenate([np.diff(each) for each in band]))) for band in edges]
        ratios = tuple(side if 0 < side <= WIDEST_CELL else 1 for side in sides)
        if max(ratios) > 1:
            top, left = (_first_edge([band[k] for band in edges], ratios) for k in (0, 1))
            return Averaging(axis, ratios, (top, left))
    raise InputError(
        "--sharpen finds no band of coarser pixels. Give it a folder with each band at its own pixel size, "
        "or a cube whose coarse bands were enlarged by nearest neighbour."
    )


def _changes(values: Grid) -> tuple[Array, Array]:
    """For each row, and for each column, in each picture: whether some sample differs from the one before it."""
    height, width, *rest = values.shape
    changes = np.zeros((height, *rest), bool), np.zeros((width, *rest), bool)
    for region in slabs(values.shape):
        wider = [slice(max(part.start - 1, 0), part.stop) for part in region[:2]]
        part = values[(*wider, *region[2:])]
        for axis, span in enumerate(wider):
            differs = (np.abs(np.diff(part, axis=axis)) > 0).any(1 - axis)
            changes[axis][(slice(span.start + 1, span.stop), *region[2:])] |= differs
    return changes


def _first_edge(edges: list[Array], ratios: tuple[int, ...]) -> int:
    """The first position at which a cell of every band begins."""
    for start in range(math.lcm(*ratios)):
        if not any(((each - start) % ratio).any() for each, ratio in zip(edges, ratios, strict=True)):
            return start
    raise InputError(
        "The coarse bands' pixels share no corners, so --sharpen needs them one size at a time. Use --bands."
    )
