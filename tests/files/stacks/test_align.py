"""--align"""

from pathlib import Path

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.warp import transform

from fctn_cli.cli import run
from fctn_cli.files import open_cube
from fctn_cli.files.aligning import scene
from tests.products import DATES, DAYS, netcdf, picture, pixels, raster

WHOLE = np.dstack([picture(k, (20, 30)) for k in range(4)])
PARTS = [np.s_[0:16, 0:22], np.s_[2:20, 3:30], np.s_[1:18, 6:26], np.s_[4:20, 2:24]]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def place(part, size=10):
    return rasterio.Affine(size, 0, 5e5 + 10 * part[1].start, 0, -size, 4e6 - 10 * part[0].start)


def shifting(nodata=0, dtype="uint16"):
    """Write scenes that each have a part of the whole, and return the whole with NaN elsewhere."""
    expected = np.full(WHOLE.shape, np.nan)
    for k, (day, part) in enumerate(zip(DATES, PARTS, strict=True)):
        raster(f"in/s_{day}_B4.tif", WHOLE[(*part, k)].astype(dtype), grid=place(part), nodata=nodata)
        expected[(*part, k)] = WHOLE[(*part, k)]
    return expected


def centres(grid, shape, crs="EPSG:32633", to="EPSG:32633"):
    x, y = rasterio.transform.xy(grid, *np.indices(shape).reshape(2, -1))
    return np.reshape(transform(crs, to, x, y), (2, *shape))


def slope(x, y):
    return ((x - 5e5) / 7 + (4e6 - y) / 3).astype("float32")


@pytest.mark.parametrize(("nodata", "dtype"), [(0, "uint16"), (None, "uint16"), (None, "float32")])
def test_pixels_that_coincide_are_copied(read, refusal, nodata, dtype):
    expected = shifting(nodata, dtype)
    assert "--align union" in refusal("in")
    with open_cube("in", align="union") as cube:
        assert_array_equal(cube.values[()], expected)
        assert_array_equal(cube.values[17:, 25:], expected[17:, 25:])
        assert cube.header.metadata["geotransform"] == [5e5, 10, 0, 4e6, 0, -10]
        assert "none is resampled" in " ".join(cube.notes)
    assert_array_equal(read("in", align="intersection"), WHOLE[4:16, 6:22])
    raster("plot.tif", picture(0, (5, 6)), grid=place(np.s_[14:, 20:]))
    assert_array_equal(read("in", align="plot.tif"), expected[14:19, 20:26])


def test_a_scene_of_the_next_utm_zone_is_resampled_to_the_grid_of_most(monkeypatch):
    monkeypatch.setattr(scene, "STRIP_COLUMNS", 16)
    grid = place(np.s_[0:, 0:])
    truth = slope(*centres(grid, (30, 40)))
    for day in DATES[1:]:
        raster(f"in/s_{day}.tif", np.stack([truth, 2 * truth]))
    (west,), (north,) = transform("EPSG:32633", "EPSG:32634", [5e5 - 60], [4e6 + 60])
    other = rasterio.Affine(10, 0, west, 0, -10, north)
    bands = slope(*centres(other, (46, 56), "EPSG:32634")) * np.float32([1, 2])[:, None, None]
    bands[1, 20:26, 20:26] = np.nan
    raster(f"in/s_{DATES[0]}.tif", bands, crs="EPSG:32634", grid=other)
    with open_cube("in", align="intersection") as cube:
        values = cube.values[()]
        assert "1 of 4 is resampled" in " ".join(cube.notes)
    assert_array_equal(values[..., 0, 1], truth)
    assert_allclose(values[..., 0, 0], truth, atol=0.05)
    assert 16 <= np.isnan(values[..., 1, 0]).sum() <= 49 and np.nanmax(np.abs(values[..., 1, 0] - 2 * truth)) < 8
    with open_cube(f"in/s_{DATES[0]}.tif", align=f"in/s_{DATES[1]}.tif") as cube:
        assert_allclose(cube.values[7:19, 11:35], values[7:19, 11:35, :, 0], atol=1e-3)


