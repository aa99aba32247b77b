"""The spectral start: a Gaussian model of the whole array, then of each region, fitted to scattered samples."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.measurement.model import Guide
from fctn_cli.recovery.measurement.outliers import OutlierMixture, plausible
from fctn_cli.recovery.priors.spectral.basis import cosine_basis, rescaled_basis
from fctn_cli.recovery.priors.spectral.levels import Levels, levels_of, scale_factors
from fctn_cli.recovery.priors.spectral.passband import passband
from fctn_cli.recovery.priors.spectral.spectrum import Spectrum
from fctn_cli.recovery.problem import Effort, State
from fctn_cli.recovery.solvers.message_passing import WienerFilter
from fctn_cli.recovery.tiles import Tiling
from fctn_cli.recovery.validation.hiding import HeldOut
from fctn_cli.tensor.transforms import transform

TEXTURE = 0.016  # white noise under this share of the range is the scene's own grain, and is kept
OUTLIER_STEPS = 8  # further steps, in which the outliers are found
EAGER_STEPS = 10  # after these the outliers change little, and but for dither are judged at every other step
LONGEST = 4  # times the effort's least number of steps
TILE_STEPS = 5  # a tile starts from the whole's answer; more steps learn its noise
BATCH_ENTRIES = 250_000  # of tiles that go through the filter together: as many as stay in cache


@dataclass(frozen=True)
class SpectralFit:
    """Arrays are in the standard units of `levels`, and so is the variance `noise`."""

    levels: Levels
    estimate: Array
    prior: Array
    chance: Array  # of being an inlier, at each sample; 0 elsewhere
    basis: list[Array]
    spectrum: Spectrum
    gain: Array  # of the Wiener filter, in each cell of the spectrum
    noise: float
    errors: Array  # on the held-out samples after each step, in the data's units

    def state(self) -> State:
        plain = {name: np.asarray(getattr(self, name)) for name in ("estimate", "prior", "chance", "gain", "errors")}
        lists = {"basis": self.basis, "factor": self.levels.factors}
        numbered = {f"{name}{axis}": array for name, arrays in lists.items() for axis, array in enumerate(arrays)}
        return (
            plain | numbered | {"level": self.levels.level, "power": self.spectrum.power, "noise": np.array(self.noise)}
        )

    @classmethod
    def from_state(cls, state: State) -> "SpectralFit":
        shape = state["prior"].shape
        return cls(
            levels=Levels(state["level"], tuple(state[f"factor{axis}"] for axis in range(len(shape) - 2))),
            basis=[state[f"basis{axis}"] for axis in range(len(shape))],
            spectrum=Spectrum(shape, state["power"]),
            noise=float(state["noise"]),
            **{name: state[name] for name in ("estimate", "prior", "chance", "gain", "errors")},
        )

    def response(self, surprise: Array, rate: float) -> Array:
        """How the estimate moves when further samples come in that differ from it by `surprise`."""
        total = np.zeros_like(surprise)
        for box in passband(self.spectrum, self.gain):
            coefficients = transform(surprise[None], box.rows(self.basis))
            self.spectrum.multiply(coefficients, self.gain * box.cells / rate)
            total += transform(coefficients, box.rows(self.basis), transposed=True)[0]
        return total


def without(weight: Array, index: Array) -> Array:
    weight = weight.copy()
    weight.ravel()[index] = 0
    return weight


def fit_whole(
    observed: Array,
    held: Array,
    likelihood: Likelihood,
    effort: Effort,
    guide: Guide | None,
    advance: Callable[[float], None],
) -> SpectralFit:
    """Fit one model to all of `observed` but the flat positions `held`. A `guide` gives its first levels and basis."""
    known = np.isfinite(observed)
    values = np.where(known, observed, 0)
    chance = (plausible(observed) if likelihood.outliers else known).astype(np.float32)
    mixture = (
        OutlierMixture(observed, False, likelihood.step, likelihood.noise in ("poisson", "rician", "speckle"))
        if likelihood.outliers
        else None
    )
    weight = without(chance, held)
    levels = Levels(guide.level, guide.factors) if guide else levels_of(values, weight)
    if likelihood.sigma:  # the noise is white as it is
        levels = Levels(levels.level, tuple(map(np.ones_like, levels.factors)))
    standard = levels.remove(values)
    variance = float(np.vdot(weight * standard, standard) / max(weight.sum(), 1))
    wiener = WienerFilter(
        standard[None],
        weight[None],
        np.zeros_like(standard)[None],
        [*guide.basis, *cosine_basis(values.shape[-2:])] if guide else cosine_basis(values.shape),
        Spectrum.natural(values.shape, variance),
        likelihood.sigma**2 if likelihood.sigma else min(likelihood.step**2 / 6, variance),
    )
    errors: list[float] = []
    # A known noise level leaves little to learn, and another prior makes the result.
    steps = effort.spectral_steps // (3 if likelihood.sigma else 1) + (OUTLIER_STEPS if mixture else 0)
    for step in range(LONGEST * steps):
        may_stop = step >= steps and step % 2 == 0 and not (mixture and mixture.growing)
        if may_stop and errors[-1] * 10 ** (effort.spectral_price / 20) >= errors[-3]:
            break
        review = step in (steps // 2, steps - 4)
        if mixture and (review or (step >= 2 and (step < EAGER_STEPS or step % 2 or likelihood.step))):
            chance = mixture.chances(wiener.prior, levels.level, levels.scale, wiener.noise, review)
            wiener.weigh(without(chance, held)[None])
        if step in (steps // 3, 2 * steps // 3 if mixture else None) and not likelihood.sigma:
            wiener, levels = _restandardised(wiener, levels, values)
        # A fit that outlasts its least steps is still gaining. At its pace, the squared error will fall to this share.
        gaining = step >= steps and errors[-1] < errors[-3]
        outlook = (errors[-1] / errors[-3]) ** (LONGEST * steps - step) if gaining else 1.0
        wiener.step(learn=step % 2 == 1, adapt=True, measure=likelihood.noisy and not likelihood.sigma, outlook=outlook)
        if likelihood.noisy and step % 2:
            wiener.set_noise(_believed_noise(wiener, levels, likelihood))
        judge = HeldOut(held, wiener.values.ravel()[held], chance.ravel()[held])
        errors.append(judge.error(wiener.prior, levels.scale))
        advance(min((step + 1) / steps, 1))
    noise = _believed_noise(wiener, levels, likelihood) if likelihood.noisy and likelihood.sigma != 0 else 0
    return SpectralFit(
        levels, wiener.estimate()[0], wiener.prior[0], chance, wiener.basis, wiener.spectrum, wiener.gain, noise,
        np.array(errors),
    )  # fmt: skip


def _believed_noise(wiener: WienerFilter, levels: Levels, likelihood: Likelihood) -> float:
    """The variance, in standard units, that dither must have added; or the measured one, if that is clearly more."""
    if likelihood.sigma:
        return likelihood.sigma**2
    units, dither, step = float(np.mean(levels.scale**-2)), 0.0, likelihood.step
    if step:  # at a share f of the way between two levels, dither adds step²·f·(1 − f)
        between = np.clip(wiener.prior[0, ..., ::3, ::3] * levels.scale + levels.level, 0, None) / step % 1
        dither = float(np.mean(between * (1 - between) * (step / levels.scale) ** 2)) + step**2 / 1e3 * units
    return wiener.floor if wiener.floor - dither > TEXTURE**2 * units * (likelihood.noise == "auto") else dither


def _restandardised(wiener: WienerFilter, levels: Levels, values: Array) -> tuple[WienerFilter, Levels]:
    """Even out the pictures' errors, now that they are known: it is those that the filter takes for white.

    The new filter takes over the arrays of the old one.
    """
    prediction = levels.apply(wiener.prior[0], out=wiener.prior[0])
    residual = np.subtract(values, prediction, out=wiener.values[0])
    new = Levels(prediction.mean((-2, -1), keepdims=True), scale_factors(residual, wiener.weight[0]))
    ratios = (before / after for before, after in zip(levels.factors, new.factors, strict=True))
    basis = [*map(rescaled_basis, wiener.basis, ratios), *wiener.basis[-2:]]
    standard, prior = new.remove(values, out=residual)[None], new.remove(prediction, out=prediction)[None]
    return WienerFilter(standard, wiener.weight, prior, basis, wiener.spectrum, wiener.noise), new


def fit_tiles(
    standard: Array, weight: Array, whole: SpectralFit, tiling: Tiling, advance: Callable[[float], None]
) -> Array:
    """Let each tile adapt the whole's spectrum to its own samples."""
    shape = tiling.tile_shape
    basis, typical = [*whole.basis[:-2], *cosine_basis(shape[-2:])], whole.spectrum.of_tiles(shape)

    def restore(regions: list[Region]) -> Array:
        stacks = (np.stack([array[region] for region in regions]) for array in (standard, weight, whole.prior))
        values, weights, prior = stacks
        spectrum = Spectrum(shape, np.repeat(typical.power, len(regions), 0))
        wiener = WienerFilter(values, weights, prior, basis, spectrum, whole.noise)
        for _ in range(TILE_STEPS):
            wiener.step(learn=True)
        return wiener.estimate()

    return tiling.blend(restore, max(1, BATCH_ENTRIES // math.prod(shape)), advance)
