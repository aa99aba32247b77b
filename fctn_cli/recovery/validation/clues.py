"""What tells a large error from a small one without knowing the truth: how rough the data is, and how far a sample."""

import math
from collections.abc import Callable

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.parallel import each
from fctn_cli.recovery.measurement.mask import depths
from fctn_cli.recovery.pictures import blurred
from fctn_cli.recovery.priors.gaps.interpolation import steps_along
from fctn_cli.recovery.priors.task import Task
from fctn_cli.recovery.validation.dates import date_axis, pixel_change

PIECE_ENTRIES = 1 << 16  # pictures are taken about this many entries at a time, to stay in cache
REGIONS = 4  # along each side of a picture
BESIDE = 256  # pictures around one along an axis, whose nearness counts
FLOOR = 0.01  # of a quantity's mean, added before its logarithm is taken
DEEP = 4  # log₂ of the depth in a gap at which the samples around tell no more than their mean
FEW = 5  # a picture's residuals are pooled with this many typical ones
EVIDENCE = 0.03  # the density of samples at which their local mean is half trusted
# The coefficients that real series and videos usually give. Held-out samples move them as far as they have evidence.
EXPECTED = {
    "near roughness": 0.15, "far roughness": 0.15, "near samples": -0.6, "pixel's samples": -0.4, "far change": 0.2,
    "samples beside": -0.5, "depth": 0.15, "shallowness": -0.5,
    "semivariance": 0.9, "near residuals": 0.3, "pixel's residuals": 0.3,
}  # fmt: skip
WITHOUT_RESIDUALS = {
    "near roughness": 0.25, "far roughness": 0.3, "near change": 0.1, "pictures beside": -0.3,
    "depth": 0.7, "shallowness": -1, "pixel's change": 1,
}  # fmt: skip