def test_coarser_pixels_average_and_take_in_no_missing_value(read):
    board = 100 + 50 * (np.indices((40, 40)).sum(0) % 2).astype("int16")
    board[10, 10] = -9999
    raster("fine.tif", board), raster("coarse.tif", picture(0, (8, 8)), 50)
    assert_allclose(read("fine.tif", align="coarse.tif", missing=[-9999]), 125, atol=2)


def test_masks_follow_by_nearest_neighbour_with_their_codes_whole(read):
    expected = shifting()
    for k, (day, part) in enumerate(zip(DATES, PARTS, strict=True)):
        codes = np.full((12, 16), 4, "uint8")  # of 20 m, and a cloud's class 9 beside 4 would average to no cloud
        codes[2:4, 3:6] = 9
        raster(f"in/s_{day}_SCL.tif", codes, grid=place(part, 20))
        top, left = part[0].start + 4, part[1].start + 6
        expected[top : top + 4, left : left + 6, k] = np.nan
    assert_array_equal(read("in", align="union", mask_classes="sentinel2"), expected)


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:32630"])
def test_longitudes_from_0_to_360_serve_a_grid_west_of_greenwich(read, crs):
    lon, lat = np.arange(360) + 0.5, np.arange(40, 60) + 0.5
    values = np.sin(np.radians(5 * lon)) + lat[:, None] / 10
    netcdf("globe.nc", np.stack([values, -values]), DAYS[:2], lat, lon)
    grid = rasterio.Affine(1, 0, -9, 0, -1, 55) if crs == "EPSG:4326" else rasterio.Affine(4e4, 0, 1e5, 0, -4e4, 6e6)
    raster("isles.tif", picture(0, (6, 12)), crs=crs, grid=grid)
    x, y = centres(grid, (6, 12), crs, "EPSG:4326")
    assert_allclose(read("globe.nc", align="isles.tif")[..., 1], -np.sin(np.radians(5 * x)) - y / 10, atol=0.02)
    assert run(["complete", "globe.nc", "--align", "isles.tif", "--no-preview"]) == 0
    with open_cube("globe_complete_align-isles.tif.nc") as cube:
        assert_allclose(cube.header.metadata["geotransform"], grid.to_gdal())


def test_each_result_lies_on_the_grid_in_a_command_and_in_a_batch(read):
    expected = shifting()
    raster("plot.tif", picture(0, (20, 30)))
    Path("configs").mkdir()
    Path("configs/jobs.toml").write_text(
        'command="complete"\ninput="../in"\neffort="fast"\nalign=["union", "../plot.tif"]'
    )
    assert run(["complete", "in", "--align", "union", "--effort", "fast", "-o", "out.frames", "--reference", "in"]) == 0
    assert run(["batch", "configs/jobs.toml"]) == 0
    result, known = read("out.frames"), ~np.isnan(expected)
    assert_array_equal(result[known], expected[known])
    assert not np.isnan(result).any() and pixels(f"out.frames/s_{DATES[2]}_B4.tif").shape == (20, 30)
    batch = list(map(read, Path("configs/results/jobs").glob("*.frames")))
    assert len(batch) == 2 and all(np.array_equal(each, result) for each in batch)


def test_what_cannot_be_aligned_is_refused_by_name(refusal):
    shifting()
    np.save("plain.npy", np.ones((20, 30)))
    assert "union, intersection or a file" in refusal("in", align="onion")
    assert "plain.npy on a map" in refusal("in", align="plain.npy")
    assert "plain.npy on a map" in refusal("in", align="union", mask="plain.npy")
    raster("in/s_2022-06-01_B4.tif", picture(0), west=6e5, nodata=0)
    assert "no area in common" in refusal("in", align="intersection")
    assert "far apart" in refusal("in", align="union")
    assert "wholly outside" in refusal(f"in/s_{DATES[0]}_B4.tif", align="in/s_2022-06-01_B4.tif")
    with open_cube("in", align=f"in/s_{DATES[0]}_B4.tif") as cube:
        assert cube.warnings == ["The grid of --align lies wholly outside s_2022-06-01_B4.tif."]
    raster("in/s_2022-06-01_B4.tif", picture(0), crs=None, nodata=0)
    assert "projection of s_2022-06-01_B4.tif" in refusal("in", align="union")
