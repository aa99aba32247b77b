"""Validation under blur: when to stop sharpening, and how large the errors are."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.recovery.measurement.blur import Blurred, Convolution
from fctn_cli.recovery.pictures import blurred
from fctn_cli.recovery.validation.fresh_noise import ADDED
from fctn_cli.recovery.validation.imitation import busiest, fit_variance, variance_of

TRIAL_ENTRIES, TRIAL_PICTURES = 12_000, 4  # the latter along an axis that is not blurred
PATIENCE, MOST_STEPS = 8, 60
GRAIN = 0.08  # of the mean variance, added everywhere: flat parts have lost grain of which no trace is left


def best_step(samples: Blurred, path: Callable[[Blurred], Iterator[Array]], rng: np.random.Generator) -> int:
    """Which of the scenes on a `path` predicts best. As in `fresh_noise.py`, a part is split into two noisy copies."""
    part = samples.part(_window(samples.values, samples.psf, (1,) * samples.psf.ndim))
    fresh = part.noise * rng.standard_normal(part.values.shape, np.float32)
    judges = replace(part, values=part.values - fresh / ADDED)
    trial = replace(part, values=part.values + ADDED * fresh, noise=math.hypot(1, ADDED) * part.noise)
    misfits: list[float] = []
    for step, scene in enumerate(path(trial)):
        misfits.append(judges.misfit(scene))
        if step == MOST_STEPS or step - np.argmin(misfits) == PATIENCE:
            break
    return int(np.argmin(misfits))


def standard_errors(
    samples: Blurred, scene: Array, solve: Callable[[Blurred], Array], rng: np.random.Generator
) -> Array:
    """Those of a restored `scene`. A part of it is made smaller until it is sharp, blurred, and solved again."""
    psf = samples.psf
    factors = tuple(
        max(min(max(round(_width(psf, axis)), 2), length // (2 * side)), 1) if side > 1 else 1
        for axis, (side, length) in enumerate(zip(psf.shape, scene.shape, strict=True))
    )
    region = _window(scene, psf, factors)
    truth, noise = (_shrunk(np.broadcast_to(each, scene.shape)[region], factors) for each in (scene, samples.noise))
    blur, fresh = Convolution(psf, truth.shape), noise * rng.standard_normal(truth.shape, np.float32)
    imitation = replace(
        samples, values=blur.forward(blur.mirrored(truth)) + fresh, noise=noise, unsure=np.zeros(1, "f4")
    )
    trial = solve(imitation)[blur.inside]
    factor = fit_variance(trial - truth, _energies(trial, noise), np.ones((), bool))
    variance = variance_of(factor, _energies(scene, samples.noise))
    return np.asarray(np.sqrt(variance + GRAIN * variance.mean((-2, -1), keepdims=True)))


def _window(scene: Array, psf: Array, factors: tuple[int, ...]) -> Region:
    """A busy part of `scene`, which has the size of a trial once it is made smaller by those `factors`."""
    lengths = scene.shape[:-2]
    spans = [min(max(2 * side, TRIAL_PICTURES) * k, n) for side, k, n in zip(psf.shape, factors, lengths, strict=False)]
    rest = tuple(slice((n - span) // 2, (n + span) // 2) for n, span in zip(lengths, spans, strict=True))
    side = max(math.isqrt(TRIAL_ENTRIES * math.prod(factors[:-2]) // math.prod(spans)), 3 * max(psf.shape[-2:]))
    activity = _detail(scene[rest]).reshape(-1, *scene.shape[-2:]).sum(0)
    return (*rest, *busiest(activity, side * max(factors[-2:])))


def _shrunk(array: Array, factors: tuple[int, ...]) -> Array:
    counts = [length // factor for length, factor in zip(array.shape, factors, strict=True)]
    whole = array[tuple(slice(count * factor) for count, factor in zip(counts, factors, strict=True))]
    return np.asarray(whole.reshape(np.ravel([counts, factors], "F")).mean(tuple(range(1, 2 * array.ndim, 2))))


def _width(psf: Array, axis: int) -> float:
    """The standard deviation of the Gaussian whose profile along `axis` has the same peak."""
    return float(1 / (math.sqrt(math.tau) * np.moveaxis(psf, axis, 0).reshape(psf.shape[axis], -1).sum(1).max()))


def _detail(scene: Array) -> Array:
    return blurred(np.square(scene - blurred(scene, 1)), 1)


def _energies(scene: Array, noise: Array) -> list[Array]:
    """What errors grow with: the fine detail nearby and further off, as detail is lost beside detail; and the noise."""
    detail = _detail(scene)
    return [detail, blurred(detail, 2, 4), np.broadcast_to(np.square(noise), scene.shape)]
