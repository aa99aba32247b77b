"""Solves (W + L + s·L²) x = b on one picture, in a time proportional to its area.

W is diagonal, and L is the Laplacian of the graph that joins each pixel to its eight neighbours. The method is full
multigrid: conjugate gradients with a V-cycle as preconditioner, on ever finer grids, each started from the one before
(Briggs, Henson and McCormick, A Multigrid Tutorial, 2000). Every grid has a border of zeros, one pixel wide.

The method is written out in Python as a list of passes over the grids, which one compiled loop then runs. Written as
kernels that call kernels, it takes twice as long to compile, since numba compiles a callee again in each caller.
"""

from collections.abc import Iterator
from functools import cache, lru_cache

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.compiled import vector_kernel

# The planes of one grid: the system; the V-cycle's input, output and scratch; and the conjugate gradients' state.
DIAGONAL, TARGET, DEGREE, DAMPING, RESIDUAL, CORRECTION, INNER, IMAGE, SOLUTION, DIRECTION = range(10)
PLANES = 10
# The kinds of pass, which `_run` defines. The first three may write to the border, which is then cleared.
LAPLACIAN, FILL, DAMP, STIFFEN, JUMP, RELAX, DOT, SUBTRACT, TURN, MOVE, SUM_CELLS, INTERPOLATE, RESTRICT = range(13)
TINY = 1e-25  # an inner product below this means that the conjugate gradients are done
# Jacobi steps of these two lengths make a Chebyshev smoother for the upper three quarters of the spectrum.
SHORT_STEP, LONG_STEP = 1.15, 3.0
DIAGONAL_MARGIN = np.float32(1.5)  # puts a pixel whose diagonal dominates in the middle of that range
NEAR, FAR = np.float32(0.75), np.float32(0.25)  # the weights of linear interpolation between cell centres

Pass = tuple[float, ...]
index = np.uint64  # numba tests a signed index for being negative


def solve(diagonal: Array, target: Array, edges: Array, stiffness: float, steps: int) -> Array:
    """Take `steps` steps on each grid. `edges` has L's weights along rows, along columns, and along ↘ and ↙."""
    (layout, size), (height, width) = _grids(diagonal.shape), diagonal.shape
    memory = np.zeros(size, np.float32)
    finest = memory[: PLANES * (height + 2) * (width + 2)].reshape(PLANES, height + 2, -1)[:, 1:-1, 1:-1]
    finest[DIAGONAL], finest[TARGET] = diagonal, target
    # L scales as 1 / spacing², and a coarse cell has four times the area: so L stays, and L² falls to a quarter.
    stiffnesses = (stiffness / 4.0 ** np.arange(len(layout))).astype(np.float32)
    greatest = 4 * max(edges[0] + edges[1], max(edges[:2]) + edges[2] + edges[3])  # of L's eigenvalues
    bounds = (greatest + stiffnesses * greatest**2).astype(np.float32)
    bounds[-1] = 0  # one pixel has no neighbours
    scratch = np.zeros((2, 2 * width + 8), np.float32)
    _run(*_passes(len(layout), steps), memory, layout, np.array(edges, np.float32), stiffnesses, bounds, *scratch)
    return finest[SOLUTION]


