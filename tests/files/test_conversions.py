"""A conversion carries what the new format can hold, and names the rest."""

import sys
from dataclasses import replace
from types import SimpleNamespace

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose

from fctn_cli.files import Header, check_output, conversion_notes, cropped, exact_suffix, open_cube, write_cube
from fctn_cli.files.labels import maps
from tests.products import netcdf
from tests.products import raster as write_raster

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


FOOT = 1200 / 3937


@pytest.mark.parametrize("with_pyproj", [True, False])
@pytest.mark.parametrize("version", ["WKT1_GDAL", "WKT1_ESRI", "WKT2_2019"])
def test_a_system_s_kind_and_unit_are_found_however_it_is_written(monkeypatch, version, with_pyproj):
    systems = {
        "EPSG:4269": (True, None),
        "EPSG:4326+5773": (True, None),
        "EPSG:2227+5703": (False, FOOT),  # with heights in metres
        "+proj=utm +zone=33 +ellps=intl +towgs84=-87,-98,-121 +units=km": (False, 1000),
        "EPSG:3857": (False, 1),
    }
    texts = {"\n " + pyproj.CRS(name).to_wkt(version, pretty=True): facts for name, facts in systems.items()}
    pole = "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +ellps=WGS84"
    texts |= {pyproj.CRS(pole).to_wkt(): (False, None), "EPSG:3035": (False, 1), "PROJCS[broken": (False, None)}
    maps._horizontal.cache_clear()
    if not with_pyproj:
        monkeypatch.setitem(sys.modules, "pyproj", None)
    for text, (geographic, unit) in texts.items():
        assert (maps.is_geographic(text), maps.metres_per_unit(text)) == (geographic, pytest.approx(unit)), text


@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".h5", ".img", ".jp2"])
@pytest.mark.parametrize(
    "crs", ["EPSG:4326", "EPSG:3035", "EPSG:2227", "+proj=sinu +R=6371007.181", "+proj=laea +lat_0=7 +ellps=GRS80"]
)
def test_a_map_that_is_kept_is_not_called_lost(tmp_path, crs, suffix):
    assert "map" not in notes(geotiff(tmp_path, crs, (0.1, 0, 10, 0, -0.1, 40)), f"b{suffix}")


def test_a_label_that_comes_back_changed_is_called_lost(tmp_path, monkeypatch):
    wrong = SimpleNamespace(
        from_gdal=lambda *numbers: rasterio.Affine(10, 0, 0, 0, -10, 4e6), scale=rasterio.Affine.scale
    )
    monkeypatch.setattr("fctn_cli.files.formats.tiff.geotiff.Affine", wrong)
    with open_cube(geotiff(tmp_path)) as cube:
        assert "the place on the map" in conversion_notes("b.tif", replace(cube.header, format="hdf5"))[0]


def test_ome_zarr_names_the_grid_and_dates_that_it_drops(tmp_path, rewrite):
    store = rewrite(netcdf(tmp_path / "a.nc", np.ones((3, 4, 5), "f4"), [0, 3, 9]), ".zarr")
    assert "the map projection, the place on the map and the dates" in notes(store, "b.ome.zarr")
    assert notes(store, "b.zarr") == notes(store, "b.nc") == notes(store, "b.tif") == ""


@pytest.mark.parametrize("version", ["ZARR_V2", "ZARR_V3"])
def test_the_crs_of_a_zarr_that_gdal_wrote(tmp_path, rewrite, version):
    import rasterio.shutil

    path = write_raster(tmp_path / "a.tif", np.ones((5, 4), "i2"), crs="EPSG:3035")
    rasterio.shutil.copy(path, tmp_path / "a.zarr", driver="Zarr", FORMAT=version)
    assert_allclose(corners(rewrite(tmp_path / "a.zarr", ".tif")), corners(path))


def test_the_grid_of_a_geozarr(tmp_path, rewrite):
    place = {"proj:code": "EPSG:32633", "spatial:transform": [10, 0, 5e5, 0, -10, 4e6]}
    group = pytest.importorskip("zarr").create_group(tmp_path / "a.zarr", attributes=place)
    group.create_array("v", data=np.ones((5, 4)), dimension_names=["y", "x"])
    assert_allclose(corners(rewrite(tmp_path / "a.zarr", ".tif")), corners(geotiff(tmp_path)))


@pytest.mark.parametrize("suffix", [".nc", ".h5"])
def test_wavelengths_in_another_group_reach_envi(tmp_path, rewrite, suffix):
    with netCDF4.Dataset(path := tmp_path / f"emit{suffix}", "w") as file:
        axes = [file.createDimension(*each) for each in (("downtrack", 5), ("crosstrack", 4), ("bands", 3))]
        file.createVariable("reflectance", "f4", axes)[:] = 1
        file.createVariable("location/lat", "f4", axes[:2]).units = "degrees north"
        for name, values in (("fwhm", 8), ("wavelengths", [400, 650, 2150])):
            file.createVariable(f"sensor_band_parameters/{name}", "f4", axes[2:]).units = "nm"
            file[f"sensor_band_parameters/{name}"][:] = values
    for result in (rewrite(path, ".img"), rewrite(path)):
        with open_cube(result) as cube:
            assert (cube.axes[2].role, cube.axes[2].coordinates, cube.axes[2].units) == ("band", (400, 650, 2150), "nm")
    assert suffix == ".h5" or "each pixel's latitude and longitude" in notes(path, "b.img")


