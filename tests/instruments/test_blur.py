from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from scipy.ndimage import convolve, gaussian_filter
from skimage import data
from skimage.restoration import richardson_lucy

import fctn_cli
from fctn_cli.recovery.measurement.blur import Convolution
from tests.scenes import psnr, sampled

WIDER = (data.camera()[100:260:2, 180:356:2] / 255).astype("f4")
PHOTO = WIDER[8:-8, 8:-8]
SHAKE = np.zeros((7, 7))  # not symmetric, so that a flip or a transposition would show
SHAKE[3, :4] = SHAKE[4, 4] = SHAKE[5, 5] = SHAKE[6, 5] = 1 / 7
BELL = gaussian_filter(np.pad([[1.0]], 5), 1.3)


def noisy(values, sigma=0.01):
    return values + sigma * np.random.default_rng(0).standard_normal(values.shape, np.float32)


def seen_through(psf):
    """The edges show what lies beyond them, as a real picture's do."""
    return convolve(WIDER, psf)[8:-8, 8:-8]


def best_of_richardson_lucy(truth, given, psf):
    margins = [(side, side) for side in psf.shape]
    inner, padded = tuple(slice(side, -side) for side in psf.shape), np.pad(given.clip(0), margins, "symmetric")
    return max(psnr(truth, richardson_lucy(padded, psf, steps, clip=False)[inner]) for steps in (5, 15, 40))


@pytest.mark.parametrize(("shape", "sides"), [((20, 23), (5, 7)), ((9, 12, 14), (3, 5, 3)), ((2, 12, 14), (1, 3, 5))])
def test_the_operator_convolves_and_agrees_with_its_adjoint(shape, sides):
    rng = np.random.default_rng(0)
    psf = rng.random(sides)
    blur = Convolution(psf, shape)
    scene, samples = rng.random(blur.mirrored(np.zeros(shape)).shape), rng.random(shape)
    np.testing.assert_allclose(blur.forward(scene), convolve(scene, psf)[blur.inside], rtol=1e-4)
    assert np.vdot(blur.forward(scene), samples) == pytest.approx(np.vdot(scene, blur.adjoint(samples)))


@pytest.mark.parametrize("psf", [BELL, SHAKE], ids=["bell", "shake"])
def test_a_photo_is_sharper_than_by_richardson_lucy_and_its_edges_do_not_ring(psf):
    given = noisy(seen_through(psf))
    restored = fctn_cli.restore(given, psf=psf)
    assert psnr(PHOTO, restored.values) > best_of_richardson_lucy(PHOTO, given, psf) + 0.5
    rim = np.pad(np.zeros(np.subtract(PHOTO.shape, 6), bool), 3, constant_values=True)
    assert psnr(PHOTO[rim], restored.values[rim]) > psnr(PHOTO[rim], given[rim]) + 1
    assert 0.85 < np.mean(np.abs(restored.values - PHOTO) < 1.96 * restored.error) < 0.995
    assert 0.008 < restored.report["noise"] < 0.015  # a shake lets through some detail, which passes for noise
    assert not restored.report["warnings"]


def test_missing_entries_and_outliers_cost_little():
    given, rng = noisy(seen_through(BELL)), np.random.default_rng(1)
    damaged = sampled(np.where(rng.random(given.shape) < 0.03, 1, given), 0.8)
    damaged[30] = np.nan
    clean, result = (fctn_cli.robust(each, psf=1.3, effort="fast") for each in (given, damaged))
    assert psnr(PHOTO, result) > psnr(PHOTO, clean) - 1 > psnr(PHOTO, given) + 1


