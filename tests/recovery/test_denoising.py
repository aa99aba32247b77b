"""The denoiser by itself, told the noise."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from fctn_cli.recovery.measurement.noise_spectrum import NoiseSpectrum
from fctn_cli.recovery.priors.denoising.components import first_estimate
from fctn_cli.recovery.priors.denoising.groups import _noise_projector, denoise
from tests.scenes import psnr

RAMP = np.exp(-np.hypot(*np.indices((16, 16))) / 3)
COARSE = NoiseSpectrum((RAMP / RAMP.mean())[None].astype(np.float32))


def normal(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def shapes(channels=1):
    """Flat areas with sharp, curved edges, which repeat as patches do."""
    field = gaussian_filter(normal((2, 72, 80), 5), (0, 6, 6)) > 0
    return np.tensordot(np.random.default_rng(1).uniform(0.2, 0.5, (channels, 2)), field, 1).astype(np.float32)


@pytest.mark.parametrize("channels", [1, 3, 20])
def test_groups_improve_on_the_first_estimate(channels):
    truth = shapes(channels)
    noisy = truth + 0.1 * normal(truth.shape)
    assert psnr(truth, denoise(noisy, 0.1)) > psnr(truth, 0.1 * first_estimate(noisy / 0.1)) + 1


def test_knowing_the_spectrum_pays():
    truth = shapes()
    noisy = truth + 0.1 * COARSE.coloured(normal(truth.shape))
    assert psnr(truth, denoise(noisy, 0.1, COARSE)) > psnr(truth, denoise(noisy, 0.1)) + 1


def test_whitening_is_undone_and_keeps_the_variance():
    spectrum, white = NoiseSpectrum(np.float32([[[2]], [[0.5]], [[0.5]]]) * COARSE.power), normal((3, 90, 100))
    assert spectrum.coloured(white).var() == pytest.approx(1, rel=0.2)
    np.testing.assert_allclose(spectrum.whitened(spectrum.coloured(white)), white, atol=1e-3)


def test_the_projector_agrees_with_an_eigendecomposition():
    rows = normal((3, 12, 30)) * np.geomspace(0.1, 10, 12, dtype=np.float32)[:, None]
    powers, vectors = np.linalg.eigh((rows @ rows.mT).astype(float))
    gain = 1 / (1 + powers / 30)
    for _ in range(2):
        gain = 3 * gain**2 - 2 * gain**3
    np.testing.assert_allclose(_noise_projector(rows @ rows.mT, 30), vectors * gain[:, None] @ vectors.mT, atol=1e-4)


@pytest.mark.parametrize("shape", [(16, 17), (5, 40), (1, 1, 30, 30), (4, 2, 20, 20)], ids=str)
def test_faint_noise_on_any_shape_is_not_made_worse(shape):
    truth = gaussian_filter(normal(shape), 2)
    noisy = truth + 1e-4 * normal(shape, 1)
    assert psnr(truth, denoise(noisy, 1e-4, frame_axis=0 if len(shape) > 2 else None)) > psnr(truth, noisy) - 0.5