def test_wavelengths_deep_in_an_hdf5_file(tmp_path):
    with h5py.File(tmp_path / "neon.h5", "w") as file:
        file["SITE/Reflectance/Reflectance_Data"] = np.ones((5, 4, 3))
        file["SITE/Reflectance/Metadata/Spectral_Data/Wavelength"] = [400.0, 650, 2150]
    with open_cube(tmp_path / "neon.h5") as cube:
        assert cube.header.metadata["wavelengths"] == [400, 650, 2150]


def in_calendar(folder, calendar, origin="2000-01-01", days=(58, 59, 400)):
    path = netcdf(folder / "a.nc", np.ones((len(days), 4, 5), "f4"), days)
    with netCDF4.Dataset(path, "a") as file:
        file["time"].setncatts({"calendar": calendar, "units": f"days since {origin}"})
    return path


@pytest.mark.parametrize("suffix", [".tif", ".img", ".h5", ".frames"])
@pytest.mark.parametrize(("calendar", "first"), [("360_day", 30 * 360), ("noleap", 30 * 365), ("UTC", 10957)])
def test_dates_read_back_in_their_calendar(tmp_path, rewrite, calendar, first, suffix):
    path = in_calendar(tmp_path, calendar)
    assert "dates" not in notes(path, f"b{suffix}")
    with open_cube(rewrite(path, suffix)) as cube:
        assert (cube.axes[2].role, cube.axes[2].coordinates) == ("time", (first + 58, first + 59, first + 400))
        assert cube.header.calendar == (None if calendar == "UTC" else calendar)


@pytest.mark.parametrize("calendar", ["none", "126 kyr B.P."])
def test_times_in_no_known_calendar_keep_their_own_units(tmp_path, rewrite, calendar):
    with open_cube(path := in_calendar(tmp_path, calendar, "1970-01-01")) as cube:
        assert cube.axes[2].coordinates == (58, 59, 400) and cube.header.date is None
    assert "the coordinates" in notes(path, "b.tif") and rewrite(path, ".tif").exists()


def test_a_stack_of_slices_is_not_mirrored_in_nifti(tmp_path, rewrite):
    sizes = {"axes": "ZYX", "PhysicalSizeX": 1000, "PhysicalSizeY": 2000, "PhysicalSizeZ": 3000}
    tifffile.imwrite(path := tmp_path / "a.ome.tif", np.zeros((5, 6, 7), "u1"), metadata=sizes)
    image = nibabel.load(nifti := rewrite(path, ".nii"))
    assert image.shape == (6, 7, 5) and (image.affine @ [1, 10, 100, 1]).tolist() == [10, 2, 300, 1]
    assert notes(nifti, "b.ome.tif") == ""


def test_a_tiff_in_which_zero_is_white_says_so(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", np.zeros((8, 9), "u1"), photometric="miniswhite")
    assert "negative" in notes(path, "b.png") and notes(path, "b.tif") == ""


def test_a_nifti_s_sidecars_come_along(tmp_path, rewrite):
    nibabel.save(nibabel.Nifti1Image(np.ones((4, 5, 6, 3), "f4"), np.eye(4)), path := tmp_path / "sub-1.dwi.nii.gz")
    texts = {".bval": b"0 1000 2000\r\n", ".bvec": b"0 1 0\n0 0 1\n0 0 0\n", ".json": '{"a": "µ"}'.encode()}
    for ending, text in texts.items():
        (tmp_path / f"sub-1.dwi{ending}").write_bytes(text)
    assert {end: rewrite(path, ".nii").with_suffix(end).read_bytes() for end in texts} == texts
    assert "the b-values, the gradient directions and the JSON sidecar" in notes(path, "b.h5")
    with open_cube(path) as cube:
        assert check_output(tmp_path / "sub-1.dwi.nii", cube.header) == [tmp_path / "sub-1.dwi.nii"]
        assert len(check_output(tmp_path / "other.nii", cube.header)) == 4
        write_cube(tmp_path / "part.nii", np.ones((4, 5, 6, 2)), cropped(cube.header, np.s_[0:4, 0:5, 0:6, 1:3]))
    assert [(tmp_path / f"part{end}").read_text() for end in (".bval", ".bvec")] == ["1000 2000\n", "1 0\n0 1\n0 0\n"]


def test_a_replaced_volume_s_tables_go_with_it(tmp_path):
    plain = Header.of_array(values := np.ones((4, 5, 6, 2)))
    write_cube(tmp_path / "a.nii", values, plain.with_metadata(sidecars={".bval": "0 1000", ".bvec": "0 1\n0 0\n0 0"}))
    write_cube(tmp_path / "a.nii", values, plain.with_metadata(sidecars={".bval": "0 2000"}))
    assert sorted(file.name for file in tmp_path.iterdir()) == ["a.bval", "a.nii"]
    for _ in range(2):  # this one has the same stem, and the table is the other's
        write_cube(tmp_path / "a.nii.gz", values, plain)
    assert (tmp_path / "a.bval").read_text() == "0 2000\n"
