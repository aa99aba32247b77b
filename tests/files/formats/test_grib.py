import os

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from numpy.testing import assert_allclose

from fctn_cli.files import conversion_notes, open_cube
from tests.products import DAYS, raster

GRID = rasterio.Affine(0.25, 0, 10, 0, -0.25, 50)
TEMPERATURE, HUMIDITY = "0 0", "1 1"  # GRIB 2's category and number


def field(level):
    return 200.0 + level + np.arange(48).reshape(6, 8) / 4


def message(folder, values, hours=0, pressure=85000, quantity=TEMPERATURE, nodata=None):
    template = f"{quantity} 2 0 96 0 0 1 {hours} 100 0 {pressure} 255 0 0"
    options = {"DISCIPLINE": 0, "IDS": "REF_TIME=2022-05-01T00:00:00Z", "PDS_PDTN": 0, "INPUT_UNIT": "K"}
    options |= {"PDS_TEMPLATE_ASSEMBLED_VALUES": template, "DECIMAL_SCALE_FACTOR": 2}
    source = raster(folder / "field.tif", values, crs="EPSG:4326", grid=GRID, nodata=nodata)
    with rasterio.Env(GDAL_PAM_ENABLED=False):
        rasterio.shutil.copy(source, folder / "field", driver="GRIB", **options)
    return (folder / "field").read_bytes()


def test_messages_are_sorted_into_variables_times_and_levels(tmp_path, rewrite, refusal):
    order = [(6, 50000), (0, 85000), (12, 50000), (6, 85000), (0, 50000)]
    parts = [message(tmp_path, field(hours + pressure / 1e4), hours, pressure) for hours, pressure in order]
    (path := tmp_path / "gfs.f000").write_bytes(
        b"".join([*parts, *[message(tmp_path, field(0), quantity=HUMIDITY)] * 2])
    )
    assert "2 cubes (TMP, RH)" in refusal(path)
    expected = field(0)[..., None, None] + np.add.outer([5, 8.5], [0, 6, 12])
    expected[..., 1, 2] = np.nan
    with open_cube(path, dataset="TMP") as cube:
        assert "1 of the 6 fields" in cube.warnings[0] and conversion_notes("a.nc", cube.header) == []
    for file in (path, rewrite(path, dataset="TMP")):
        with open_cube(file, dataset="TMP") as cube:
            assert_allclose(cube.values[()], expected, atol=0.01)
            assert (cube.header.units, cube.axes[1].coordinates[0]) == ("K", 10.125)
            assert (cube.axes[2].coordinates, cube.axes[2].units) == ((50000, 85000), "Pa")
            assert cube.axes[3].coordinates == (DAYS[0], DAYS[0] + 0.25, DAYS[0] + 0.5)


@pytest.mark.parametrize(("name", "result"), [("f{}.grb2", "f{}.tif"), ("gfs.pgrb2.f00{}", "gfs.pgrb2.f00{}.tif")])
def test_a_folder_of_fields_with_gaps(tmp_path, rewrite, read, name, result):
    (tmp_path / "in").mkdir()
    values = np.where(np.eye(6, 8), np.nan, field(0))
    for k in range(3):
        (tmp_path / "in" / name.format(9 - k)).write_bytes(
            message(tmp_path, np.nan_to_num(values + k, nan=9999), 24 * k, nodata=9999)
        )
    for path in (tmp_path / "in", rewrite(tmp_path / "in")):
        assert_allclose(read(path), values[..., None] + range(3), atol=0.01)
    assert sorted(os.listdir(path)) == list(map(result.format, "789"))


@pytest.mark.parametrize("lost", [3, 100, 200])
def test_a_last_message_that_is_cut_short(tmp_path, refusal, lost):
    (tmp_path / "a.grib").write_bytes((message(tmp_path, field(0)) + message(tmp_path, field(1), 6))[:-lost])
    assert "truncated" in refusal(tmp_path / "a.grib")
