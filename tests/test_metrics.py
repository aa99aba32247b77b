import numpy as np
import pytest
from skimage.metrics import normalized_root_mse, peak_signal_noise_ratio, structural_similarity

from fctn_cli import metrics
from tests.scenes import scene


@pytest.mark.parametrize("shape", [(30, 34), (30, 34, 3, 2)])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (255, 0), (1e-9, 0), (10, 273)])
@pytest.mark.parametrize("patch", [10**6, 200])
def test_metrics_equal_scikit_images(shape, scale, offset, patch):
    truth = scene(shape).astype(float) * scale + offset
    result = truth + 0.05 * scale * np.random.default_rng(0).standard_normal(shape)
    pairs = list(zip(*(each.reshape(30, 34, -1).T for each in (truth, result)), strict=True))
    quality = metrics.measure(truth, result, offset, offset + scale, patch)
    assert quality.mpsnr == pytest.approx(
        np.mean([peak_signal_noise_ratio(*p, data_range=scale) for p in pairs]), abs=1e-3
    )
    assert quality.mssim == pytest.approx(
        np.mean([structural_similarity(*p, data_range=scale) for p in pairs]), abs=1e-4
    )
    assert quality.mrse == pytest.approx(np.mean([normalized_root_mse(*p) for p in pairs]), rel=1e-4)


def test_entries_without_a_truth_do_not_count():
    truth = np.full((20, 20), 0.5)
    result = truth + 0.1
    truth[:5], result[:5] = np.nan, 99
    assert metrics.measure(truth, result, 0, 1).mpsnr == pytest.approx(20, abs=1e-4)


def test_an_exact_result_and_a_picture_smaller_than_the_window():
    truth = scene((4, 5, 2))
    assert metrics.measure(truth, truth, 0, 1) == metrics.Quality(120, None, 0)
