"""What the files of a product leave unsaid."""

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

from fctn_cli.files import open_cube
from tests.products import DATES, picture, raster, safe_product


@pytest.mark.parametrize("suffix", [".jp2", ".tif"])
def test_sentinel_2_has_its_offset_and_its_special_values(tmp_path, read, rewrite, suffix):
    for k, day in enumerate(DATES):
        offset, values = 1000 * (k > 1), picture(k).astype(int)
        values[0, 1:3] = -offset, 65535 - offset
        safe_product(tmp_path / "in", day, values.astype("u2"), offset, suffix)
    expected = np.dstack([picture(k) / 1e4 for k in range(4)])
    expected[0, 1:3] = np.nan
    with open_cube(tmp_path / "in", bands="B04") as cube:
        assert_allclose(cube.values[()], expected)
        assert cube.warnings == []
    assert_allclose(read(rewrite(tmp_path / "in", bands="B04")), expected)


@pytest.mark.parametrize(("declaring", "missing", "words"), [(3, 4, "Taking 0 as missing in"), (1, 1, "--missing=0")])
def test_a_scene_that_has_lost_its_nodata(tmp_path, rewrite, declaring, missing, words):
    for k, day in enumerate(DATES):
        raster(
            tmp_path / f"in/{day}.tif",
            picture(k) * (1 - np.eye(12, 16, dtype="u2")),
            nodata=0 if k < declaring else None,
        )
    with open_cube(tmp_path / "in") as cube:
        assert np.isnan(cube.values[()][0, 0]).sum() == missing
        assert words in cube.warnings[0] and f"{DATES[3]}.tif" in cube.warnings[0]
    with rasterio.open(rewrite(tmp_path / "in") / f"{DATES[3]}.tif") as result:
        assert (result.nodata == 0) == (missing == 4)


@pytest.mark.parametrize(
    ("bands", "levels"), [("sr", [0, 1]), ("toa", [2, 3]), ("sr,band3", [1]), ("sr_band3,sr_band2", [1, 0])]
)
def test_a_word_chooses_a_set_of_bands_from_espa(tmp_path, read, refusal, bands, levels):
    layers = "sr_band2 sr_band3 toa_band2 toa_band3 sr_aerosol sr_cloud_qa pixel_qa sr_ndvi solar_zenith_band4"
    for day in DATES[:2]:
        for level, layer in enumerate(layers.split()):
            raster(tmp_path / f"LC08_L1TP_191026_{day:%Y%m%d}_20230101_01_T1_{layer}.tif", picture(level))
    assert "--bands" in refusal(tmp_path)
    assert_array_equal(read(tmp_path, bands=bands)[0, 0, ..., 1].ravel(), [1000 * level + 1 for level in levels])


@pytest.mark.parametrize(("count", "band"), [(8, 1), (8, 6), (4, 2), (4, 4), (1, 1)])
def test_a_band_of_a_mask(tmp_path, read, refusal, count, band):
    """Of four bands of bytes, GDAL calls the last alpha."""
    flags = np.random.default_rng(0).integers(0, 2, (4, count, 12, 16), "u1")
    for k, day in enumerate(DATES):
        scene = raster(tmp_path / f"{day:%Y%m%d}_SR.tif", [picture(k), picture(k)])
        mask = raster(tmp_path / f"{day:%Y%m%d}_udm2.tif", flags[k])
    clear = flags[:, band - 1].transpose(1, 2, 0) == 1
    assert_array_equal(np.isfinite(read(tmp_path / "*SR.tif", mask=f"{tmp_path}/*udm2.tif:{band}"))[:, :, 1], clear)
    assert_array_equal(np.isfinite(read(scene, mask=f"{mask}:{band}"))[:, :, 0], clear[..., 3])
    assert f"from 1 to {count}" in refusal(scene, mask=f"{mask}:9") and "no band 0" in refusal(scene, mask=f"{mask}:0")


def test_a_band_of_a_mask_s_variable_and_a_dataset_named_by_a_number(tmp_path, read):
    flags = np.array([np.eye(12, 16), 1 - np.eye(12, 16)])
    np.savez(tmp_path / "m.npz", flags=flags, **{"1": flags[1]})
    scene = raster(tmp_path / "a.tif", picture(0))
    for choice, clear in (("flags:1", flags[0]), ("1", flags[1])):
        assert_array_equal(np.isfinite(read(scene, mask=f"{tmp_path}/m.npz:{choice}")), clear)


def test_a_virtual_raster_s_refusal_gives_the_way_out(tmp_path, refusal):
    (tmp_path / "a.vrt").write_text('<?xml version="1.0"?>\n<VRTDataset rasterXSize="8" rasterYSize="8"/>')
    assert all("gdal_translate" in refusal(path) for path in (tmp_path / "a.vrt", tmp_path, tmp_path / "*.vrt"))
