"""Kriging within one picture, with a Gaussian Markov random field that is fitted to the picture's own samples.

A picture is a plane, plus a field of precision proportional to 1/range² + L + stiffness·L², plus white noise (the
nugget). L is a Laplacian that may be stretched in one direction. With such a sparse precision, kriging is one sparse
linear system (Lindgren, Rue and Lindström, 2011). The parameters come from the variogram (Cressie, 1985).
"""

from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import product

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.compiled import vector_kernel
from fctn_cli.recovery.solvers.multigrid import solve

DISTANCES = np.array([1, 2, 4, 8, 16, 32])  # in steps along each of the directions
DIRECTIONS = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])
LAGS = (DISTANCES[:, None, None] * DIRECTIONS).reshape(-1, 2)
# Kriging depends most on the variogram near 0 (Stein, 1999), so the longer lags count for little beside the range.
LAG_WEIGHTS = np.repeat([1, 1, 0.5, 0.1, 0.02, 0], len(DIRECTIONS))
ENOUGH_PAIRS = 600 * np.repeat(DISTANCES, len(DIRECTIONS))  # with this many, a lag has half of its weight
FEWEST_PAIRS = 30
VARIOGRAM_SAMPLES = 10_000  # rows are skipped beyond this many
SILL = 0.9  # the range is the distance at which the semivariance reaches this share of the variance
LONG_RANGE = 300  # pixels, if it never does
STIFFNESSES = (0, 0.3, 1, 3, 10, 30, 100)
NUGGETS = (0.003, 0.03, 0.1, 0.3, 1, 3, 10)  # as multiples of the field's semivariance between neighbours
STRETCHES, ANGLES = (1.6, 2.8, 5), 12  # ratios of L's two principal weights; beyond 5.8 an edge's would be negative
TREND_DOUBT = 0.3  # a plane is halved if it explains this much variance for each unit that it leaves


@dataclass(frozen=True)
class Field:
    """`edges` holds the Laplacian's weight for each of DIRECTIONS. `nugget` is a variance, in the field's own units."""

    range: float = 32
    stiffness: float = 1
    nugget: float = 0.02
    edges: tuple[float, ...] = (1, 1, 0, 0)


def krige(picture: Array, weight: Array, steps: int) -> tuple[Array, Field]:
    """The expected picture without its nugget, given the pixels whose `weight` is 1 and not 0; and the fitted field."""
    trend = _trend(picture, weight)
    rest = picture - trend
    rest *= weight
    field = fit_field(rest, weight)
    diagonal = weight * np.float32(1 / field.nugget) + np.float32(field.range**-2)
    rest *= np.float32(1 / field.nugget)
    trend += solve(diagonal, rest, np.array(field.edges), field.stiffness, steps)
    return trend, field


def _trend(picture: Array, weight: Array) -> Array:
    """The least-squares plane, shrunk toward the mean, and level beyond the values that it takes among the samples."""
    rows, columns = map(_powers, picture.shape)
    (count, x, xx), (y, xy, _), (yy, _, _) = (rows @ weight @ columns.T).tolist()
    mean = float(np.vdot(picture, weight)) / count
    centred = (picture - mean) * weight
    (total, on_x), (on_y, _) = (rows[:2] @ centred @ columns[:2].T).tolist()
    # The normal equations about the samples' centre, in plain numbers: numpy would take longer to start than to solve.
    x, y = x / count, y / count
    xx, yy, xy = (xx - count * x * x + 1) * (1 + 1e-5), (yy - count * y * y + 1) * (1 + 1e-5), xy - count * x * y
    on_x, on_y, determinant = on_x - total * x, on_y - total * y, xx * yy - xy**2
    across, down = (yy * on_x - xy * on_y) / determinant, (xx * on_y - xy * on_x) / determinant
    explained = max(across * on_x + down * on_y, 0)
    kept = explained / (explained + TREND_DOUBT * max(float(np.vdot(centred, centred)) - explained, 0) + 1e-30)
    plane = (kept * down * (rows[1] - y)).astype(np.float32)[:, None] + (kept * across * (columns[1] - x)).astype(
        np.float32
    )
    at_samples = plane * weight
    return np.asarray(plane.clip(at_samples.min(), at_samples.max()) + mean)


@lru_cache(maxsize=8)
def _powers(length: int) -> Array:
    """1, the position and its square."""
    return np.arange(length, dtype=np.float64) ** np.arange(3)[:, None]


