"""Solves (W + L + s·L²) x = b on one picture, in a time proportional to its area.

W is diagonal, and L is the Laplacian of the graph that joins each pixel to its eight neighbours. The method is full
multigrid: conjugate gradients with a V-cycle as preconditioner, on ever finer grids, each started from the one before
(Briggs, Henson and McCormick, A Multigrid Tutorial, 2000). Every grid has a border of zeros, one pixel wide.
"""

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.compiled import vector_kernel

# The planes of one grid: the system; the V-cycle's input, output and scratch; and the conjugate gradients' state.
DIAGONAL, TARGET, DEGREE, DAMPING, RESIDUAL, CORRECTION, INNER, IMAGE, SOLUTION, DIRECTION = range(10)
PLANES = 10
# Jacobi steps of these two lengths make a Chebyshev smoother for the upper three quarters of the spectrum.
SHORT_STEP, LONG_STEP = np.float32(1.15), np.float32(3)
DIAGONAL_MARGIN = np.float32(1.5)  # puts a pixel whose diagonal dominates in the middle of that range
NEAR, FAR = np.float32(0.75), np.float32(0.25)  # the weights of linear interpolation between cell centres


def solve(diagonal: Array, target: Array, edges: Array, stiffness: float, steps: int) -> Array:
    """Take `steps` steps on each grid. `edges` has L's weights along rows, along columns, and along ↘ and ↙."""
    shapes = [diagonal.shape]
    while max(shapes[-1]) > 1:
        shapes.append(tuple((length + 1) // 2 for length in shapes[-1]))
    padded: Array = np.array(shapes) + 2
    ends = np.cumsum(PLANES * padded.prod(1))
    memory, layout = np.zeros(ends[-1], np.float32), np.column_stack([np.append(0, ends[:-1]), ends, padded])
    finest = memory[: ends[0]].reshape(PLANES, *padded[0])[:, 1:-1, 1:-1]
    finest[DIAGONAL], finest[TARGET] = diagonal, target
    # L scales as 1 / spacing², and a coarse cell has four times the area: so L stays, and L² falls to a quarter.
    stiffnesses = (stiffness / 4.0 ** np.arange(len(shapes))).astype(np.float32)
    greatest = 4 * max(edges[0] + edges[1], max(edges[:2]) + edges[2] + edges[3])  # of L's eigenvalues
    bounds = (greatest + stiffnesses * greatest**2).astype(np.float32)
    bounds[-1] = 0  # one pixel has no neighbours
    edges = np.array(edges, np.float32)
    _coarsen(memory, layout, edges, bounds)
    _solve_all(memory, layout, edges, stiffnesses, steps)
    return finest[SOLUTION]


@vector_kernel
def _grid(memory: Array, layout: Array, level: int) -> Array:
    return memory[layout[level, 0] : layout[level, 1]].reshape((PLANES, layout[level, 2], layout[level, 3]))


@vector_kernel
def _coarsen(memory: Array, layout: Array, edges: Array, bounds: Array) -> None:
    """Give every grid its system, which sums the finer one's over 2×2 cells, and its smoother."""
    for level in range(len(layout)):
        grid = _grid(memory, layout, level)
        height, width = grid.shape[1] - 2, grid.shape[2] - 2
        for plane in range(2 * min(level, 1)):
            fine = _grid(memory, layout, level - 1)[plane]
            for i in range(height):
                upper, lower, out = fine[2 * i + 1], fine[2 * i + 2], grid[plane, i + 1]
                for j in range(width):
                    out[j + 1] = upper[2 * j + 1] + upper[2 * j + 2] + lower[2 * j + 1] + lower[2 * j + 2]
        for i in range(height):
            for j in range(width):
                grid[INNER, i + 1, j + 1] = -1
        _laplacian(grid[INNER], grid[DAMPING], edges, grid[DEGREE])  # the damping is still 0, so this sums the edges
        for i in range(height):
            diagonal, out = grid[DIAGONAL, i + 1], grid[DAMPING, i + 1]
            for j in range(width):
                out[j + 1] = np.float32(1) / (DIAGONAL_MARGIN * diagonal[j + 1] + bounds[level])


@vector_kernel
def _solve_all(memory: Array, layout: Array, edges: Array, stiffnesses: Array, steps: int) -> None:
    for level in range(len(layout) - 1, -1, -1):
        grid = _grid(memory, layout, level)
        solution, direction, residual = grid[SOLUTION], grid[DIRECTION], grid[RESIDUAL]
        if level + 1 < len(layout):
            _add_interpolated(_grid(memory, layout, level + 1)[SOLUTION], solution)
        flat = grid.reshape((PLANES, solution.size))
        x, damping, target, diagonal = flat[SOLUTION], flat[DAMPING], flat[TARGET], flat[DIAGONAL]
        for k in range(len(x)):  # pixels with a sample jump to it
            x[k] += DIAGONAL_MARGIN * damping[k] * (target[k] - diagonal[k] * x[k])
        _apply(grid, solution, edges, stiffnesses[level], residual)
        _combine(residual, -1.0, 1.0, grid[TARGET])
        before = 1.0
        for _ in range(steps):
            _v_cycle(memory, layout[level:], edges, stiffnesses[level:])
            size = _dot(residual, grid[CORRECTION])
            _combine(direction, size / before, 1.0, grid[CORRECTION])
            _apply(grid, direction, edges, stiffnesses[level], grid[IMAGE])
            curvature, before = _dot(direction, grid[IMAGE]), size
            if not (curvature > 1e-25 and size > 1e-25):
                break
            _combine(solution, 1.0, size / curvature, direction)
            _combine(residual, 1.0, -size / curvature, grid[IMAGE])


@vector_kernel
def _v_cycle(memory: Array, layout: Array, edges: Array, stiffnesses: Array) -> None:
    """From the first grid's residual, its correction."""
    for level in range(len(layout)):
        grid = _grid(memory, layout, level)
        correction, damping, residual = grid[CORRECTION].ravel(), grid[DAMPING].ravel(), grid[RESIDUAL].ravel()
        for k in range(len(correction)):
            correction[k] = SHORT_STEP * damping[k] * residual[k]
        _relax(grid, edges, stiffnesses[level], LONG_STEP)
        if level + 1 < len(layout):
            _apply(grid, grid[CORRECTION], edges, stiffnesses[level], grid[IMAGE])
            _combine(grid[IMAGE], -1.0, 1.0, grid[RESIDUAL])
            _restrict(grid[IMAGE], _grid(memory, layout, level + 1)[RESIDUAL])
    for level in range(len(layout) - 1, -1, -1):
        grid = _grid(memory, layout, level)
        if level + 1 < len(layout):
            _add_interpolated(_grid(memory, layout, level + 1)[CORRECTION], grid[CORRECTION])
        _relax(grid, edges, stiffnesses[level], LONG_STEP)
        _relax(grid, edges, stiffnesses[level], SHORT_STEP)


@vector_kernel
def _relax(grid: Array, edges: Array, stiffness: float, step: float) -> None:
    _apply(grid, grid[CORRECTION], edges, stiffness, grid[IMAGE])
    flat = grid.reshape((PLANES, grid[0].size))
    correction, damping, residual, image = flat[CORRECTION], flat[DAMPING], flat[RESIDUAL], flat[IMAGE]
    for k in range(len(correction)):
        correction[k] += step * damping[k] * (residual[k] - image[k])


@vector_kernel
def _apply(grid: Array, picture: Array, edges: Array, stiffness: float, out: Array) -> None:
    _laplacian(picture, grid[DEGREE], edges, grid[INNER])
    _laplacian(grid[INNER], grid[DEGREE], edges, out)
    total, once, diagonal, x = out.ravel(), grid[INNER].ravel(), grid[DIAGONAL].ravel(), picture.ravel()
    for k in range(len(x)):
        total[k] = stiffness * total[k] + once[k] + diagonal[k] * x[k]


@vector_kernel
def _laplacian(picture: Array, degree: Array, edges: Array, out: Array) -> None:
    level, upright, falling, rising = edges[0], edges[1], edges[2], edges[3]
    for i in range(1, len(picture) - 1):
        above, row, below, degrees, line = picture[i - 1], picture[i], picture[i + 1], degree[i], out[i]
        for j in range(len(row) - 2):
            straight = level * (row[j] + row[j + 2]) + upright * (above[j + 1] + below[j + 1])
            slanted = falling * (above[j] + below[j + 2]) + rising * (above[j + 2] + below[j])
            line[j + 1] = degrees[j + 1] * row[j + 1] - straight - slanted


@vector_kernel
def _add_interpolated(coarse: Array, fine: Array) -> None:
    height, width = coarse.shape
    row, wide = np.empty(width, np.float32), np.empty(2 * width, np.float32)
    for i in range(1, len(fine) - 1):
        nearest = (i + 1) // 2
        near, far, out = coarse[nearest], coarse[min(max(nearest + 1 - 2 * (i % 2), 1), height - 2)], fine[i]
        for j in range(width):
            row[j] = NEAR * near[j] + FAR * far[j]
        row[0], row[width - 1] = row[1], row[width - 2]
        for j in range(width - 2):
            wide[2 * j] = NEAR * row[j + 1] + FAR * row[j]
            wide[2 * j + 1] = NEAR * row[j + 1] + FAR * row[j + 2]
        for j in range(len(out) - 2):
            out[j + 1] += wide[j]


@vector_kernel
def _restrict(fine: Array, coarse: Array) -> None:
    """The transpose of the interpolation."""
    height, width = coarse.shape
    row = np.zeros(2 * width, np.float32)
    for i in range(1, height - 1):
        first, second, third = fine[max(2 * i - 2, 1)], fine[2 * i - 1], fine[2 * i]
        fourth, out = fine[min(2 * i + 1, 2 * height - 4)], coarse[i]
        for j in range(len(first)):
            row[j] = FAR * (first[j] + fourth[j]) + NEAR * (second[j] + third[j])
        row[0], row[2 * width - 3] = row[1], row[2 * width - 4]
        for j in range(width - 2):
            out[j + 1] = FAR * (row[2 * j] + row[2 * j + 3]) + NEAR * (row[2 * j + 1] + row[2 * j + 2])


@vector_kernel
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        of_row = np.float32(0)
        for j in range(first.shape[1]):
            of_row += first[i, j] * second[i, j]
        total += float(of_row)
    return total


@vector_kernel
def _combine(out: Array, own: float, share: float, other: Array) -> None:
    """out ← own·out + share·other"""
    x, y = out.ravel(), other.ravel()
    for k in range(len(x)):
        x[k] = np.float32(own) * x[k] + np.float32(share) * y[k]
