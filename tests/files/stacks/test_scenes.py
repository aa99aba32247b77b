import os
import resource

import netCDF4
import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from fctn_cli.cli import run
from fctn_cli.files import open_cube, write_cube
from fctn_cli.files.stacks.members import Member
from tests.products import DATES, DAYS, netcdf, picture, pixels, raster

SERIES = np.dstack([picture(k) for k in range(4)])


@pytest.fixture
def scenes(tmp_path):
    """Name order is not date order."""
    for k, day in enumerate(DATES):
        raster(tmp_path / f"in/S2{'BA'[k % 2]}_{day:%Y%m%d}.tif", picture(k), nodata=0, tags={"ORBIT": k, "TILE": "U"})
    return tmp_path / "in"


def test_scenes_are_in_date_order_and_keep_their_names_and_tags(scenes, rewrite):
    for junk in ("._S2B_20220501.tif", "S2B_20220501.tif.ovr", "S2B_20220501_MTL.txt", "S2B_20220501.jpg"):
        (scenes / junk).write_text("not a scene")
    with open_cube(scenes) as cube:
        assert_array_equal(cube.values[()], SERIES)
        assert cube.axes[2].coordinates == DAYS and "4 dates (2022-05-01 to 2022-05-21)" in " ".join(cube.notes)
    folder = rewrite(scenes, change=lambda values: values + 7)
    assert len(os.listdir(folder)) == 4
    with rasterio.open(folder / "S2A_20220521.tif") as file:
        assert (file.tags()["ORBIT"], file.nodata, file.crs.to_epsg()) == ("3", 0, 32633)
        assert_array_equal(file.read(1), picture(3) + 7)


@pytest.mark.parametrize("suffix", [".tif", ".nc", ".h5", ".img"])
def test_one_file_gets_the_dates_and_the_grid(scenes, rewrite, suffix):
    with open_cube(rewrite(scenes, suffix)) as cube:
        assert_array_equal(cube.values[()], SERIES)
        assert cube.axes[2].coordinates == DAYS and cube.axes[1].coordinates[0] == 500005
        assert "ORBIT" not in cube.header.to_json()


def test_a_date_in_the_file_comes_before_one_in_its_name(tmp_path):
    for k, day in enumerate(DATES):
        tags = {"ACQUISITION_DATE": f"{day}", "TIFFTAG_DATETIME": f"2024:01:0{5 - k} 00:00:00"}
        raster(tmp_path / f"export_2023010{5 - k}.tif", picture(k), tags=tags)
    with open_cube(tmp_path) as cube:
        assert_array_equal(cube.values[()], SERIES)
        assert cube.axes[2].coordinates == DAYS