def fit_field(centred: Array, weight: Array) -> Field:
    """The field whose variogram is nearest to the samples', on a log scale and but for a factor."""
    count = float(weight.sum())
    squares, pairs = np.zeros((2, len(LAGS)))
    _squared_differences(centred, weight, LAGS, int(count // VARIOGRAM_SAMPLES) | 1, squares, pairs)
    trust = LAG_WEIGHTS * pairs / (pairs + ENOUGH_PAIRS)
    if pairs @ LAG_WEIGHTS < FEWEST_PAIRS or not squares.any():
        return Field()
    variance = float(np.vdot(centred * weight, centred)) / count
    all_squares, all_pairs = (each.reshape(len(DISTANCES), -1).sum(1) for each in (squares, pairs))
    level = (all_squares > 2 * SILL * variance * all_pairs) & (all_pairs > FEWEST_PAIRS)
    reach = max(int(DISTANCES[level.argmax()]), 2) if level.any() else LONG_RANGE
    parameters, variograms, squared = _variograms(reach)
    trust = (trust / trust.sum()).astype(np.float32)
    seen = np.log((squares + 1e-6 * squares.max()) / (pairs + 1e-9)).astype(np.float32)
    seen -= seen @ trust
    misfit = trust @ squared - (trust @ variograms) ** 2 - (2 * trust * seen) @ variograms
    stiffness, nugget, *edges = parameters[misfit.argmin()].tolist()
    return Field(reach, stiffness, nugget, tuple(edges))


@vector_kernel
def _squared_differences(picture: Array, weight: Array, lags: Array, stride: int, squares: Array, pairs: Array) -> None:
    """For each lag, add up the squared differences between samples, and their number, on every `stride`-th row."""
    height, width = picture.shape
    for k in range(len(lags)):
        down, left, right = lags[k, 0], max(-lags[k, 1], 0), max(lags[k, 1], 0)
        for i in range(0, height - down, stride):
            here, there = picture[i, left:], picture[i + down, right:]
            seen_here, seen_there = weight[i, left:], weight[i + down, right:]
            total = count = np.float32(0)
            for j in range(width - left - right):
                both, difference = seen_here[j] * seen_there[j], here[j] - there[j]
                total += both * difference * difference
                count += both
            squares[k] += total
            pairs[k] += count


@cache
def _variograms(reach: int) -> tuple[Array, Array, Array]:
    """For each field of that range: its stiffness, nugget and edges. Then LAGS × fields: log semivariance, and square.

    γ(h) = nugget + ∫ (1 − cos k·h) / (1/range² + λ(k) + stiffness·λ(k)²) dk / 4π², where λ is the Laplacian's symbol.
    """
    edges, symbols, integrals = _quadrature()
    parameters, variograms = [], []
    for stiffness in STIFFNESSES:
        smooth = (1 / (np.float32(reach**-2) + symbols + np.float32(stiffness) * symbols**2)) @ integrals
        for nugget in np.array(NUGGETS) * smooth[0, 0]:
            parameters.append(np.column_stack([np.tile((stiffness, nugget), (len(edges), 1)), edges]))
            variograms.append(np.log(smooth + nugget))
    table = np.concatenate(variograms, dtype=np.float32).T.copy()
    return np.concatenate(parameters), table, table**2


@cache
def _quadrature() -> tuple[Array, Array, Array]:
    """Every Laplacian's edges, its symbol on cells of frequencies, and each cell's ∫ (1 − cos k·h) dk / 4π² at LAGS."""
    laplacians = [(1.0, 1.0, 0.0, 0.0)]
    for stretch, angle in product(STRETCHES, np.arange(ANGLES) * np.pi / ANGLES):
        axis = np.array([np.cos(angle), np.sin(angle)])
        (across, shear), (_, down) = (np.eye(2) + (stretch - 1) * np.outer(axis, axis)) / stretch**0.5
        laplacians.append((across - abs(shear), down - abs(shear), max(shear, 0), max(-shear, 0)))
    limits = np.concatenate([np.geomspace(0.004, 0.5, 18), np.linspace(0.5, np.pi, 12)[1:]])  # finer toward the peak
    limits = np.concatenate([-limits[::-1], [0], limits])
    centres, widths = (limits[1:] + limits[:-1]) / 2, np.diff(limits)
    frequencies = np.array(list(product(centres, centres)))
    symbols = np.array(laplacians) @ (2 - 2 * np.cos(DIRECTIONS @ frequencies.T))
    areas = np.array(list(product(widths, widths)))
    averaging = np.sinc(areas[:, None] * LAGS / (2 * np.pi)).prod(-1)
    integrals = areas.prod(1, keepdims=True) * (1 - averaging * np.cos(frequencies @ LAGS.T)) / (4 * np.pi**2)
    return np.array(laplacians), symbols.astype(np.float32), integrals.astype(np.float32)
