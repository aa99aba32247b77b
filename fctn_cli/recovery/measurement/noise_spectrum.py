"""Noise that is correlated between neighbouring pixels, and between the channels of a colour picture."""

from dataclasses import dataclass, field

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.tensor.transforms import apply_along, dct_matrix, transform


@dataclass(frozen=True)
class NoiseSpectrum:
    """`power` is the noise's variance at each cosine frequency of a square block, as 1 × side × side. Its mean is 1.

    A colour picture has 3 × side × side instead: one spectrum for each of its `opponents`. The default is white noise.
    """

    power: Array = field(default_factory=lambda: np.ones((1, 1, 1), np.float32))

    @property
    def is_white(self) -> bool:
        return self.power.size == 1

    @property
    def by_channel(self) -> bool:
        """Whether the channels' noises differ, so that the channels must not be mixed."""
        return len(self.power) > 1

    @property
    def pooled(self) -> "NoiseSpectrum":
        """The same for all channels."""
        return NoiseSpectrum(self.power.mean(0, keepdims=True))

    @property
    def correlation(self) -> float:
        """Between the noises of two adjacent pixels."""
        if self.is_white:
            return 0.0
        cosines = np.cos(np.pi * (np.arange(self.power.shape[-1]) + 0.5) / self.power.shape[-1])
        return float(np.mean(self.power * (cosines + cosines[:, None]) / 2))

    def opponents(self, pictures: Array, back: bool = False) -> Array:
        """Brightness and two colour differences, whose noises are independent; or from those, `back` to colours."""
        if not self.by_channel:
            return pictures
        basis = dct_matrix(len(self.power))
        return apply_along(pictures, basis.T if back else basis, pictures.ndim - 3)

    def whitened(self, pictures: Array) -> Array:
        """A linear map of … × rows × columns that turns this noise into white noise."""
        return self._filtered(self.opponents(pictures), -0.5)

    def coloured(self, pictures: Array) -> Array:
        """The inverse of `whitened`."""
        return self.opponents(self._filtered(pictures, 0.5), back=True)

    def _filtered(self, opponents: Array, exponent: float) -> Array:
        if self.is_white:
            return opponents
        side, lengths = self.power.shape[-1], opponents.shape[-2:]
        hats = [
            np.maximum(1 - np.abs(np.minimum(np.arange(n) * side / n, side - 1)[:, None] - np.arange(side)), 0)
            for n in lengths
        ]
        gain = np.exp(exponent * hats[0] @ np.log(self.power) @ hats[1].T).astype(np.float32)
        basis = [dct_matrix(length) for length in lengths]
        return transform(transform(opponents, basis) * (gain if self.by_channel else gain[0]), basis, transposed=True)


WHITE = NoiseSpectrum()