@pytest.fixture
def safe(tmp_path):
    """Two Sentinel-2 L2A products, unzipped side by side."""
    layers = {10: "B02 B08 TCI AOT", 20: "B02 B8A B05 B11 SCL", 60: "B02 B09 SCL"}
    for k, day in enumerate(DATES[:2]):
        stamp = f"{day:%Y%m%d}T100031"
        granule = tmp_path / f"in/S2{'BA'[k]}_MSIL2A_{stamp}_N0400_R122_T33UUP_20230{9 - k}01T140112.SAFE/GRANULE/L2A"
        for size, names in layers.items():
            for index, name in enumerate(names.split()):
                values = picture(10 * k + index, (120 // size, 180 // size))
                if name == "SCL":
                    values = np.where(np.indices(values.shape)[1] == k, 9, 4).astype("uint8")
                raster(granule / f"IMG_DATA/R{size}m/T33UUP_{stamp}_{name}_{size}m.jp2", values, size)
        raster(granule / "QI_DATA/MSK_DETFOO_B02.jp2", picture(0, (12, 18), "uint8"))
    return tmp_path / "in"


def test_a_sentinel_2_product(safe, refusal, rewrite):
    assert "(10m: B02,B08; 20m: B02,B05,B8A,B11; 60m: B02,B09)" in (line := refusal(safe))
    assert line.endswith("--bands B02,B08.") and "different pixel sizes" in refusal(safe, bands="B08,B11")
    assert "It has B02, B05, B08, B8A, B09, B11." in refusal(safe, bands="B12")
    with open_cube(safe, bands="20m") as cube:
        assert (cube.header.shape, cube.header.axes) == ((2, 4, 6, 9), ("time", "band", "row", "column"))
        assert_array_equal(cube.values[()][0, 0], [[1, 10001], [2001, 12001], [1001, 11001], [3001, 13001]])
    with open_cube(safe, bands="B8,B2", mask_classes="sentinel2") as cube:
        assert cube.header.metadata["band_names"] == ["B08", "B02"] and not cube.warnings
        hidden = np.isnan(cube.values[()])
        assert hidden[:, :2, :, 0].all() and hidden[:, 2:4, :, 1].all() and hidden.sum() == 2 * 2 * 2 * 12
    folder = rewrite(safe, bands="B02")
    assert_array_equal(pixels(folder / "T33UUP_20220506T100031_B02_10m.jp2"), picture(10, (12, 18)))
    assert (rewrite(safe, ".floats.frames", bands="B02", as_float=True) / "T33UUP_20220506T100031_B02_10m.tif").exists()


def test_a_landsat_product_with_an_absent_band(tmp_path, rewrite):
    for k, day in enumerate(DATES):
        stem = tmp_path / f"in/LC0{8 + k % 2}_L2SP_191026_{day:%Y%m%d}_2023010{5 - k}_02_T1"
        for band in (4, 10) if k == 2 else (4, 5, 10):
            raster(f"{stem}_S{'T' if band == 10 else 'R'}_B{band}.TIF", picture(10 * k + band), nodata=0)
        quality = np.full((12, 16), 21824, "uint16")
        quality[k, :3] = 1, 22280, 23888  # fill, cloud and shadow
        raster(f"{stem}_QA_PIXEL.TIF", quality, nodata=1)
        raster(f"{stem}_ST_EMIS.TIF", picture(0, dtype="int16"))
        raster(f"{stem}_SR_QA_AEROSOL.TIF", picture(0, dtype="uint8"))
        Image.new("RGB", (4, 4)).save(f"{stem}_thumb_small.jpeg")
    expected = np.stack([np.dstack([picture(10 * k + band) for band in (4, 5, 10)]) for k in range(4)], -1) * 1.0
    expected[..., 1, 2] = np.nan
    with open_cube(tmp_path / "in") as cube:
        assert_array_equal(cube.values[()], expected)
        assert "add --mask-bits landsat" in (notes := " ".join(cube.notes)) and "B5 of 2022-05-16" in notes
    expected[range(4), :3, :, range(4)] = np.nan
    for options in ({}, {"mask": tmp_path / "in"}, {"mask": tmp_path / "in/*QA_PIXEL*"}):
        with open_cube(tmp_path / "in", mask_bits="landsat", **options) as cube:
            assert_array_equal(cube.values[()], expected)
    folder = rewrite(tmp_path / "in", change=lambda values: np.nan_to_num(values, nan=5))
    assert (pixels(folder / "LC08_L2SP_191026_20220516_20230103_02_T1_SR_B5.TIF") == 5).all()


def test_sensors_that_number_their_bands_differently(tmp_path):
    for name in ("L30.T33UUP.2022121T100031", "S30.T33UUP.2022124T101559"):
        for band in ("B04", "B05", "Fmask"):
            raster(tmp_path / f"HLS.{name}.v2.0.{band}.tif", picture(0))
    with open_cube(tmp_path) as every, open_cube(tmp_path, bands="B04") as red:
        assert "different wavelengths" in every.warnings[0] and not red.warnings


def test_date_folders_are_kept_where_the_names_repeat(tmp_path, rewrite):
    for k, day in enumerate(DATES):
        for index, band in enumerate(("red", "nir")):
            raster(tmp_path / f"in/{day}/{band}.tif", picture(2 * k + index))
    rewrite(tmp_path / "in")
    folder = rewrite(tmp_path / "in", change=lambda values: values + 1)
    assert_array_equal(pixels(folder / "2022-05-16/nir.tif"), picture(5) + 1)


def test_scenes_of_several_bands(tmp_path, rewrite):
    for k, day in enumerate(DATES):
        raster(tmp_path / f"in/{day}.tif", picture(k, (2, 12, 16)), scales=(0.5 + k, 2), offsets=(-k, 0))
    with open_cube(tmp_path / "in") as cube:
        assert cube.header.shape == (4, 2, 12, 16)
        assert_allclose(cube.values[()][0, 0, :, 3], [3001 * 3.5 - 3, 3193 * 2])
    with rasterio.open(rewrite(tmp_path / "in") / "2022-05-21.tif") as file:
        assert (file.scales, file.offsets) == ((3.5, 2), (-3, 0))
        assert_array_equal(file.read(), picture(3, (2, 12, 16)))


def test_each_scene_has_its_own_packing_and_its_extras_have_none(tmp_path, rewrite):
    for k, day in enumerate(DATES):
        raster(tmp_path / f"in/{day}.tif", picture(k), nodata=1 + k, scales=[1e-4], offsets=[-0.1 * (k > 1)])
    with open_cube(tmp_path / "in") as cube:
        assert_allclose(cube.values[()][0, 0], [np.nan, 0.1001, 0.1001, 0.2001])
        write_cube(tmp_path / "errors.frames", np.full(SERIES.shape, 1e-6), cube.header.as_errors())
        write_cube(tmp_path / "flags.frames", np.ones(SERIES.shape), cube.header.as_flags())
    for name, dtype, value in (("errors", "float64", 1e-6), ("flags", "uint8", 1)):
        with rasterio.open(tmp_path / f"{name}.frames/2022-05-21.tif") as file:
            assert (file.dtypes, file.scales, file.offsets, file.read(1)[0, 0]) == ((dtype,), (1,), (0,), value)
    with rasterio.open(rewrite(tmp_path / "in") / "2022-05-21.tif") as file:
        assert (file.dtypes, file.scales, file.offsets, file.nodata) == (("uint16",), (1e-4,), (-0.1,), 4)
        assert_array_equal(file.read(1), picture(3))


def test_an_error_of_zero_is_not_moved_off_the_inputs_missing_value(tmp_path):
    for day in DATES:
        raster(tmp_path / f"in/{day}.tif", picture(0, dtype="float32"))
    with open_cube(tmp_path / "in", missing=[0]) as cube:
        write_cube(tmp_path / "errors.frames", np.zeros(SERIES.shape), cube.header.as_errors())
    assert not pixels(tmp_path / "errors.frames/2022-05-01.tif").any()


@pytest.mark.parametrize("steps", [[[3], [2], [1], [0]], [3, 2, 1, 0], [[1, 3], [0], [2]]], ids=["one", "none", "many"])
def test_netcdf_files_with_any_time_axis(tmp_path, rewrite, steps):
    series = np.moveaxis(SERIES, -1, 0).astype("f4")
    for index, own in enumerate(steps):
        others = {"error": series[own] / 2}
        netcdf(tmp_path / f"in/sst_{index}.nc", series[own], np.array(DAYS)[own], others=others, comment=f"{index}")
    with open_cube(tmp_path / "in", dataset="v") as cube:
        assert cube.header.shape == (4, 12, 16) and cube.axes[2].coordinates == DAYS
        for _ in range(2):  # from the files, and from the working copy
            assert_array_equal(cube.values[2:7, 3:, 1:], SERIES[2:7, 3:, 1:])
    with netCDF4.Dataset(rewrite(tmp_path / "in", dataset="v", change=lambda values: -values) / "sst_0.nc") as file:
        assert_array_equal(file["v"][...], -series[steps[0]])
        assert_array_equal(file["time"][...], np.array(DAYS)[steps[0]])
        assert file["v"].comment == "0" and ("error" in file.variables) == rewrite.has_source


def test_a_mask_that_is_a_variable_of_each_file(tmp_path, read):
    for k in range(4):
        netcdf(tmp_path / f"{DATES[k]}.nc", picture(k), others={"quality": np.eye(12, 16, k, "i1") + 4})
    values = read(tmp_path, mask=f"{tmp_path}:quality", mask_classes="5")
    assert_array_equal(np.isnan(values), np.dstack([np.eye(12, 16, k) for k in range(4)]))


def test_a_scene_stored_the_other_way_up_is_turned_and_turned_back(tmp_path, read, rewrite):
    for k in range(4):
        way = np.s_[:: -1 if k == 1 else 1]
        netcdf(tmp_path / f"in/{k}.nc", picture(k)[None, way], DAYS[k : k + 1], np.arange(12)[way], transposed=k == 2)
    assert_array_equal(read(tmp_path / "in"), SERIES)
    folder = rewrite(tmp_path / "in")
    for name in ("1.nc", "2.nc"):
        with netCDF4.Dataset(folder / name) as new, netCDF4.Dataset(tmp_path / "in" / name) as old:
            assert_array_equal(new["v"][:], old["v"][:])
            assert_array_equal(new["lat"][:], old["lat"][:])


@pytest.mark.parametrize(
    ("odd", "cause"),
    [
        ({"values": picture(0, (12, 15))}, "unequal size"),
        ({"values": picture(0, dtype="float32")}, "differ in type"),
        ({"west": 500030}, "shifted by 3 pixels"),
        ({"west": 500005}, "shifted by 0.5 pixels"),
        ({"size": 20}, "times the pixel size"),
        ({"crs": "EPSG:32634"}, "another coordinate reference system"),
        ({"grid": rasterio.Affine(10, 1, 5e5, 1, -10, 4e6)}, "at an angle"),
    ],
)
def test_a_misfit_is_named_even_if_it_comes_first(scenes, refusal, odd, cause):
    raster(scenes / "S2A_20220101.tif", **{"values": picture(0)} | odd)
    assert cause in (line := refusal(scenes)) and "S2A_20220101.tif" in line and "S2A_20220506.tif" in line


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("S2A_20220501.tif", "two scenes of one date, 2022-05-01"),
        ("S2A_20220501T101559.tif", "%H"),
        ("dem.tif", "no date"),
    ],
)
def test_a_file_without_a_date_of_its_own(scenes, refusal, name, cause):
    raster(scenes / name, picture(0), nodata=0)
    assert cause in (line := refusal(scenes)) and name in line


