import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

from fctn_cli.cli import run
from fctn_cli.errors import InputError
from fctn_cli.files import Header, check_output, open_cube

GRID = rasterio.Affine(10, 0, 300_000, 0, -10, 5_400_000)
BAND = "T33UUP_20220612T100559_B04_10m.jp2"
PRODUCT = """<n1:Level-2A_User_Product xmlns:n1="urn:level-2a"><n1:General_Info><Product_Image_Characteristics>
<QUANTIFICATION_VALUES_LIST><BOA_QUANTIFICATION_VALUE unit="none">10000</BOA_QUANTIFICATION_VALUE>
</QUANTIFICATION_VALUES_LIST><BOA_ADD_OFFSET_VALUES_LIST><BOA_ADD_OFFSET band_id="2">-7</BOA_ADD_OFFSET>
<BOA_ADD_OFFSET band_id="3">-1000</BOA_ADD_OFFSET></BOA_ADD_OFFSET_VALUES_LIST>
</Product_Image_Characteristics></n1:General_Info></n1:Level-2A_User_Product>"""


def save(path, count=1):
    values = np.random.default_rng(0).integers(1, 1 << 15, (count, 70, 90), "u2")
    values[:, 0, :2] = 0, 32767
    path.parent.mkdir(parents=True, exist_ok=True)
    options = {"nbits": 15, "reversible": True, "quality": 100, "blockxsize": 32, "blockysize": 32, "geojp2": False}
    with rasterio.open(path, "w", "JP2OpenJPEG", 90, 70, count, "EPSG:32633", GRID, "uint16", **options) as file:
        file.write(values)
    return values


@pytest.mark.parametrize("count", [1, 3, 5])
def test_a_result_is_lossless_in_15_bits_on_the_same_grid(tmp_path, rewrite, count):
    values = save(tmp_path / "a.jp2", count)
    with rasterio.open(rewrite(tmp_path / "a.jp2", change=lambda values: values + 5)) as file:
        assert_array_equal(file.read(), np.minimum(values + 5, 32767))
        assert (file.driver, file.crs.to_epsg(), file.transform) == ("JP2OpenJPEG", 32633, GRID)
        assert file.tags(1, ns="IMAGE_STRUCTURE")["NBITS"] == "15"
    assert sorted(file.name for file in tmp_path.iterdir()) == ["a.jp2", "result.jp2"]


def test_a_sentinel_band_has_0_for_no_data(tmp_path, rewrite):
    (values,) = save(tmp_path / BAND)
    with open_cube(tmp_path / BAND, max_bytes=100) as cube:
        assert_array_equal(cube.values[()], np.where(values, values, np.nan))
        assert cube.streams and cube.axes[1].coordinates[:2] == (300_005, 300_015)
    with rasterio.open(rewrite(tmp_path / BAND, ".tif")) as file:
        assert (file.nodata, file.crs.to_epsg(), file.transform) == (0, 32633, GRID)


def test_a_band_in_its_product_is_read_as_reflectance(tmp_path, rewrite, read):
    (values,) = save(path := tmp_path / "S2B.SAFE/GRANULE/L2A_T33UUP/IMG_DATA/R10m" / BAND)
    (tmp_path / "S2B.SAFE" / "MTD_MSIL2A.xml").write_text(PRODUCT)
    for file in (path, result := rewrite(path)):
        assert_allclose(read(file), np.where(values, (values - 1000.0) / 10_000, np.nan), atol=1e-12)
    with rasterio.open(result) as file:
        assert_array_equal(file.read(1), values)


@pytest.mark.parametrize(("dtype", "has_missing"), [("f4", False), ("i4", False), ("u2", True)])
def test_what_it_cannot_hold_is_refused(tmp_path, dtype, has_missing):
    with pytest.raises(InputError, match=r"Write to \.tif"):
        check_output(tmp_path / "a.jp2", Header.of_array(np.zeros((8, 8), dtype)), has_missing=has_missing)


def test_a_folder_of_bands_is_filled_under_the_same_names(tmp_path, ramp):
    truth = ramp((5, 24, 24), "u2") * 40
    names = [BAND.replace("0612", f"06{10 + 3 * day}") for day in range(5)]
    (tmp_path / "in").mkdir()
    for day, name in enumerate(names):
        options = {"nbits": 15, "reversible": True, "quality": 100}
        with rasterio.open(
            tmp_path / "in" / name, "w", "JP2OpenJPEG", 24, 24, 1, "EPSG:32633", GRID, "uint16", **options
        ) as file:
            file.write(np.where(np.eye(24, k=3 * day), 0, truth[day]), 1)
    assert run(["complete", str(tmp_path / "in"), "-o", str(tmp_path / "out.frames"), "--effort", "fast"]) == 0
    with rasterio.open(tmp_path / "out.frames" / names[2]) as file:
        assert (file.driver, file.transform) == ("JP2OpenJPEG", GRID)
        assert_allclose(file.read(1), truth[2], rtol=0.02)