class Clues:
    """Quantities at each entry of `estimate`, most of them logarithms of local variances.

    `residuals`, if there was a regression, are those of the samples about it. `prior` has the coefficients that
    are expected of the clues in the logarithm of the error's variance.
    """

    def __init__(self, task: Task, estimate: Array, residuals: Array | None = None) -> None:
        self.shape, self._gaps = estimate.shape, task.pattern == "gaps"
        self._estimate, self._weight = (self._pictures(array) for array in (estimate, task.samples.weight))
        self._residuals = None if residuals is None else self._pictures(residuals)
        self._scale = np.ones(len(self._estimate)) if task.scale is None else task.scale.ravel()
        axes = zip(task.problem.axes, self.shape[:-2], strict=False)
        self._steps = [steps_along(axis, length) for axis, length in axes]
        self._sampled = np.asarray(self._weight.any((1, 2)))
        self._coverage = self._weight.mean(0)
        some = slice(None, None, math.ceil(len(self._estimate) / 24))
        roughness = _roughness(self._estimate[some])
        self._floor = np.float32(FLOOR * roughness.mean() + 1e-14)
        self._pixel_roughness = _relative_mean(roughness, np.ones_like(roughness))
        if self._residuals is not None:
            squares = self._residuals**2
            self._pixel_residual = _relative_mean(squares, self._weight)
            self._typical = squares.sum() / self._weight[squares.any((1, 2))].sum().clip(1) + np.float32(1e-14)
        self._dates = None if task.held.pictures is None else date_axis(task.problem)
        if self._dates is not None:
            self._pixel_change = pixel_change(task.problem, self._dates)
            # A date's own noise stays however near the next one lies, so none is safer than the hidden ones mostly are.
            hidden = np.unique(task.held.index // math.prod(self.shape[-2:]))
            self._nearest = np.quantile(self._nearness(self._dates, hidden), 0.25)
        expected = EXPECTED | (WITHOUT_RESIDUALS if residuals is None else {})
        self.prior = np.array([expected.get(name.split(" along")[0], 0) for name in self._of(slice(0, 1))])

    def _pictures(self, array: Array) -> Array:
        return array.reshape(-1, *self.shape[-2:])

    def regions(self, index: Array) -> Array:
        """A number for the part of the picture, the same in all pictures, in which each flat position lies.

        Whole dates err as a whole, so there it is the number of the date among those that have a position.
        """
        if self._dates is not None:
            return np.unique(np.unravel_index(index, self.shape)[self._dates], return_inverse=True)[1]
        row, column = np.unravel_index(index, self.shape)[-2:]
        return row * REGIONS // self.shape[-2] * 2 + column * REGIONS // self.shape[-1]

    def at(self, index: Array) -> Array:
        """Clues × positions, for flat positions in rising order."""
        area = math.prod(self.shape[-2:])

        def gather(piece: slice) -> Array:
            inside = index[slice(*np.searchsorted(index, [piece.start * area, piece.stop * area]))] - piece.start * area
            shape = self._estimate[piece].shape
            position = np.unravel_index(inside, shape)
            return np.stack([np.broadcast_to(clue, shape)[position] for clue in self._of(piece).values()])

        return np.concatenate(list(each(gather, self._pieces(np.unique(index // area)))), 1)

    def mapped(self, function: Callable[[list[Array]], Array], everywhere: bool) -> Array:
        """`function` of the clues, at every entry. Unless `everywhere`, pictures that lack nothing get 0."""
        out = np.zeros_like(self._estimate)

        def fill(piece: slice) -> None:
            out[piece] = function(list(self._of(piece).values()))

        list(each(fill, self._pieces(np.flatnonzero(everywhere | ~self._weight.all((1, 2))))))
        return out.reshape(self.shape)

    def _pieces(self, pictures: Array) -> list[slice]:
        """Runs of those `pictures`, which are in rising order."""
        step = max(PIECE_ENTRIES // math.prod(self.shape[-2:]), 1)
        runs = np.split(pictures, np.flatnonzero(np.diff(pictures) > 1) + 1)
        return [slice(int(run[k]), int(run[k : k + step][-1]) + 1) for run in runs for k in range(0, len(run), step)]

    def _of(self, piece: slice) -> dict[str, Array]:
        if self._dates is not None:  # the fill of a lost date is smooth however wrong it is
            pictures = np.arange(piece.start, piece.stop)
            change = self._pixel_change[np.unravel_index(pictures, self.shape[:-2])]
            nearness = np.minimum(self._nearness(self._dates, pictures), self._nearest)
            return {"pixel's change": change, "pictures beside": nearness.astype(np.float32)}
        estimate, weight = self._estimate[piece], self._weight[piece]
        near = blurred(_roughness(estimate), 1)
        density = blurred(weight, 1)
        clues = {
            "near roughness": np.log(near + self._floor),
            "far roughness": np.log(blurred(near, 2, 4) + self._floor),
            "pixel's roughness": self._pixel_roughness,
            "near samples": np.sqrt(density - weight / 4 + 1e-6),
            "pixel's samples": np.sqrt(np.abs(self._coverage - weight / len(self._weight))),
            "value": estimate / np.sqrt(np.mean(estimate**2, (1, 2), keepdims=True) + self._floor),
            "scale": np.log(self._scale[piece, None, None]),
        }
        for axis in range(len(self._steps)):
            clues |= self._along(axis, piece)
        if self._residuals is None:
            clues["picture's roughness"] = np.log(near.mean((1, 2), keepdims=True) + self._floor)
        if self._gaps:
            depth = blurred(depths(weight > 0).astype(np.float32), 1, 2)
            clues |= {"depth": depth, "shallowness": np.exp(-depth)}
            if self._residuals is not None:
                clues |= self._of_residuals(self._residuals[piece], weight, depth)
        return {name: clue.astype(np.float32, copy=False) for name, clue in clues.items()}

    def _along(self, axis: int, piece: slice) -> dict[str, Array]:
        """How much the estimate changes from the pictures before and after, and how near samples are along the axis."""
        pictures, stride = np.arange(piece.start, piece.stop), math.prod(self.shape[axis + 1 : -2])
        place, last = pictures // stride % self.shape[axis], self.shape[axis] - 1
        sides = [np.abs(place - 1), last - np.abs(last - place - 1)]  # at an end, the one neighbour counts twice
        before, after = (pictures + (side - place) * stride for side in sides)
        change = (self._estimate[before] - self._estimate[piece]) ** 2
        change = blurred(change + (self._estimate[after] - self._estimate[piece]) ** 2, 1)
        return {
            f"near change along {axis}": np.log(change + self._floor),
            f"far change along {axis}": np.log(blurred(change, 2, 4) + self._floor),
            f"samples beside along {axis}": (self._weight[before] + self._weight[after]) / 2,
            f"pictures beside along {axis}": self._nearness(axis, pictures),
        }

    def _nearness(self, axis: int, pictures: Array) -> Array:
        """The logarithm of how near the `pictures` lie to those along the axis that have samples."""
        stride, length = math.prod(self.shape[axis + 1 : -2]), self.shape[axis]
        place, count = pictures // stride % length, min(length, BESIDE)
        others = (place - count // 2).clip(0, length - count)[:, None] + np.arange(count)
        lines = self._sampled[(pictures - place * stride)[:, None] + stride * others]
        apart = np.abs(self._steps[axis][others] - self._steps[axis][place, None])
        return np.log(np.sum(lines * (apart > 0) / (0.5 + apart) ** 2, 1) + 1e-3)[:, None, None]

    def _of_residuals(self, residuals: Array, weight: Array, depth: Array) -> dict[str, Array]:
        """The residuals' semivariance at the depth in the gap, and their size nearby and at this pixel."""
        pairs = weight[:, 1:, 1:] * weight[:, :-1, :-1], weight
        squares = pairs[0] * (residuals[:, 1:, 1:] - residuals[:, :-1, :-1]) ** 2 / 2, residuals**2
        short, sill = (
            (total.sum((1, 2), keepdims=True) + FEW * self._typical) / (count.sum((1, 2), keepdims=True) + FEW)
            for total, count in zip(squares, pairs, strict=True)
        )
        sums, counts = blurred(squares[1] / sill, 1, 2), blurred(weight, 1, 2)
        far = (blurred(sums, 4, 8) + EVIDENCE) / (blurred(counts, 4, 8) + EVIDENCE)
        return {
            "semivariance": np.log(short) + np.log(sill / short) * np.minimum((depth + 0.5) / DEEP, 1),
            "near residuals": np.log((sums + 3 * EVIDENCE * far) / (counts + 3 * EVIDENCE) + FLOOR),
            "far residuals": np.log(far + FLOOR),
            "pixel's residuals": self._pixel_residual,
        }


def _roughness(pictures: Array) -> Array:
    """The sum of the squared differences from the four neighbours."""
    total = np.zeros_like(pictures)
    for axis in (-2, -1):
        squares, sums = np.diff(pictures, axis=axis).swapaxes(0, axis) ** 2, total.swapaxes(0, axis)
        sums[1:] += squares
        sums[:-1] += squares
    return total


def _relative_mean(squares: Array, weight: Array) -> Array:
    """The logarithm of each pixel's mean over the pictures, each in units of its own mean, shrunk toward 1."""
    means = (squares.sum((1, 2)) / (weight.sum((1, 2)) + 1e-9)).astype(np.float32)
    total = np.tensordot(1 / (means + 1e-6 * means.max() + 1e-20), squares, 1)
    return np.log((total + 1) / (weight.sum(0) + 1))