def test_scenes_are_not_dropped_for_their_pixel_size(tmp_path, refusal):
    for k, day in enumerate(DATES):
        raster(tmp_path / f"{day}_B02.tif", picture(k), 10 + 10 * (k % 2))
    assert "times the pixel size" in refusal(tmp_path)


def test_a_date_that_is_left_out_for_want_of_a_band_gets_a_warning(tmp_path):
    for name in ("20220501_B02", "20220501_B03", "20220501_EVI", "20220506_stack"):
        raster(tmp_path / f"{name}.tif", picture(0))
    with open_cube(tmp_path) as cube:
        assert cube.header.shape == (1, 2, 12, 16) and "20220506_stack.tif" in cube.warnings[0]


def test_a_day_whose_coverage_begins_on_its_eve(tmp_path):
    for day, start in (("20220501", "2022-05-01T00:20Z"), ("20220502", "2022-05-01T23:40Z")):
        with netCDF4.Dataset(netcdf(tmp_path / f"AQUA_MODIS.{day}.L3m.DAY.nc", picture(0)), "r+") as file:
            file.time_coverage_start = start
    with open_cube(tmp_path) as cube:
        assert_allclose(cube.axes[2].coordinates, [DAYS[0] + 20 / 1440, DAYS[0] + 1], rtol=1e-12)