@lru_cache(maxsize=8)
def _grids(shape: tuple[int, ...]) -> tuple[Array, int]:
    """Each grid's place in memory, height and width, with its border; and the memory that all take."""
    shapes = [shape]
    while max(shapes[-1]) > 1:
        shapes.append(tuple((length + 1) // 2 for length in shapes[-1]))
    padded: Array = np.array(shapes) + 2
    ends = np.cumsum(PLANES * padded.prod(1))
    return np.column_stack([np.append(0, ends[:-1]), padded]), int(ends[-1])


@cache
def _passes(levels: int, steps: int) -> tuple[Array, Array]:
    """The whole method: for each pass its kind, grids and planes, and its two factors."""
    tables = [np.array([*_systems(levels)])]
    for level in reversed(range(levels)):
        tables += [np.array([*_start(level, levels)]), *[_step(level, levels)] * steps]
    table = np.concatenate(tables)
    return table[:, :-2].astype(np.int64), table[:, -2:].astype(np.float32)


def _pass(kind: int, level: int, out: int, *inputs: int, source: int = 0, own: float = 1, share: float = 1) -> Pass:
    """The first of up to three `inputs` is a plane of the grid `level + source`."""
    return kind, level, level + source, out, *(*inputs, out, out, out)[:3], own, share


def _systems(levels: int) -> Iterator[Pass]:
    """Give every grid its system, which sums the finer one's over 2×2 cells, and its smoother."""
    for level in range(levels):
        if level:
            yield from (_pass(SUM_CELLS, level, plane, plane, source=-1) for plane in (DIAGONAL, TARGET))
        yield _pass(FILL, level, INNER, share=-1)
        yield _pass(LAPLACIAN, level, DEGREE, INNER, DAMPING)  # the damping is still 0, so this sums the edges
        yield _pass(DAMP, level, DAMPING, DIAGONAL)


def _start(level: int, levels: int) -> Iterator[Pass]:
    """A grid's first solution, from the coarser one's, and its residual."""
    if level + 1 < levels:
        yield _pass(INTERPOLATE, level, SOLUTION, SOLUTION, source=1)
    yield _pass(JUMP, level, SOLUTION, DAMPING, TARGET, DIAGONAL)
    yield from _apply(level, SOLUTION, RESIDUAL)
    yield _pass(SUBTRACT, level, RESIDUAL, TARGET)


@cache
def _step(level: int, levels: int) -> Array:
    """The passes of one step of the conjugate gradients."""
    return np.array([
        *_v_cycle(level, levels),
        _pass(DOT, level, RESIDUAL, CORRECTION),
        _pass(TURN, level, DIRECTION, CORRECTION),
        *_apply(level, DIRECTION, IMAGE),
        _pass(DOT, level, DIRECTION, IMAGE),
        _pass(MOVE, level, SOLUTION, DIRECTION),
        _pass(MOVE, level, RESIDUAL, IMAGE, share=-1),
    ])  # fmt: skip


def _v_cycle(level: int, levels: int) -> Iterator[Pass]:
    """From the grid's residual, its correction."""
    yield _pass(RELAX, level, CORRECTION, DAMPING, RESIDUAL, IMAGE, own=0, share=SHORT_STEP)
    yield from _relax(level, LONG_STEP)
    if level + 1 < levels:
        yield from _apply(level, CORRECTION, IMAGE)
        yield _pass(SUBTRACT, level, IMAGE, RESIDUAL)
        yield _pass(RESTRICT, level + 1, RESIDUAL, IMAGE, source=-1)
        yield from _v_cycle(level + 1, levels)
        yield _pass(INTERPOLATE, level, CORRECTION, CORRECTION, source=1)
    yield from _relax(level, LONG_STEP)
    yield from _relax(level, SHORT_STEP)


def _relax(level: int, step: float) -> Iterator[Pass]:
    yield from _apply(level, CORRECTION, IMAGE)
    yield _pass(RELAX, level, CORRECTION, DAMPING, RESIDUAL, IMAGE, share=step)


def _apply(level: int, plane: int, out: int) -> Iterator[Pass]:
    """out ← (W + L + s·L²)·plane"""
    yield _pass(LAPLACIAN, level, INNER, plane, DEGREE)
    yield _pass(LAPLACIAN, level, out, INNER, DEGREE)
    yield _pass(STIFFEN, level, out, INNER, DIAGONAL, plane)


@vector_kernel
def _run(
    passes: Array, factors: Array, memory: Array, layout: Array, edges: Array, stiffnesses: Array, bounds: Array,
    row: Array, wide: Array,
) -> None:  # fmt: skip
    """Each pass reads the planes `x`, `y` and `z`, and writes `out`. All are flat. `row` and `wide` are scratch."""
    latest = previous = earlier = 1.0  # the last three inner products
    across, upright, falling, rising = edges[0], edges[1], edges[2], edges[3]
    for at in range(len(passes)):
        kind, level, source, own, share = passes[at, 0], passes[at, 1], passes[at, 2], factors[at, 0], factors[at, 1]
        height, width, x_height, x_width = layout[level, 1], layout[level, 2], layout[source, 1], layout[source, 2]
        size, grid = height * width, memory[layout[level, 0] :]
        out, x = grid[passes[at, 3] * size :], memory[layout[source, 0] + passes[at, 4] * x_height * x_width :]
        y, z = grid[passes[at, 5] * size :], grid[passes[at, 6] * size :]
        if kind == LAPLACIAN:
            for k in range((height - 2) * width - 2):
                here, below = k + width, k + 2 * width
                straight = across * (x[index(here)] + x[index(here + 2)]) + upright * (x[k + 1] + x[index(below + 1)])
                slanted = falling * (x[k] + x[index(below + 2)]) + rising * (x[k + 2] + x[index(below)])
                out[index(here + 1)] = y[index(here + 1)] * x[index(here + 1)] - straight - slanted
        elif kind <= DAMP:
            bound = bounds[level]
            for k in range(width, (height - 1) * width):
                out[index(k)] = share if kind == FILL else share / (DIAGONAL_MARGIN * x[index(k)] + bound)
        elif kind == STIFFEN:
            stiffness = stiffnesses[level]
            for k in range(size):
                out[k] = stiffness * out[k] + x[k] + y[k] * z[k]
        elif kind == JUMP:  # pixels with a sample jump to it
            for k in range(size):
                out[k] += DIAGONAL_MARGIN * x[k] * (y[k] - z[k] * out[k])
        elif kind == RELAX:
            for k in range(size):
                out[k] = own * out[k] + share * x[k] * (y[k] - own * z[k])
        elif kind == DOT:
            latest, previous, earlier = 0.0, latest, previous
            for i in range(height):
                of_row = np.float32(0)
                for j in range(width):
                    of_row += out[index(i * width + j)] * x[index(i * width + j)]
                latest += float(of_row)
        elif kind <= MOVE:
            if kind == SUBTRACT:
                own = -own
            elif kind == TURN:  # by rᵀz over its last value
                own = np.float32(latest / earlier if earlier > TINY else 0.0)
            else:  # by rᵀz over the curvature
                share *= np.float32(previous / latest if latest > TINY and previous > TINY else 0.0)
            for k in range(size):
                out[k] = own * out[k] + share * x[k]
        elif kind == SUM_CELLS:
            for i in range(1, height - 1):
                for j in range(1, width - 1):
                    upper, lower = (2 * i - 1) * x_width + 2 * j, 2 * i * x_width + 2 * j
                    out[i * width + j] = x[upper - 1] + x[upper] + x[lower - 1] + x[lower]
        elif kind == INTERPOLATE:  # and add
            for i in range(1, height - 1):
                near = (i + 1) // 2
                far = near + 1 - 2 * (i & 1)
                far = near if far < 1 or far > x_height - 2 else far
                for j in range(x_width):
                    row[j] = NEAR * x[index(near * x_width + j)] + FAR * x[index(far * x_width + j)]
                row[0], row[x_width - 1] = row[1], row[x_width - 2]
                for j in range(x_width - 2):
                    wide[2 * j] = NEAR * row[j + 1] + FAR * row[j]
                    wide[2 * j + 1] = NEAR * row[j + 1] + FAR * row[j + 2]
                for j in range(width - 2):
                    out[index(i * width + j + 1)] += wide[j]
        else:  # the transpose of the interpolation
            for i in range(1, height - 1):
                second, third = (2 * i - 1) * x_width, 2 * i * x_width
                first, fourth = second - x_width * (i > 1), third + x_width * (i < height - 2)
                for j in range(x_width):
                    outer, inner = (
                        x[index(first + j)] + x[index(fourth + j)],
                        x[index(second + j)] + x[index(third + j)],
                    )
                    row[j] = FAR * outer + NEAR * inner
                row[0], row[2 * width - 3] = row[1], row[2 * width - 4]
                for j in range(width - 2):
                    outer, inner = row[2 * j] + row[2 * j + 3], row[2 * j + 1] + row[2 * j + 2]
                    out[index(i * width + j + 1)] = FAR * outer + NEAR * inner
        if kind <= DAMP:
            for i in range(height):
                out[index(i * width)] = out[index(i * width + width - 1)] = 0