def test_beads_in_three_dimensions_under_photon_noise(fctn, read):
    rng, points = np.random.default_rng(0), np.zeros((14, 32, 36))
    points[tuple(rng.integers(2, length - 2, 20) for length in points.shape)] = 3e4
    truth = gaussian_filter(points, 0.8) + 5
    psf = gaussian_filter(np.pad([[[1.0]]], [(4, 4), (3, 3), (3, 3)]), (1.8, 1.1, 1.1), mode="constant")
    given = rng.poisson(convolve(truth, psf / psf.sum())).astype("u2")
    tifffile.imwrite("stack.tif", given, imagej=True, metadata={"axes": "ZYX"})
    np.save("psf.npy", 1000 * psf)
    assert "normalised" in fctn("robust stack.tif --psf psf.npy -o out.npy").err
    result, report = np.load("out.npy").astype(float), read("out.npy.json")
    assert psnr(truth, result) > best_of_richardson_lucy(truth, given.astype(float), psf / psf.sum()) - 1
    assert psnr(truth, result) > psnr(truth, given) + 5 and result.sum() == pytest.approx(truth.sum(), rel=0.05)
    assert report["psf_shape"] == [9, 7, 7] and report["noise_model"] == "poisson"


def test_widths_follow_the_axes_of_the_file(fctn, read):
    truth = gaussian_filter(np.random.default_rng(0).random((26, 30, 14)), 1)
    given = noisy(gaussian_filter(truth, (1.4, 0.6, 1)), 0.002)
    nibabel.Nifti1Image(given, np.eye(4)).to_filename("scan.nii")
    fctn("robust scan.nii --psf 1.4,0.6,1 -o out.nii --effort fast")
    assert psnr(truth, nibabel.load("out.nii").get_fdata()) > psnr(truth, given) + 4
    assert read("out.nii.json")["psf_shape"] == [13, 5, 9]  # tails that hold nothing are cut off


def test_data_that_is_never_negative_stays_so():
    given = np.random.default_rng(0).poisson(50 * convolve(np.where(PHOTO > 0.5, PHOTO, 0), BELL)).astype("f4")
    assert fctn_cli.robust(given, psf=BELL, effort="fast").min() >= 0


def test_blocks_leave_no_seam():
    truth = np.concatenate([PHOTO[:, :32], PHOTO[::-1, :32]] * 6)[:704]
    given = convolve(truth, BELL) + np.tile(noisy(np.zeros((128, 32), "f4")), (6, 1))[:704]
    restored = fctn_cli.restore(given, psf=BELL, effort="fast", error=False)
    misses = np.square(restored.values - truth).mean(1)
    assert restored.report["blocks"] == 2 and misses[340:364].mean() < 1.15 * misses[212:236].mean()


def test_a_function_that_is_far_too_wide_gets_a_warning():
    with pytest.warns(UserWarning, match="sharper than --psf allows"):
        fctn_cli.robust(noisy(seen_through(BELL)), psf=4, effort="fast")


def test_a_config_takes_a_width_or_a_file_beside_it(fctn):
    Path("job").mkdir()
    np.save("job/in.npy", given := noisy(seen_through(BELL)))
    np.save("job/psf.npy", BELL)
    words = 'command = "robust"\ninput = "in.npy"\noutput = "out"\neffort = "fast"\n[grid]\npsf = [1.3, "psf.npy"]\n'
    Path("job/job.toml").write_text(words)
    fctn("batch job/job.toml")
    by_width, by_file = map(np.load, Path("job/out").glob("*.npy"))
    assert min(psnr(PHOTO, by_width), psnr(PHOTO, by_file)) > psnr(PHOTO, given) + 1.5


@pytest.mark.parametrize(
    ("psf", "cause"),
    [
        (np.zeros((5, 5)), "is empty"),
        (np.where(BELL > 0.09, np.nan, BELL), "has NaN"),
        (np.ones((99, 5)), "larger than the data"),
        (np.ones((3, 3), complex), "complex"),
        ("0", "positive width"),
        ("40", "larger than the data"),
        ("none.npy", "none.npy"),
    ],
)
def test_a_bad_function_is_refused_in_one_line(fctn, psf, cause):
    np.save("in.npy", PHOTO)
    if not isinstance(psf, str):
        np.save("psf.npy", psf)
    (line,) = fctn(f"robust in.npy --psf {psf if isinstance(psf, str) else 'psf.npy'}", code=2).err.splitlines()
    assert cause in line
