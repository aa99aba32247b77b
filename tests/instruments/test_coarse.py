from pathlib import Path

import numpy as np
import pytest
import rasterio
from scipy.ndimage import gaussian_filter, zoom

import fctn_cli
from fctn_cli.recovery.measurement.averaging import averaged, repeated
from tests.products import DATES, pixels, raster

RATIOS = {"B02": 1, "B08": 1, "B05": 2, "B11": 3, "B09": 6}


def landscape(shape, seed=0):
    """Bands × rows × columns: fields with sharp borders, of three kinds of cover."""
    rng = np.random.default_rng(seed)
    cover = gaussian_filter(rng.standard_normal((3, *shape)), (0, 2, 2)).argmax(0)
    spectra = np.array([[500, 900, 1500], [3500, 1800, 2400], [1200, 2600, 1500], [2800, 900, 2000], [900, 700, 2500]])
    return (spectra[:, cover] * (1 + 0.3 * gaussian_filter(rng.standard_normal(shape), 1))).astype("f4")


def enlarged(truth):
    return np.stack(
        [repeated(averaged(band, ratio), ratio) for band, ratio in zip(truth, RATIOS.values(), strict=True)]
    )


def name(day, band, size=None):
    return f"T33UUP_{day:%Y%m%d}T100031_{band}_{size or 10 * RATIOS[band]}m.tif"


def write_scene(day, truth, dtype="f4", **place):
    for (band, ratio), values in zip(RATIOS.items(), truth, strict=True):
        raster(f"in/{name(day, band)}", averaged(values, ratio).astype(dtype), size=10 * ratio, **place)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("ratio", [2, 3, 6])
def test_averaging_and_its_adjoint_agree(ratio):
    rng = np.random.default_rng(0)
    x, y = rng.random((2, 4 * ratio, 5 * ratio)), rng.random((2, 4, 5))
    assert np.vdot(averaged(x, ratio), y) == pytest.approx(np.vdot(x, repeated(y, ratio)) / ratio**2)


def test_three_ratios_come_to_the_finest_grid(fctn, read):
    truth = landscape((72, 84))
    write_scene(DATES[0], truth)
    raster(f"in/{name(DATES[0], 'B02', 20)}", averaged(truth[0], 2), size=20)  # as Level-2A products have
    assert "--sharpen" in fctn("complete in -o out.frames", code=2).err
    assert "nothing to fill" not in fctn("complete in --sharpen -o out.frames --save-error error.frames").err
    for (band, ratio), own in zip(RATIOS.items(), truth, strict=True):
        given, result, error = (pixels(f"{f}/{name(DATES[0], band)}") for f in ("in", "out.frames", "error.frames"))
        np.testing.assert_allclose(averaged(result, ratio), given, rtol=1e-5)
        cubic = zoom(given, ratio, order=3, grid_mode=True, mode="reflect")
        assert rms(result - own) <= 0.35 * rms(cubic - own) + 1e-3
        assert np.mean(np.abs(result - own) <= 1.96 * error) > 0.85 and rms(error) <= rms(cubic - own)
    with rasterio.open(f"out.frames/{name(DATES[0], 'B09')}") as file:
        assert file.transform == rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)
    assert read("out.frames.json")["pixel_ratios"] == [1, 2, 1, 6, 3]


def test_clouds_are_filled_in_the_same_run(fctn):
    truth = landscape((60, 60))
    for k, day in enumerate(DATES):
        classes = np.full((30, 30), 4, "uint8")
        classes[2 + 6 * k : 10 + 6 * k, 4:20] = 9  # it covers parts of the coarsest pixels too
        write_scene(day, np.where(repeated(classes, 2) == 9, 9000, truth * (1 + 0.1 * k)), "uint16")
        raster(f"in/{name(day, 'SCL', 20)}", classes, size=20)
    fctn("complete in --sharpen --mask-classes sentinel2 -o out.frames --effort fast")
    for k, day in enumerate(DATES):
        result = np.stack([pixels(f"out.frames/{name(day, band)}") for band in RATIOS])
        assert rms(result - truth * (1 + 0.1 * k)) < 0.2 * truth.std()


def test_scenes_of_different_extent_are_aligned_first(fctn):
    truth = landscape((48, 66))
    write_scene(DATES[0], truth[..., :54])
    write_scene(DATES[1], truth[..., 12:], west=5e5 + 120)
    fctn("complete in --sharpen --align intersection -o out.frames")
    result = pixels(f"out.frames/{name(DATES[1], 'B05')}")
    assert rms(result - truth[2, :, 12:54]) < 0.3 * rms((enlarged(truth) - truth)[2])


def test_blocks_keep_each_mean_and_leave_no_seam():
    truth = landscape((720, 36))
    given, truth = enlarged(truth)[:, 5:-2, 1:], truth[:, 5:-2, 1:]  # the cube begins and ends within a cell
    restored = fctn_cli.restore(given, sharpen=True, axes="BYX")
    assert restored.report["blocks"] == 2
    np.testing.assert_allclose(enlarged(restored.values[:, 1:-4, 5:]), given[:, 1:-4, 5:], rtol=1e-5)
    misses = restored.values - truth
    assert rms(misses[:, 345:370]) < 1.3 * rms(misses) < 0.3 * rms(given - truth)


def test_robust_denoises_and_sharpens():
    truth = landscape((60, 60))
    given = enlarged(truth)
    given[:2] += 150 * np.random.default_rng(0).standard_normal(given[:2].shape, "f4")
    misses = fctn_cli.robust(given, sharpen=True, axes="BYX", effort="fast") - truth
    assert rms(misses[:2]) < rms((given - truth)[:2]) and rms(misses[2:]) < 0.6 * rms((given - truth)[2:])


def test_what_cannot_be_sharpened_is_refused(fctn):
    assert "no band of coarser pixels" in fctn("complete scan.h5 --sharpen", code=2).err
    write_scene(DATES[0], landscape((36, 36)))
    raster(f"in/{name(DATES[0], 'B05')}", np.ones((18, 18), "f4"), size=20, west=5e5 + 5)
    assert "not made of whole pixels" in fctn("complete in --sharpen -o out.frames", code=2).err
    assert not Path("out.frames").exists()