def test_other_units_are_refused(tmp_path, refusal):
    for k, units in enumerate(("K", "kelvin", "degC")):
        netcdf(tmp_path / f"{DATES[k]}.nc", picture(k), units=units)
    assert "2022-05-16.nc and 2022-05-01.nc differ in their units (degC and K)" in refusal(tmp_path)


def test_hourly_scenes_and_names_by_a_pattern(tmp_path):
    for k in range(4):
        raster(tmp_path / f"hourly/rain_20220501T0{k}00.tif", picture(k))
        for band in ("tmin", "tmax"):
            raster(tmp_path / f"own/{band}_{DATES[k]:%d%m%y}.tif", picture(k + 5 * (band == "tmin")))
    with open_cube(tmp_path / "hourly") as cube:
        assert_allclose(cube.axes[2].coordinates, DAYS[0] + np.arange(4) / 24)
    with open_cube(tmp_path / "own", name_pattern="{band}_%d%m%y", bands="tmin,tmax") as cube:
        assert_array_equal(cube.values[()], np.stack([SERIES + 5000, SERIES], 2))
        assert cube.axes[3].coordinates == DAYS


@pytest.mark.parametrize(
    "name", ["IMG_20220501_{}.png", "b{}.png", "well_B02_20220501_{}.tif", "mask_{}.png", "20223{}.png"]
)
def test_numbered_frames_stay_in_natural_order(tmp_path, name):
    for k, number in enumerate((9, 10, 65, 66)):
        Image.fromarray(picture(k)).save(tmp_path / name.format(number))
    with open_cube(tmp_path) as cube:
        assert_array_equal(cube.values[()], SERIES)
        assert cube.header.axes == ("time", "row", "column") and cube.axes[2].coordinates is None


