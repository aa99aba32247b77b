"""A Wiener filter that learns its spectrum from scattered samples: vector approximate message passing."""

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.parallel import in_pieces
from fctn_cli.recovery.priors.spectral.basis import learned_basis
from fctn_cli.recovery.priors.spectral.passband import everything, passband
from fctn_cli.recovery.priors.spectral.spectrum import Spectrum, totals
from fctn_cli.tensor.transforms import transform

SLACK = 0.3  # of the present error, taken for noise: more learns faster from dense samples, and fits them less
RESTRAINT = 0.7  # of the step that fits the samples best; all of it zigzags
SHORTEST_STEP, LONGEST_STEP = 0.1, 0.9  # shares of a full step: the one keeps it moving, the other from ringing
INERTIA = 10  # of the spectrum: less follows a region more closely, and its noise too
LEAST_NOISE = 1e-9  # keeps the filter defined where the samples are fitted exactly
LISTED_RATE = 0.25  # up to this rate, picking the samples by a list is faster than passing over all entries


class WienerFilter:
    """Estimates a batch of arrays x from `values` = x + noise, each sample counting by its `weight`.

    `prior` predicts each entry from the samples at the other entries, and is changed in place. A step forms
    pseudo = prior + weight·(values − prior) / rate, which is x under nearly white noise of a known
    level, filters that in `basis`, and takes each entry's own part out again to get the next prior.
    """

    def __init__(
        self, values: Array, weight: Array, prior: Array, basis: list[Array], spectrum: Spectrum, noise: float
    ) -> None:
        self.values, self.prior, self.basis, self.spectrum = values, np.ascontiguousarray(prior), basis, spectrum
        self.set_noise(noise)
        self.floor = 0.0  # the white noise in the samples, as last measured
        self.weigh(weight)
        self._filtered: list[Array] = []
        self._level = spectrum.effective_noise(self.rate, self.noise, spectrum.mean(spectrum.power) + self.noise, 8)
        self.boxes = passband(spectrum, self._whole_gain())

    def set_noise(self, variance: float) -> None:
        self.noise = max(variance, LEAST_NOISE)

    def weigh(self, weight: Array) -> None:
        self.weight, self._index = weight, _listed(weight.reshape(len(weight), -1) > 0)
        self._weights, self._values = self._at_samples(weight), self._at_samples(self.values)
        self._samples = totals(self._weights).reshape(-1, *[1] * (weight.ndim - 1)) + 1e-3
        self.rate = np.minimum(self._samples / weight[0].size, 0.999)

    def step(self, *, learn: bool, adapt: bool = False, measure: bool = False, outlook: float = 1.0) -> None:
        """Improve `prior`. `learn` updates the spectrum.

        In a batch of one, `adapt` lets the basis and the computed `boxes` follow it, and `measure` updates `floor` too.
        The boxes are those for `outlook` times the present noise level, as what lies outside them is never learned.
        """
        spectrum, basis, self._filtered = self.spectrum, self.basis, []
        prior = self._at_samples(self.prior)
        pseudo, sampling_noise, misfit = self._pseudo(prior)
        noise = self.noise + SLACK * misfit
        if adapt:
            self.boxes = everything(spectrum) if learn and measure else passband(spectrum, self._whole_gain(outlook))
        boxes = self.boxes
        kept, source = np.sum([box.cells for box in boxes], 0), self._with_samples(pseudo)
        parts = [transform(source, box.rows(basis)) for box in boxes]
        if learn:
            # Learn against the noise that is really in `pseudo`, not the level that the model expects.
            actual = sampling_noise + noise
            energy = np.sum([spectrum.energy(part) * box.cells for part, box in zip(parts, boxes, strict=True)], 0)
            spectrum.power = spectrum.power * (actual / self._level)
            spectrum.learn(energy, actual, INERTIA, kept)
            if measure:
                self.floor = max(spectrum.floor(energy) - sampling_noise.item(), 0)
            if adapt:
                self.basis = learned_basis(basis, parts, spectrum, actual.item(), [box.cells for box in boxes])
            self._level = actual
        self._level = spectrum.effective_noise(self.rate, noise, self._level, 2)
        self.gain = kept * self._whole_gain()
        for box in boxes:
            spectrum.multiply(parts[0], self.gain * box.cells)
            self._filtered.append(transform(parts.pop(0), box.rows(basis), transposed=True))
        self._advance(prior, pseudo, np.minimum(spectrum.mean(self.gain), 0.9999).reshape(-1, 1))

    def estimate(self) -> Array:
        """The posterior mean at the last step."""
        return sum(self._filtered[1:], self._filtered[0])

    def _whole_gain(self, outlook: float = 1.0) -> Array:
        return self.spectrum.power / (self.spectrum.power + outlook * self._level)

    def _at_samples(self, array: Array) -> Array:
        """Batch × samples. Without a list of them, a view of all entries."""
        return array.reshape(len(array), -1) if self._index is None else array.take(self._index)

    def _with_samples(self, samples: Array) -> Array:
        """`prior` with other values at the samples. With a list of them, they are put into `prior` itself."""
        if self._index is None:
            return samples.reshape(self.prior.shape)
        self.prior.ravel()[self._index] = samples
        return self.prior

    def _pseudo(self, prior: Array) -> tuple[Array, Array, Array]:
        """Pseudo at the samples, the variance that sampling adds to it, and the prior's squared error at a sample."""
        pseudo, inverse_rate = np.empty_like(prior), 1 / self.rate.reshape(-1, 1)

        def piece(part: slice) -> Array:
            residual = self._values[:, part] - prior[:, part]
            out = np.multiply(self._weights[:, part], residual, out=pseudo[:, part])
            squares = np.vecdot(out, residual)
            out *= inverse_rate
            jumps = np.vecdot(out, out)
            out += prior[:, part]
            return np.array([squares, jumps])

        squares, jumps = np.sum(in_pieces(piece, prior.shape[1]), 0).reshape(2, *self.rate.shape)
        misfit = squares / self._samples
        return pseudo, np.maximum(jumps / self.prior[0].size - misfit, 1e-3 * misfit), misfit

    def _advance(self, prior: Array, pseudo: Array, own: Array) -> None:
        """Move the prior toward (filtered − own·pseudo) / (1 − own), as far as that predicts the samples better.

        Full steps diverge on sparse samples, and any fixed share is either slow or unsafe.
        """
        filtered, way = [self._at_samples(each) for each in self._filtered], pseudo

        def slope_and_curvature(part: slice) -> Array:
            step = np.multiply(pseudo[:, part], -own, out=way[:, part])
            for each in filtered:
                step += each[:, part]
            step *= 1 / (1 - own)
            step -= prior[:, part]
            weighted = self._weights[:, part] * step
            return np.array([np.vecdot(weighted, self._values[:, part] - prior[:, part]), np.vecdot(weighted, step)])

        slope, curvature = np.sum(in_pieces(slope_and_curvature, prior.shape[1]), 0)
        share = np.clip(RESTRAINT * slope / (curvature + 1e-30), SHORTEST_STEP, LONGEST_STEP)[:, None]
        in_pieces(lambda part: np.add(prior[:, part], share * way[:, part], out=prior[:, part]), prior.shape[1])
        if self._index is not None:
            self._advance_between_samples(share / (1 - own))
            self._with_samples(prior)

    def _advance_between_samples(self, share: Array) -> None:
        """There pseudo is the prior, which so moves straight toward the filtered array."""
        prior, first, *rest = (each.reshape(len(each), -1) for each in (self.prior, *self._filtered))

        def move(part: slice) -> None:
            step = first[:, part] - prior[:, part]
            for each in rest:
                step += each[:, part]
            step *= share
            prior[:, part] += step

        in_pieces(move, prior.shape[1], 2)


def _listed(known: Array) -> Array | None:
    """The flat positions of each row's samples, filled up to one length with other entries; None if they are many."""
    counts = [int(np.count_nonzero(row)) for row in known]
    most = max(*counts, 1)
    if most > LISTED_RATE * known.shape[1]:
        return None
    for row, count in zip(known, counts, strict=True):
        row[np.flatnonzero(~row[:most])[: most - count]] = True
    return np.flatnonzero(known).reshape(len(known), most)
