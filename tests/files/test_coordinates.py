"""Coordinates, from each format to the solver and into every format that has a place for them."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from fctn_cli.cube import DATE_UNITS, LONGITUDE_UNITS
from fctn_cli.files import Header, cropped, open_cube, write_cube

netCDF4, rasterio, nibabel = map(pytest.importorskip, ["netCDF4", "rasterio", "nibabel"])

DAYS = (19113, 19118, 19140, 19141.4375)
DATES = ("2022-05-01", "2022-05-06", "2022-05-28", "2022-05-29T10:30:00")
UTM = {"crs": "EPSG:32633", "geotransform": [5e5, 10, 0, 4e6, 0, -10]}


def header_of(path, **options):
    with open_cube(path, **options) as cube:
        return cube.header


def axes_of(path):
    with open_cube(path) as cube:
        return {axis.role: axis for axis in cube.axes}


def series(path, times, units, calendar="standard"):
    with netCDF4.Dataset(path, "w") as file:
        for name, values, unit in (
            ("t", times, units),
            ("lat", [50, 49.5, 49], "degree_N"),
            ("lon", np.arange(8) * 45, "degrees_E"),
        ):
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values
            file[name].units = unit
        file["t"].calendar = calendar
        file.createVariable("v", "f4", ("t", "lat", "lon"))[:] = np.arange(len(times) * 24).reshape(-1, 3, 8)
    return path


@pytest.mark.parametrize(
    ("units", "calendar", "times", "days"),
    [
        ("hours since 1900-1-1 0:0:0.0", "gregorian", [613608, 613620], (0, 0.5)),
        ("seconds since 1970-01-02T02:00:00+02:00", "standard", [0, 43200], (1, 1.5)),
        ("nanoseconds since 1970-01-03", "proleptic_gregorian", [0, 864e11], (2, 3)),
        ("hours since 1-1-1 00:00:0.0", "standard", [17259936, 17259960], (0, 1)),  # Julian until 1582
        ("days since 1980-01-01", "noleap", [0, 59], (3650, 3709)),
        ("months since 1971-01-01", "360_day", [0, 2], (360, 420)),
    ],
)
def test_cf_times_become_dates(tmp_path, units, calendar, times, days):
    axes = axes_of(series(tmp_path / "a.nc", times, units, calendar))
    assert axes["time"].units == DATE_UNITS and axes["time"].coordinates == pytest.approx(days, abs=1e-9)
    assert axes["column"].units == LONGITUDE_UNITS and axes["column"].wraps
    assert axes["row"].coordinates == (50, 49.5, 49)


def test_a_model_s_calendar_names_the_bands(tmp_path, rewrite):
    with rasterio.open(rewrite(series(tmp_path / "a.nc", [0, 59], "days since 2001-1-1", "360_day"), ".tif")) as new:
        assert new.descriptions == ("2001-01-01", "2001-02-30")


@pytest.mark.parametrize("suffix", [".nc", ".h5", ".tif", ".img"])
def test_dates_and_grid_reach_every_format_that_holds_them(tmp_path, ramp, suffix):
    header = Header("frames", (4, 4, 4), ("time", "row", "column"), "f4", metadata=UTM).with_axis(0, DAYS, DATE_UNITS)
    write_cube(path := tmp_path / f"a{suffix}", ramp((4, 4, 4), "f4"), header)
    axes = axes_of(path)
    assert (axes["time"].coordinates, axes["time"].units) == (DAYS, DATE_UNITS)
    assert (axes["column"].coordinates, axes["column"].units) == ((500005, 500015, 500025, 500035), "m")
    if suffix == ".nc":
        with netCDF4.Dataset(path) as file:
            moments = netCDF4.num2date(file["time"][:], file["time"].units, file["time"].calendar)
            assert tuple(moment.isoformat().removesuffix("T00:00:00") for moment in moments) == DATES
    elif suffix != ".h5":
        with rasterio.open(path) as raster:
            assert raster.descriptions == DATES


def test_each_date_s_bands_follow_in_a_geotiff(tmp_path, ramp, read, rewrite):
    metadata = UTM | {"band_names": ["B02", "B03"]}
    header = Header("frames", (4, 2, 5, 6), ("time", "band", "row", "column"), "u1", metadata=metadata)
    write_cube(path := tmp_path / "a.tif", values := ramp((5, 6, 2, 4)) * 1.0, header.with_axis(0, DAYS, DATE_UNITS))
    with rasterio.open(rewrite(path)) as raster:
        assert raster.descriptions[1:3] == ("2022-05-01 B03", "2022-05-06 B02") and raster.crs.to_epsg() == 32633
        assert_array_equal(raster.read(3), values[..., 0, 1])
    assert_array_equal(read(path), values)
    with netCDF4.Dataset(rewrite(path, ".nc")) as file:
        assert list(file["band"][:]) == ["B02", "B03"] and file["time"].size == 4


def test_a_stack_of_netcdf_files_keeps_their_names(tmp_path):
    first = header_of(series(tmp_path / "a.nc", [0], "days since 2000-1-1"))
    assert first.date == 10957
    stack = replace(first, format="frames", shape=(4, 3, 8), coordinates=(DAYS, *first.coordinates[1:]))
    write_cube(tmp_path / "b.nc", np.zeros((3, 8, 4)), stack)
    with netCDF4.Dataset(tmp_path / "b.nc") as file:
        assert file["v"].dimensions == ("time", "lat", "lon") and set(file.variables) == {"v", "time", "lat", "lon"}
    assert axes_of(tmp_path / "b.nc")["time"].coordinates == DAYS


@pytest.mark.parametrize("suffix", [".tif", ".img", ".h5", ".nc"])
def test_a_single_date_is_kept(tmp_path, rewrite, suffix):
    assert header_of(rewrite(series(tmp_path / "a.nc", [1.5], "days since 1970-1-1"), suffix)).date == 1.5


def test_nexus_axes_and_bin_edges(tmp_path, ramp):
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file["entry/counts"], file["entry"].attrs["axes"] = ramp((3, 4, 4)), ["energy", "y", "x"]
        for name, values, units in (("energy", [280, 284, 285], "eV"), ("y", range(5), "um"), ("x", range(4), "um")):
            file[f"entry/{name}"] = list(values)
            file[f"entry/{name}"].attrs["units"] = units
    axes = axes_of(tmp_path / "a.nxs")
    assert (axes["band"].coordinates, axes["band"].units) == ((280, 284, 285), "eV")
    assert axes["row"].coordinates == (0.5, 1.5, 2.5, 3.5)
    assert header_of(tmp_path / "a.nxs").metadata["spacing"] == {"row": [1, "um"], "column": [1, "um"]}


@pytest.fixture(params=["ome", "imagej"])
def stack(request, tmp_path, ramp):
    """A stack whose voxels are 0.25 × 0.5 × 2 µm in x, y and z, taken every 3 s."""
    values, axes = ramp((4, 5, 2, 9, 8), "u2"), {"axes": "TZCYX"}
    if request.param == "ome":
        sizes = {"PhysicalSizeX": 250, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2}
        tifffile.imwrite(path := tmp_path / "a.ome.tif", values, metadata=axes | sizes | {"TimeIncrement": 3})
    else:
        metadata = axes | {"unit": "\\u00B5m", "spacing": 2, "finterval": 0.05, "tunit": "min"}
        tifffile.imwrite(path := tmp_path / "a.tif", values, imagej=True, resolution=(4, 2), metadata=metadata)
    return path


@pytest.mark.parametrize("detour", [None, ".h5", ".nc", ".nii"])
def test_voxel_sizes_reach_ome(stack, rewrite, detour):
    path = rewrite(stack, detour) if detour else rewrite(stack, ".h5")
    with tifffile.TiffFile(rewrite(path if detour else stack, ".ome.tif")) as file:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    width = pixels["PhysicalSizeX"] / (1000 if pixels.get("PhysicalSizeXUnit") == "nm" else 1)
    assert [width, pixels["PhysicalSizeY"], pixels["PhysicalSizeZ"], pixels["TimeIncrement"]] == [0.25, 0.5, 2, 3]
    assert (pixels["SizeZ"], pixels["SizeT"], pixels["SizeC"]) == (5, 4, 2)


def test_voxel_sizes_reach_nifti_and_imagej(stack, rewrite):
    image = nibabel.load(rewrite(stack, ".nii"))
    assert image.shape == (9, 8, 5, 4, 2) and image.header.get_xyzt_units() == ("mm", "sec")
    assert_allclose(image.header.get_zooms()[:4], [0.5e-3, 0.25e-3, 2e-3, 3], rtol=1e-6)
    with tifffile.TiffFile(rewrite(rewrite(stack, ".h5"), ".tif")) as file:
        assert file.pages[0].resolution == (4, 2)
        assert [file.imagej_metadata[key] for key in ("spacing", "finterval", "unit")] == [2, 3, "um"]


def test_ome_planes_give_uneven_times(tmp_path, ramp):
    metadata = {"axes": "TYX", "Plane": {"DeltaT": [0.0, 1.0, 7.5]}}
    tifffile.imwrite(tmp_path / "a.ome.tif", ramp((3, 9, 8)), photometric="minisblack", metadata=metadata)
    assert axes_of(tmp_path / "a.ome.tif")["time"].coordinates == (0, 1, 7.5)


def test_json_does_not_repeat_coordinates(tmp_path):
    header = header_of(series(tmp_path / "a.nc", np.arange(300) ** 2, "hours since 2000-1-1"))
    record = json.loads(header.to_json())
    assert len(json.dumps(record["coordinates"])) < 200
    for found, original in zip(Header.from_json(header.to_json()).coordinates, header.coordinates, strict=True):
        assert_allclose(found, original, rtol=1e-14)
    del record["coordinates"], record["coordinate_units"]  # as the first release wrote it
    assert Header.from_json(json.dumps(record)).axis(1).coordinates == (50, 49.5, 49)


@pytest.mark.parametrize("suffix", [".nc", ".h5", ".tif", ".img", ".nii"])
def test_a_part_stays_in_its_place(tmp_path, ramp, suffix):
    place = {"affine": np.diag([2.0, 3, 4, 1]).ravel().tolist()} if suffix == ".nii" else UTM
    metadata = place | {"wavelengths": [400, 450, 700, 710], "wavelength_units": "nm", "band_scales": [1, 2, 3, 4]}
    whole = Header("array", (6, 7, 4), ("row", "column", "band"), "f4", metadata=metadata)
    write_cube(tmp_path / f"a{suffix}", values := ramp((6, 7, 4), "f4"), whole)
    region = np.s_[2:5, 3:7, 1:3]
    write_cube(tmp_path / f"b{suffix}", values[region], cropped(header_of(tmp_path / f"a{suffix}"), region))
    part = header_of(tmp_path / f"b{suffix}").metadata
    if suffix == ".nii":
        assert part["affine"][3::4] == [4, 9, 4, 1]
    else:
        assert part["geotransform"] == [500030, 10, 0, 3999980, 0, -10]
        assert (part["wavelengths"], part["band_scales"]) == ([450, 700], [2, 3])


def test_a_longitude_is_known_by_its_name(tmp_path):
    with netCDF4.Dataset(series(tmp_path / "a.nc", [0, 1], "days since 2000-1-1"), "r+") as file:
        file["lon"].delncattr("units")
    assert axes_of(tmp_path / "a.nc")["column"].wraps
