"""Looking for outliers among quantized samples never costs much."""

import pytest

import fctn_cli
from fctn_cli.degrade import Degradation, Degraded
from tests.scenes import psnr, scene

TRUTH = scene((48, 52, 10))


@pytest.mark.parametrize("how", [{"one_bit": True}, {"delta": 0.5, "sigma": 0.1}, {"delta": 0.5}], ids=str)
def test_robust_quantize_is_no_worse_than_plain_and_says_when_it_gave_up(how):
    observed = Degraded(TRUTH, 0, 1, Degradation(sampling_rate=0.5, outlier_rate=0.1, **how))[()]
    plain, robust = (fctn_cli.restore(observed, command="quantize", robust=r, error=False) for r in (False, True))
    assert psnr(TRUTH, robust.values) > psnr(TRUTH, plain.values) - 0.1
    assert any("dither" in line for line in robust.report["warnings"]) == (not robust.outliers.any())


@pytest.mark.parametrize("share", [0, 0.1])
def test_the_search_for_bad_tubes_spares_edges_and_small_objects(share):
    from skimage.data import astronaut

    truth = astronaut()[208:304, 208:304].astype("float32") / 255
    observed = Degraded(truth, 0, 1, Degradation(outlier_rate=share, tubes=True, uniform=True))[()]
    found = fctn_cli.restore(observed, outliers="tube", effort="fast", error=False).outliers
    assert found[observed == truth].mean() < 0.01
    assert found[abs(observed - truth) > 0.3].sum() >= 0.97 * (abs(observed - truth) > 0.3).sum()


@pytest.mark.parametrize("rate", [0.5, 1])
def test_many_outliers_in_a_dark_scene_are_not_taken_for_photon_noise(rate):
    truth = TRUTH**4
    observed = Degraded(truth, 0, 1, Degradation(sampling_rate=rate, outlier_rate=0.35, uniform=True))[()]
    assert psnr(truth, fctn_cli.robust(observed)) > 45
