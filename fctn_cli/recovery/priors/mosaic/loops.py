"""The compiled loops of `curvature.py`.

Pictures are bands × rows × columns, and hold whole square cells. Matrices between bands are stored for each cell,
as directions × rows of cells × bands × bands × columns of cells, so that the innermost loops run along memory.
"""

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.compiled import vector_kernel


def moments(pictures: Array, stencils: Array, side: int) -> Array:
    """The mean of g·gᵀ in each cell, for the differences g of each stencil."""
    count, height, width = pictures.shape
    sums = np.zeros((len(stencils), height // side, count, count, width // side), np.float32)
    _add_moments(
        pictures, stencils, sums, np.empty((count, side, width // side), np.float32), np.empty(width, np.float32)
    )
    return sums


def invert(matrices: Array) -> None:
    """Invert positive definite matrices in place. They are any × bands × bands × any."""
    _eliminate(matrices, np.empty(matrices.shape[3], np.float32), np.empty(matrices.shape[2:], np.float32))


def gradient(pictures: Array, stencils: Array, precisions: Array) -> Array:
    """Σ Dᵀ·P·D·pictures, over the differences D of the stencils and their `precisions` P."""
    (count, _, width), cells, out = pictures.shape, precisions.shape[4], np.zeros_like(pictures)
    scratch = (np.empty(shape, np.float32) for shape in ((count, width // cells, cells), width, cells))
    _add_gradient(pictures, stencils, precisions, out, *scratch)
    return out


@vector_kernel
def _differences(pictures: Array, row: int, stencil: Array, out: Array, line: Array) -> None:
    """Bands × places in a cell × cells: one row of a three-point difference, with 0 where it would leave the picture.

    A `stencil` has a step in rows and one in columns, and the weights before, at and after a pixel.
    """
    down, right, before, centre, after = int(stencil[0]), int(stencil[1]), stencil[2], stencil[3], stencil[4]
    width, side, edge = pictures.shape[2], out.shape[1], abs(right)
    for j in range(edge):
        line[j] = line[width - 1 - j] = 0
    for band in range(len(pictures)):
        first, middle = pictures[band, row - down, edge - right :], pictures[band, row, edge:]
        last, inner = pictures[band, row + down, edge + right :], line[edge:]
        for j in range(width - 2 * edge):
            inner[j] = before * first[j] + centre * middle[j] + after * last[j]
        for place in range(side):
            own = out[band, place]
            for j in range(len(own)):
                own[j] = line[j * side + place]


@vector_kernel
def _add_moments(pictures: Array, stencils: Array, sums: Array, g: Array, line: Array) -> None:
    count, height, side = len(pictures), pictures.shape[1], g.shape[1]
    for d in range(len(stencils)):
        for row in range(int(stencils[d, 0]), height - int(stencils[d, 0])):
            _differences(pictures, row, stencils[d], g, line)
            for a in range(count):
                for b in range(count):
                    total = sums[d, row // side, a, b]
                    for place in range(side):
                        for j in range(len(total)):
                            total[j] += g[a, place, j] * g[b, place, j] / np.float32(side * side)


@vector_kernel
def _eliminate(matrices: Array, factor: Array, leading: Array) -> None:
    """Gauss–Jordan elimination."""
    count, length = leading.shape
    for each in matrices:
        for pivot in range(count):
            for j in range(length):
                factor[j], each[pivot, pivot, j] = np.float32(1) / each[pivot, pivot, j], 1
            for b in range(count):
                for j in range(length):
                    leading[b, j] = each[pivot, b, j] * factor[j]
            for a in range(count):
                for j in range(length):
                    factor[j], each[a, pivot, j] = each[a, pivot, j], 0
                for b in range(count):
                    for j in range(length):
                        each[a, b, j] -= factor[j] * leading[b, j]
            for b in range(count):
                for j in range(length):
                    each[pivot, b, j] = leading[b, j]


@vector_kernel
def _add_gradient(
    pictures: Array, stencils: Array, precisions: Array, out: Array, g: Array, line: Array, total: Array
) -> None:
    (count, height, width), side = pictures.shape, g.shape[1]
    for d in range(len(stencils)):
        down, right = int(stencils[d, 0]), int(stencils[d, 1])
        edge = abs(right)
        for row in range(down, height - down):
            _differences(pictures, row, stencils[d], g, line)
            own = precisions[d, row // side]
            for a in range(count):
                for place in range(side):
                    for j in range(len(total)):
                        total[j] = 0
                    for b in range(count):
                        for j in range(len(total)):
                            total[j] += own[a, b, j] * g[b, place, j]
                    for j in range(len(total)):
                        line[j * side + place] = total[j]
                inner = line[edge:]
                for k in range(-1, 2):
                    target, weight = out[a, row + k * down, edge + k * right :], stencils[d, 3 + k]
                    for j in range(width - 2 * edge):
                        target[j] += weight * inner[j]
