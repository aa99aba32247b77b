"""A conversion carries what the new format can hold, and names the rest."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose

from fctn_cli.files import Header, conversion_notes, exact_suffix, open_cube, write_cube

netCDF4, rasterio, pyproj = map(pytest.importorskip, ["netCDF4", "rasterio", "pyproj"])

LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [25.0, 60.0],
    "longitude_of_central_meridian": -100.0,
    "latitude_of_projection_origin": 42.5,
}


def envi(folder, *fields):
    np.arange(40, dtype="<i2").tofile(folder / "a.img")
    lines = ["ENVI", "samples = 4", "lines = 5", "bands = 2", "data type = 2", "interleave = bsq", "byte order = 0"]
    (folder / "a.hdr").write_text("\n".join([*lines, *fields, ""]))
    return folder / "a.img"


def geotiff(folder, crs="EPSG:32633", transform=(10, 0, 5e5, 0, -10, 4e6)):
    with rasterio.open(folder / "a.tif", "w", "GTiff", 4, 5, 2, crs, rasterio.Affine(*transform), "int16") as raster:
        raster.write(np.arange(40, dtype="i2").reshape(2, 5, 4))
        raster.scales, raster.offsets = (0.1, 0.2), (0, -5)
    return folder / "a.tif"


def grid(folder, units, mapping, x=(10, 11, 12, 13)):
    with netCDF4.Dataset(folder / "a.nc", "w") as file:
        for name, values in (("y", [7, 6, 5]), ("x", x)):
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values
            file[name].setncatts({"units": units, "axis": name.upper()})
        file.createVariable("projection", "i4").setncatts(mapping)
        file.createVariable("v", "f4", ("y", "x"))[:] = 1
        file["v"].grid_mapping = "projection"
    return folder / "a.nc"


def notes(path, name):
    with open_cube(path) as cube:
        return " ".join(conversion_notes(path.with_name(name), cube.header))


def corners(path):
    """Return the longitudes and latitudes of two pixels, as GDAL and PROJ find them."""
    with rasterio.open(path) as raster:
        crs = pyproj.CRS(raster.crs.to_wkt())
        return pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform(*raster.xy([0, 2], [0, 3]))


@pytest.mark.parametrize(
    "info",
    [
        "UTM, 1, 1, 500000, 4000000, 30, 30, 11, North, North America 1983",
        "UTM, 1, 1, 500000, 4000000, 30, 30, 11, North, WGS-84, units=Feet",
        "UTM, 1, 1, 500000, 4000000, 30, 30, 11, South, WGS-84, rotation=180",
        "UTM, 1, 1, 500000, 4000000, 30, 30, 11, North, WGS-84, rotation=25",
        "State Plane (NAD 83), 1, 1, 6000000, 2000000, 3, 3, 403, units=Feet",
        "Geographic Lat/Lon, 1, 1, 10, 40, 0.1, 0.1, North America 1927",
    ],
)
def test_envi_s_map_and_gains_reach_a_geotiff_and_come_back(tmp_path, rewrite, info):
    path = envi(tmp_path, f"map info = {{{info}}}", "data gain values = {0.1, 0.2}", "data offset values = {1, 2}")
    assert notes(path, "b.tif") == ""
    for result in (there := rewrite(path, ".tif"), rewrite(there, ".img")):
        assert_allclose(corners(result), corners(path), rtol=1e-9)
        with rasterio.open(result) as new, rasterio.open(path) as old:
            assert (new.scales, new.offsets) == ((0.1, 0.2), (1, 2))
            assert pyproj.CRS(new.crs.to_wkt()).ellipsoid.name == pyproj.CRS(old.crs.to_wkt()).ellipsoid.name


@pytest.mark.parametrize("suffix", [".img", ".nc"])
def test_survey_feet_and_a_south_up_grid(tmp_path, rewrite, suffix):
    path = geotiff(tmp_path, "EPSG:2227", (3, 0, 6e6, 0, 3, 2e6))
    assert_allclose(corners(rewrite(rewrite(path, suffix), ".tif")), corners(path), rtol=1e-10)


@pytest.mark.parametrize("with_wkt", [False, True])
def test_a_grid_mapping_in_kilometres(tmp_path, rewrite, with_wkt):
    crs = pyproj.CRS.from_cf(LAMBERT | {"false_easting": 2000.0})
    path = grid(tmp_path, "km", {"crs_wkt": crs.to_wkt()} if with_wkt else LAMBERT | {"false_easting": 2.0})
    expected = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform([10e3, 13e3], [7e3, 5e3])
    for source in (path, detour := rewrite(path, ".h5"), rewrite(detour, ".nc")):
        assert_allclose(corners(rewrite(source, ".tif")), expected, rtol=1e-9)
    assert notes(path, "b.tif") == ""


def test_scan_angles_become_metres(tmp_path, rewrite):
    view = {"perspective_point_height": 35786023.0, "longitude_of_projection_origin": -75.0, "sweep_angle_axis": "x"}
    path = grid(tmp_path, "rad", view | {"grid_mapping_name": "geostationary"})
    for source in (path, rewrite(path, ".h5")):
        with rasterio.open(rewrite(source, ".tif")) as raster:
            assert_allclose(raster.xy(0, 0), [10 * 35786023, 7 * 35786023])
            assert "Geostationary" in raster.crs.to_wkt()


def test_a_rotated_grid_reaches_netcdf(tmp_path, rewrite):
    path = geotiff(tmp_path, transform=(10, 1, 5e5, 3, -10, 4e6))
    assert_allclose(corners(f"netcdf:{rewrite(path, '.nc')}:data"), corners(path))


def test_what_is_lost_is_named(tmp_path, monkeypatch):
    assert "the map projection, the place on the map and the bands' gains" in notes(geotiff(tmp_path), "b.npy")
    assert "stored numbers" in notes(geotiff(tmp_path), "b.nc")
    assert "the place on the map" in notes(geotiff(tmp_path, transform=(10, 1, 5e5, 3, -10, 4e6)), "b.img")
    assert "reflectance scale factor" in notes(envi(tmp_path, "reflectance scale factor = 10000"), "b.h5")
    assert "projection" in notes(envi(tmp_path, "map info = {UTM, 1, 1, 0, 0, 1, 1, 11, North, Tokyo Mean}"), "b.tif")
    assert "the coordinates" in notes(grid(tmp_path, "m", LAMBERT, x=(1, 2, 4, 8)), "b.tif")
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    rotated = grid(tmp_path, "degrees", pole | {"grid_mapping_name": "rotated_latitude_longitude"})
    assert "the map projection" in notes(rotated, "b.tif") and notes(rotated, "b.h5") == ""
    tifffile.imwrite(path := tmp_path / "a.ome.tif", np.zeros((8, 9), "u1"), metadata={"PhysicalSizeX": 0.2})
    assert "the voxel size" in notes(path, "b.png") and notes(path, "b.nii") == notes(path, "b.tif") == ""
    monkeypatch.setitem(sys.modules, "pyproj", None)
    assert "pyproj" in notes(grid(tmp_path, "m", LAMBERT), "b.tif")


@pytest.mark.parametrize(
    "make", [geotiff, lambda folder: envi(folder, "data gain values = {0.1, 0.2}", "data offset values = {0, -5}")]
)
@pytest.mark.filterwarnings("ignore:Dataset has no geotransform")
def test_maps_of_errors_and_outliers_are_not_calibrated_like_the_data(tmp_path, make):
    with open_cube(path := make(tmp_path)) as cube:
        for header, scales in ((cube.header.as_errors(), (0.1, 0.2)), (cube.header.as_flags(), (1, 1))):
            write_cube(path.with_stem("b"), np.ones((5, 4, 2)), header)
            with rasterio.open(path.with_stem("b")) as raster:
                assert (raster.scales, raster.offsets) == (scales, (0, 0))


def test_an_archive_expands_to_a_format_that_holds_it():
    picture = Header("png", (8, 9), ("row", "column"), "u1")
    assert exact_suffix(picture) == ".png"
    for other in ({"dtype": "f4"}, {"format": "jpeg"}, {"format": "of a later version"}):
        assert exact_suffix(replace(picture, **other)) == ".h5"


@pytest.mark.parametrize("suffix", [".nc", ".jp2", ".img"])
@pytest.mark.parametrize(
    ("crs", "transform"), [("EPSG:2263", (30, 0, 1e6, 0, -30, 2e5)), ("EPSG:3035", (10, 0, 4e6, 0, 10, 3e6))]
)
def test_gdal_finds_grids_in_feet_or_from_the_south_in_their_place(tmp_path, rewrite, crs, transform, suffix):
    path = geotiff(tmp_path, crs, transform)
    with rasterio.open(path) as old, rasterio.open(rewrite(path, suffix)) as new:
        place = pyproj.Transformer.from_crs(old.crs.to_wkt(), new.crs.to_wkt(), always_xy=True).transform(*old.xy(1, 3))
        assert new.read(1)[tuple(map(int, new.index(*place)))] == old.read(1)[1, 3]


def test_lat_and_lon_without_units_reach_a_geotiff(tmp_path, rewrite):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for name, values in (("lat", [7, 6, 5]), ("lon", [10, 11, 12, 13])):
            file.createVariable(name, "f8", [file.createDimension(name, len(values))])[:] = values
        file.createVariable("v", "f4", ("lat", "lon"))[:] = 1
    assert_allclose(corners(rewrite(tmp_path / "a.nc", ".tif")), [[10, 13], [7, 5]])