def test_more_files_than_may_be_open_are_each_decoded_once(tmp_path, monkeypatch):
    series = np.random.default_rng(0).random((150, 6, 5))
    for index, frame in enumerate(series):
        np.save(tmp_path / f"{np.datetime64('2022-01-01') + index}.npy", frame)
    opened, original = [], Member.opened
    monkeypatch.setattr(Member, "opened", lambda *given: opened.append(given[0].name) or original(*given))
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 40, limits[1]))
    try:
        with open_cube(tmp_path, max_bytes=1000) as cube:
            for row in range(6):
                assert_array_equal(cube.values[row : row + 1][0], series[:, row].T)
            assert cube.streams and len(opened) == 150
            write_cube(tmp_path / "out.frames", cube.values, cube.header, source=cube)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert_array_equal(np.load(tmp_path / "out.frames/2022-05-30.npy"), series[-1])


@pytest.mark.parametrize("suffix", [".h5", ".zarr", ".img", ".nii.gz", ".mat", ".npz"])
def test_any_format_can_be_a_member(tmp_path, scenes, read, rewrite, suffix):
    (folder := tmp_path / "other").mkdir()
    for path in scenes.iterdir():
        with open_cube(path) as cube:
            write_cube(folder / (path.stem + suffix), cube.values, cube.header)
    assert_array_equal(read(folder).squeeze(), SERIES)
    rewrite(folder)
    assert_array_equal(read(result := rewrite(folder, change=lambda values: values + 1)).squeeze(), SERIES + 1)
    assert sorted(os.listdir(result)) == sorted(os.listdir(folder))


@pytest.mark.parametrize(
    ("axes", "shape"), [(None, (4, 2, 12, 16)), ("TBYX", (4, 2, 12, 16)), ("TYXB", (4, 12, 16, 2))]
)
def test_axes_may_keep_the_bands_of_scenes_last(tmp_path, axes, shape):
    for k, day in enumerate(DATES):
        raster(tmp_path / f"{day}.tif", np.array([picture(k), picture(k) + 5]))
    with open_cube(tmp_path, axes=axes) as cube:
        assert cube.header.shape == shape
        assert_array_equal(cube.values[()], np.stack([SERIES, SERIES + 5], 2))


def test_scenes_with_other_bands_are_refused(tmp_path, refusal):
    for k, day in enumerate(DATES):
        raster(tmp_path / f"{day}.tif", picture(k, (2, 12, 16)), descriptions=[f"{k}_B2", "B8" if k == 2 else "B4"])
    assert f"{DATES[2]}.tif and {DATES[0]}.tif differ in their bands (B2 B8 and B2 B4)" in refusal(tmp_path)


@pytest.mark.parametrize(
    "names",
    [
        "20220501_A01 20220501_B01 20220501_B02 20220501_C01",
        "2022-05-01_a 2022-05-01_b 2022-05-01_c 2022-05-01_d",
        "IMG_20220501_120001 IMG_20220501_120001_1 IMG_20220501_120002 IMG_20220501_120003",
        "depth_10m depth_20m depth_30m depth_40m",
    ],
)
def test_pictures_of_one_session_are_plain_frames(tmp_path, read, names):
    for k, name in enumerate(names.split()):
        Image.fromarray(picture(k)).save(tmp_path / f"{name}.png")
    assert_array_equal(read(tmp_path), SERIES)


def test_info_says_what_was_inferred(scenes, capsys):
    assert run(["info", str(scenes)]) == 0
    assert "note     Stacking 4 files of in as 4 dates (2022-05-01 to 2022-05-21)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("baselines", "scales", "words"),
    [
        ("0400 0509", (1, 1), []),
        ("0301 0400", (1e-4, 2e-4), []),
        ("0301 0400", (1, 1), ["differ by 1000"]),
        ("0400 0400", (1e-4, 1), ["has none"]),
    ],
)
def test_scales_that_only_some_files_declare_are_doubted(tmp_path, baselines, scales, words):
    for day, baseline, scale in zip(DATES, baselines.split(), scales, strict=False):
        raster(tmp_path / f"S2A_MSIL2A_{day:%Y%m%d}T100031_N{baseline}_R122_T33UUP.tif", picture(1), scales=[scale])
    with open_cube(tmp_path) as cube:
        assert all(word in line for word, line in zip(words, cube.warnings, strict=True))
