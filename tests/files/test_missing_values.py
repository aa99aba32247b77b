"""What is missing, what only looks so, and what is no measurement at all."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter

from fctn_cli.errors import InputError
from fctn_cli.files import Header, check_measurements, open_cube, undeclared_nodata, write_cube
from fctn_cli.files.access import regions

netCDF4, rasterio = map(pytest.importorskip, ["netCDF4", "rasterio"])

SMOOTH = gaussian_filter(np.random.default_rng(0).standard_normal((40, 50, 6)), (3, 3, 1))
SCENE = np.round(3000 + 600 * SMOOTH / SMOOTH.std())


def geotiff(path, values, **options):
    bands = np.moveaxis(np.atleast_3d(values), 2, 0)
    raster = rasterio.open(
        path, "w", "GTiff", *bands.shape[::-1], "EPSG:32633", rasterio.Affine.scale(2), values.dtype, **options
    )
    raster.write(bands)
    return raster


def variable(path, values, **attributes):
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("v", data=values).attrs.update(attributes)
        return path
    with netCDF4.Dataset(path, "w") as file:
        names = [file.createDimension(name, n).name for name, n in zip(("y", "x", "band"), values.shape, strict=True)]
        file.createVariable("v", values.dtype, names)[:] = values
        file["v"].setncatts(attributes)
    return path


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("nodata", [-3.402823e38, -3.40282e38, -3.4e38, -3.4028234663852886e38, -9999, 1e20])
def test_nodata_agrees_with_gdal(tmp_path, read, rewrite, dtype, nodata):
    row = [-3.4028234663852886e38, -3.402823e38, -3.40282e38, -3.4e38, -1e30, -9999, -9999.002, -9999.01, 1e20, 0]
    geotiff(path := tmp_path / "a.tif", np.array([row, row], dtype), nodata=nodata).close()
    with rasterio.open(path) as raster:
        assert_array_equal(np.isnan(read(path)), raster.read_masks(1) == 0)
        assert not raster.read_masks(1).all()
    with rasterio.open(rewrite(path, change=lambda values: np.full_like(values, nodata))) as raster:
        assert raster.read_masks(1).all()


@pytest.mark.parametrize(("dtype", "opaque"), [("float32", 255), ("int16", 32767), ("int16", 255), ("float32", 1)])
def test_alpha_of_any_type_is_no_band(tmp_path, read, rewrite, dtype, opaque):
    alpha = np.full((40, 50, 1), opaque)
    alpha[:7] = 0
    with geotiff(path := tmp_path / "a.tif", np.dstack([SCENE[..., :1], alpha]).astype(dtype), alpha="yes"):
        pass
    assert_array_equal(read(path), np.where(alpha[..., 0], SCENE[..., 0], np.nan))
    with rasterio.open(rewrite(path, change=np.nan_to_num)) as raster:
        assert raster.colorinterp[1].name == "alpha" and (raster.read(2) == opaque).all()


def test_envi_s_bad_bands_are_missing(tmp_path):
    write_cube(path := tmp_path / "a.img", SCENE, Header.of_array(SCENE))
    with path.with_suffix(".hdr").open("a") as text:
        text.write("bbl = {1, 1, 0, 1.0, 0, 1}\n")
    with open_cube(path) as cube:
        assert_array_equal(cube.values[:, :, 1:], SCENE[..., 1:] * [1, np.nan, 1, np.nan, 1])
        assert "2 of 6 bands" in cube.notes[0]


@pytest.mark.parametrize("suffix", [".nc", ".h5"])
def test_a_range_of_floats_may_be_in_stored_units(tmp_path, read, rewrite, suffix):
    stored = SCENE.astype("i2")
    stored[0, 0, 0] = 20
    path = variable(tmp_path / f"a{suffix}", stored, scale_factor=0.02, valid_range=[50.0, 30000.0])
    for file in (path, rewrite(path)):
        assert_allclose(read(file), np.where(stored == 20, np.nan, stored * 0.02))


def test_a_range_left_over_from_packing_is_ignored_aloud(tmp_path, rewrite):
    path = variable(tmp_path / "a.nc", SCENE / 10, valid_range=np.uint16([7500, 65535]))
    with open_cube(path) as cube, netCDF4.Dataset(rewrite(path)) as result:
        assert_array_equal(cube.values[()], SCENE / 10)
        assert "valid range" in cube.warnings[0]
        assert_array_equal(result["v"][:].filled(0), SCENE / 10)


def test_a_day_without_any_data_stays_missing(tmp_path, read):
    assert np.isnan(read(variable(tmp_path / "a.nc", SCENE * 0, valid_range=[7500, 65535]))).all()


def test_saturation_is_not_netcdf_s_default_fill(tmp_path, read, rewrite):
    saturated = np.minimum(SCENE * 17, 65535).astype("u2")
    np.save(tmp_path / "a.npy", saturated)
    for path in (tmp_path / "a.npy", variable(tmp_path / "a.nc", saturated)):
        assert_array_equal(read(path), saturated)
        with netCDF4.Dataset(rewrite(path, ".nc")) as file:
            assert_array_equal(file["v" if path.suffix == ".nc" else "data"][:].filled(0), saturated)
    with open_cube(variable(tmp_path / "b.nc", np.where(SCENE > 4000, 65535, SCENE).astype("u2"))) as cube:
        assert_array_equal(np.isnan(cube.values[()]), SCENE > 4000)
        assert "65535" in cube.warnings[0]


def test_classes_are_read_and_refused_as_measurements(tmp_path):
    classes = np.digitize(SCENE, [2500, 3000, 3500]).astype("u1")
    with geotiff(tmp_path / "a.tif", classes[..., 0]) as raster:
        raster.write_colormap(1, {0: (0, 0, 255), 1: (0, 255, 0), 2: (9, 99, 0), 3: (99, 99, 99)})
    for path in (
        tmp_path / "a.tif",
        variable(tmp_path / "a.nc", classes, flag_values=np.uint8([1, 2, 3])),
        variable(tmp_path / "a.h5", classes, flag_masks=np.uint8([1, 2])),
    ):
        with open_cube(path) as cube, pytest.raises(InputError, match="holds classes"):
            assert set(np.unique(cube.values[()])) == {0, 1, 2, 3}
            check_measurements(cube.header, path.name)


def test_a_grey_ramp_and_flags_among_measurements_are_no_classes(tmp_path):
    ice = np.where(SCENE > 4000, 254, SCENE // 50).astype("u1")
    with geotiff(tmp_path / "a.tif", ice[..., 0]) as raster:
        raster.write_colormap(1, {level: (level,) * 3 for level in range(256)})
    with open_cube(tmp_path / "a.tif") as grey, open_cube(variable(tmp_path / "a.nc", ice, flag_values=254)) as cube:
        check_measurements(grey.header, "a.tif")
        check_measurements(cube.header, "a.nc")
        assert_array_equal(np.isnan(cube.values[()]), ice == 254)


def notices(values):
    return undeclared_nodata(values, float(np.nanmin(values)), float(np.nanmax(values)))


@pytest.mark.parametrize("sentinel", ["-9999", "65535", "1e+20", "-999.9", "-3.4028235e+38", "-28672"])
@pytest.mark.parametrize("where", [np.s_[10:25, 20:, 1:], np.s_[-1, :5, -1]])
def test_an_undeclared_sentinel_is_named(tmp_path, read, monkeypatch, sentinel, where):
    monkeypatch.setattr(regions, "SAMPLE_ENTRIES", 100)
    values = (SCENE / (10 if sentinel == "-999.9" else 1)).astype("f4")
    values[where] = float(sentinel)
    (notice,) = notices(values)
    assert notice.endswith(f"--missing={sentinel}") and f"{values[where].size:,} entries" in notice
    np.save(tmp_path / "a.npy", values)
    assert np.isnan(read(tmp_path / "a.npy", missing=[float(sentinel)])).sum() == values[where].size


def test_a_sentinel_amid_the_range_is_named():
    depths = SCENE - 13000
    assert notices(depths) == []
    depths[10:20, 10:30] = -9999
    (notice,) = notices(depths)
    assert notice.endswith("--missing=-9999")


@pytest.mark.parametrize("level", [0, 3000])
def test_a_border_of_zeros_is_named(level):
    row, column, _ = np.indices(SCENE.shape)
    (notice,) = notices(np.where(column < 12 - row // 3, 0, SCENE - level))
    assert notice.endswith("--missing=0")


def test_ordinary_data_raises_no_alarm():
    rng, radius = np.random.default_rng(1), np.hypot(*(np.indices(SCENE.shape)[:2] - 20))
    spike = SCENE.copy()
    spike[3, 4, 5] = 1e6
    for values in (
        SCENE,
        spike,
        np.clip(SCENE / 8 - 250, 0, 255).round(),  # clipped at both ends
        np.round(SCENE * np.clip(1 - radius / 22, 0, 1) ** 2),  # an object that fades into a black ground
        np.maximum(SCENE - 3200, 0),  # rain
        rng.poisson(0.3, SCENE.shape) * 1.0,
        255.0 * (SCENE > 3000),
        np.round(SCENE / 1000) * 1000,
    ):
        assert notices(values) == []


def test_a_border_on_any_one_date_is_named_and_chance_zeros_are_not():
    for date in range(SCENE.shape[2]):
        values = SCENE - 3000
        values[:, :8, date] = 0
        assert notices(values)[0].startswith("The value 0 forms a border")
    assert not any(map(notices, np.random.default_rng(0).integers(0, 30, (200, 9, 9, 3)).astype("float32")))
