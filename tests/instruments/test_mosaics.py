from pathlib import Path

import cv2
import h5py
import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from skimage import data

import fctn_cli
from fctn_cli.files.mosaics import Pattern
from fctn_cli.recovery.calibration.mosaics import find_filters
from fctn_cli.recovery.measurement.filter_array import FilterArray
from fctn_cli.recovery.priors.mosaic import curvature, loops
from tests.scenes import psnr, sampled, scene

# Halving leaves no trace of the camera's own demosaicing. This part has the suit's orange and the flag's red.
PHOTO = (data.astronaut().reshape(256, 2, 256, 2, 3).mean((1, 3)) / 255).astype("f4")[120:184, 20:92]
X_TRANS = "GGRGGB GGBGGR BRGRBG GGBGGR GGRGGB RBGBRG"


def seen(shape, pattern):
    return np.moveaxis(FilterArray(2, Pattern.parse(pattern).bands).mask((shape[2], *shape[:2])), 0, 2)


def raw(truth, pattern):
    return (truth * seen(truth.shape, pattern)).sum(2, truth.dtype)


@pytest.mark.parametrize("side", [1, 3])
def test_the_prior_is_its_own_adjoint_and_agrees_with_its_moments(side):
    rng, stencils = np.random.default_rng(0), curvature.FEW_BANDS.stencils
    x, y = rng.standard_normal((2, 4, 12, 18), np.float32)
    roots = rng.standard_normal((8, 12 // side, 4, 4, 18 // side), np.float32)
    precisions = np.einsum("diacj,dibcj->diabj", roots, roots).copy()
    of_x, of_y = (loops.gradient(each, stencils, precisions) for each in (x, y))
    assert np.vdot(of_x, y) == pytest.approx(np.vdot(x, of_y), rel=1e-3)
    assert np.vdot(of_x, x) == pytest.approx(side**2 * np.vdot(precisions, loops.moments(x, stencils, side)), rel=1e-3)


@pytest.mark.parametrize("pattern", ["RGGB", "gbrg", X_TRANS])
def test_saturated_colours_are_better_than_opencv_makes_them(pattern):
    restored = fctn_cli.restore(raw(PHOTO, pattern), mosaic=pattern)
    peer = cv2.demosaicing((255 * raw(PHOTO, "RGGB")).round().astype("u1"), cv2.COLOR_BayerRGGB2RGB_VNG) / 255
    inner, known = np.s_[3:-3, 3:-3], seen(PHOTO.shape, pattern)
    assert psnr(PHOTO[inner], restored.values[inner]) > psnr(PHOTO[inner], peer[inner]) + 2
    assert np.array_equal(restored.values[known], PHOTO[known]) and not restored.error[known].any()
    misses = np.abs(restored.values - PHOTO)[~known]
    assert 0.88 < np.mean(misses < 1.96 * restored.error[~known]) < 0.995
    assert restored.report["mosaic"] == Pattern.parse(pattern).bands.tolist()


def test_a_periodic_mask_is_recognised_wherever_it_begins():
    truth = scene((47, 50, 16))
    given = np.where(seen(truth.shape, "4x4"), truth, np.nan)[1:, 3:]
    restored = fctn_cli.restore(given, error=False)
    assert restored.report["mosaic"] == np.roll(np.arange(16).reshape(4, 4), (-1, -3), (0, 1)).tolist()
    assert psnr(truth[1:, 3:], restored.values) > 31
    for rate in (0.001, 0.06):
        values = sampled(truth, rate)
        assert find_filters(values, np.isfinite(values).any(2), np.isfinite(values).sum()) is None


def test_a_raw_file_becomes_a_colour_picture_of_its_type(fctn):
    truth = (4095 * PHOTO).astype("u2")
    tifffile.imwrite("raw.tif", raw(truth, "BGGR"))
    tifffile.imwrite("truth.tif", truth, photometric="rgb")
    fctn("complete raw.tif --mosaic BGGR --reference truth.tif --effort fast")
    with tifffile.TiffFile("raw_complete_mosaic-BGGR_effort-fast.tif") as file:
        result = file.asarray()
        assert file.pages[0].photometric == tifffile.PHOTOMETRIC.RGB and result.dtype == "u2"
    assert psnr(PHOTO, result / 4095) > 30


def test_a_folder_of_raw_frames_keeps_its_names(fctn):
    Path("in").mkdir()
    frames = [(255 * np.roll(PHOTO, k, 1)).astype("u1") for k in range(3)]
    for k, frame in enumerate(frames):
        iio.imwrite(f"in/frame{k}.png", raw(frame, "RGGB"))
    fctn("complete in --mosaic RGGB -o out.frames --effort fast")
    for k, frame in enumerate(frames):
        assert psnr(frame / 255, iio.imread(f"out.frames/frame{k}.png") / 255) > 29


def test_a_spectral_video_with_a_hole_and_a_lost_frame(fctn):
    truth = scene((36, 40, 9, 6))
    video = np.stack([raw(truth[..., k], "3x3") for k in range(6)])
    video[3], video[1, 10:26, 10:26] = np.nan, np.nan
    with h5py.File("raw.h5", "w") as file:
        file["frames"] = video
    fctn("complete raw.h5 --mosaic 3x3 --axes TYX -o out.npy --effort fast")
    result = np.load("out.npy").transpose(1, 2, 3, 0)
    assert min(psnr(truth[..., k], result[..., k]) for k in range(6)) > 29


def test_robust_removes_noise_and_hot_pixels_in_the_same_solve():
    truth, rng = np.tile(scene((64, 72, 1)), 3) * np.float32([1, 0.8, 0.5]), np.random.default_rng(0)
    given = raw(truth, "RGGB") + 0.05 * rng.standard_normal(truth.shape[:2], np.float32)
    given[20, 30] = given[41, 11] = 3
    restored = fctn_cli.restore(given, command="robust", mosaic="RGGB")
    assert psnr(truth, restored.values) > 31 and np.abs(restored.values - truth).max() < 0.2
    assert restored.outliers[20, 30, 0] and restored.outliers.sum() < 5
    assert restored.report["band_noise"] == pytest.approx([0.05] * 3, rel=0.3)


def test_blocks_and_tiles_leave_no_seam():
    truth = np.concatenate([PHOTO[:, :24], PHOTO[::-1, :24]] * 6)[:701]
    restored = fctn_cli.restore(raw(truth, "GRBG"), mosaic="GRBG", effort="fast", error=False)
    assert restored.report["blocks"] == 2
    assert np.abs(restored.values[136:-8] - restored.values[8:-136]).max() < 0.04


@pytest.mark.parametrize(
    ("words", "cause"),
    [("--mosaic RGB", "such as RGGB"), ("--mosaic 9x9", "2x2 to 8x8"), ("--mosaic RGGB", "colours or bands already")],
)
def test_what_is_no_mosaic_is_refused(fctn, words, cause):
    iio.imwrite("photo.png", (255 * PHOTO).astype("u1"))
    assert cause in fctn(f"complete photo.png {words}", code=2).err
