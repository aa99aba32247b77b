"""Blur: a convolution with a point spread function. Samples near an edge also see the scene beyond it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fctn_cli.arrays import Array, Region


@dataclass(frozen=True)
class Blur:
    """`psf` has as many axes as the cube, rows × columns × the rest. It sums to 1, and its sides are odd."""

    psf: Array

    @property
    def overlaps(self) -> dict[int, int]:
        """What neighbouring blocks must share along each axis. Near its edge, a block knows less of the scene."""
        return {axis: side + side // 2 for axis, side in enumerate(self.psf.shape) if side > 1}

    def part(self, index: tuple[slice | Array, ...]) -> "Blur":
        return self


class Convolution:
    """The operator, for samples of that `shape`. The scene has `margins` around them, as wide as the `psf` reaches."""

    def __init__(self, psf: Array, shape: tuple[int, ...]) -> None:
        from scipy import fft

        self._fft, self.axes = fft, tuple(axis for axis, side in enumerate(psf.shape) if side > 1) or (psf.ndim - 1,)
        sides = {axis: fft.next_fast_len(shape[axis] + psf.shape[axis] + 1, real=True) for axis in self.axes}
        extra = [sides.get(axis, length) - length for axis, length in enumerate(shape)]
        self._sides, self.margins = list(sides.values()), [(each // 2, each - each // 2) for each in extra]
        self.inside = tuple(slice(each // 2, each // 2 + length) for each, length in zip(extra, shape, strict=True))
        padded = np.pad(psf, [(0, sides.get(axis, 1) - side) for axis, side in enumerate(psf.shape)])
        centred = np.roll(padded, [-(side // 2) for side in psf.shape], range(psf.ndim))
        self.response = fft.rfftn(centred.astype(np.float32), axes=self.axes)

        # The response's square at the frequencies of the samples' cosine transform, averaged over mirror images.
        power = np.abs(fft.rfftn(psf.astype(np.float32), [2 * shape[axis] for axis in self.axes], self.axes)) ** 2
        for axis in self.axes[:-1]:
            power = (power.take(range(shape[axis]), axis) + power.take(range(0, -shape[axis], -1), axis)) / 2
        self.mirrored_power = power.take(range(shape[self.axes[-1]]), self.axes[-1])

    def forward(self, scene: Array) -> Array:
        return self.filtered(scene, self.response)[self.inside]

    def adjoint(self, samples: Array) -> Array:
        return self.filtered(np.pad(samples, self.margins), self.response.conj())

    def filtered(self, scene: Array, gain: Array) -> Array:
        """The circular convolution that has that `gain` at each frequency."""
        return np.asarray(self._fft.irfftn(self._fft.rfftn(scene, axes=self.axes) * gain, self._sides, self.axes))

    def mirrored(self, samples: Array) -> Array:
        """A first guess at the scene."""
        return np.pad(samples, self.margins, "symmetric")


@dataclass(frozen=True)
class Blurred:
    """Samples, … × rows × columns. `noise` and `unsure` broadcast against them, and `psf` has as many axes."""

    values: Array
    psf: Array
    noise: Array  # its standard deviation
    unsure: Array  # a further variance, of entries that were filled in
    least: float  # that the scene can be
    frame_axis: int | None  # along which the denoiser is to follow patches from picture to picture

    @cached_property
    def blur(self) -> Convolution:
        return Convolution(self.psf, self.values.shape)

    def misfit(self, scene: Array) -> float:
        """The mean square of what a `scene` leaves of the samples, in units of their variance."""
        left = self.values - self.blur.forward(scene)
        return float(np.mean(np.square(left) / (self.noise**2 + self.unsure), dtype=np.float64))

    def part(self, region: Region) -> "Blurred":
        noise, unsure = (np.broadcast_to(each, self.values.shape)[region] for each in (self.noise, self.unsure))
        return replace(self, values=self.values[region], noise=noise, unsure=unsure)
