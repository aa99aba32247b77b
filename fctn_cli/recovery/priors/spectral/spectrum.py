"""A power spectrum that is constant on cells of neighbouring frequencies, and so cheap to learn."""

from functools import lru_cache, reduce
from itertools import combinations

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.parallel import in_pieces
from fctn_cli.tensor.gradients import laplacian_eigenvalues
from fctn_cli.tensor.transforms import along, apply_along

BINS_PER_OCTAVE = 2.5  # more follow the spectrum more closely, and more of its noise
QUIET_SHARE = 0.2  # the weakest coefficients that the noise floor is read from; more let in signal
LEAST_POWER = 1e-14


@lru_cache(maxsize=64)
def frequency_bins(length: int) -> Array:
    """The bins × frequencies table of membership: single frequencies at first, then ever wider bins."""
    bins = np.unique(np.floor(BINS_PER_OCTAVE * np.log2(1 + np.arange(length))), return_inverse=True)[1]
    return (bins == np.arange(bins.max() + 1)[:, None]).astype(np.float32)


def totals(batch: Array) -> Array:
    """The sum of each member of a batch, shaped to broadcast against it."""
    return batch.reshape(len(batch), -1).sum(1).reshape(-1, *[1] * (batch.ndim - 1))


class Spectrum:
    """The variance of each transform coefficient, for a batch of arrays of one `shape`.

    `power` is batch × cells. Whatever is one number for each member has the shape that `totals` gives.
    """

    def __init__(self, shape: tuple[int, ...], power: Array) -> None:
        self.shape, self.power = shape, power
        self.bins = [frequency_bins(length) for length in shape]
        self.counts = reduce(np.multiply.outer, [bins.sum(1) for bins in self.bins])[None]
        self._shares = self.counts / self.counts.sum()

    @classmethod
    def natural(cls, shape: tuple[int, ...], variance: float) -> "Spectrum":
        """The usual decay of pictures, and of smooth change along the other axes."""
        *others, rows, columns = (
            along(frequency_bins(n) @ laplacian_eigenvalues(n) / frequency_bins(n).sum(1), axis + 1, len(shape) + 1)
            for axis, n in enumerate(shape)
        )
        power = (rows + columns + 40 / (shape[-1] * shape[-2])) ** -1.5
        for eigenvalues, length in zip(others, shape, strict=False):
            power = power / (1 + eigenvalues * length**2 / 2)
        spectrum = cls(shape, power)
        spectrum.power = power * (max(variance, LEAST_POWER) / spectrum.mean(power))
        return spectrum

    def of_tiles(self, shape: tuple[int, ...]) -> "Spectrum":
        """The spectrum that tiles of `shape`, cut from this array, have on average."""
        power = self.power
        for axis in (-2, -1):
            whole, part = self.shape[axis], shape[axis]
            nearest = np.minimum((np.arange(whole) + (whole / part - 1) / 4) * part / whole, part - 1).astype(int)
            overlap = frequency_bins(part)[:, nearest] @ self.bins[axis].T
            power = apply_along(power, overlap / overlap.sum(1, keepdims=True), axis)
        return Spectrum(shape, power)

    def mean(self, cells: Array) -> Array:
        """The mean over all coefficients of something given for each cell."""
        return totals(cells * self._shares)

    def bins_of(self, shape: tuple[int, ...]) -> list[Array]:
        """The tables of membership for a batch of that `shape`, which may hold only the first coefficients."""
        return [table[:, :length] for table, length in zip(self.bins, shape[1:], strict=True)]

    def energy(self, coefficients: Array) -> Array:
        """The sum of squares in each cell."""
        lines, (*others, table) = coefficients.reshape(-1, coefficients.shape[-1]), self.bins_of(coefficients.shape)
        sums = np.concatenate(in_pieces(lambda part: np.square(lines[part]) @ table.T, *lines.shape))
        sums = sums.reshape(*coefficients.shape[:-1], len(table))
        for axis, other in reversed(list(enumerate(others, 1))):
            sums = apply_along(sums, other, axis)
        return sums

    def multiply(self, coefficients: Array, gain: Array) -> None:
        """Multiply each coefficient, in place, by the `gain` of its cell."""
        *others, last = self.bins_of(coefficients.shape)
        for axis, table in enumerate(others, 1):
            gain = apply_along(gain, table.T, axis)
        lines, gain = coefficients.reshape(-1, coefficients.shape[-1]), gain.reshape(-1, gain.shape[-1])
        in_pieces(lambda part: np.multiply(lines[part], gain[part] @ last, out=lines[part]), *lines.shape)

    def _weakest(self, share: float, power: Array) -> Array:
        """The flat indices, weakest first, of the cells that hold that share of the coefficients."""
        order = np.argsort(power, axis=None, kind="stable")
        return order[: np.searchsorted(np.cumsum(self._shares.ravel()[order]), share) + 1]

    def loudest(self, share: float) -> float:
        """The power that this share of the coefficients exceeds."""
        return float(self.power.ravel()[self._weakest(1 - share, self.power)[-1]])

    def floor(self, energy: Array) -> float:
        """The mean energy of the coefficients that should hold the least signal.

        Only high spatial frequencies count. At the others, a learned basis has sorted the noise itself.
        """
        rows, columns = (table.argmax(1) < 0.4 * (table.shape[1] - 1) for table in self.bins[-2:])
        quiet = self._weakest(QUIET_SHARE, np.where(rows[:, None] & columns, np.inf, self.power))
        return float(energy.ravel()[quiet].sum() / self.counts.ravel()[quiet].sum())

    def learn(self, energy: Array, noise: Array, inertia: float, measured: Array | float = 1.0) -> None:
        """Scale the power toward `energy`, seen under white `noise`, over the cells of each pair of axes.

        `inertia` is the number of imagined coefficients in a group that agree with the present power.
        Where `measured` is 0, a cell's energy is unknown.
        """
        axes = range(1, self.power.ndim)
        for pair in combinations(axes, 2):
            rest = tuple(axis for axis in axes if axis not in pair)
            precision = 1 / (self.power + noise)
            gain = self.power * precision * measured
            seen = (gain * precision * energy).sum(rest, keepdims=True) + inertia
            expected = (gain * self.counts).sum(rest, keepdims=True) + inertia
            self.power = self.power * np.minimum(np.maximum(seen / expected, 0.2), 5)
        self.power = np.maximum(self.power, LEAST_POWER)

    def effective_noise(self, rate: Array, noise: float | Array, guess: Array, steps: int) -> Array:
        """The c with (rate − g)·c = noise·(1 − g), g being the mean Wiener gain at c. Newton's method in log c."""
        level = guess
        for _ in range(steps):
            gain = self.power / (self.power + level)
            mean, slope, share = self.mean(gain), self.mean(gain * (1 - gain)), noise / level
            implied = mean + share * (1 - mean)
            step = np.log(implied / rate) * implied / np.maximum(slope * (1 - share) + share * (1 - mean), 1e-12)
            level = np.maximum(level * np.exp(np.minimum(np.maximum(step, -3), 3)), noise)
        return level
