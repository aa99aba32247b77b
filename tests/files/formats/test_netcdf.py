import os

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fctn_cli.files import open_cube

netCDF4 = pytest.importorskip("netCDF4")


@pytest.fixture(params=["NETCDF3_CLASSIC", "NETCDF4"])
def sea(request, tmp_path, ramp):
    with netCDF4.Dataset(tmp_path / "sea.nc", "w", format=request.param) as file:
        file.title = "Sea"
        for name, length, units in (
            ("t", 4, "days since 2000-1-1"),
            ("j", 9, "degrees_north"),
            ("i", 8, "degrees_east"),
        ):
            file.createDimension(name, None if name == "t" else length)
            file.createVariable(name, "f4", (name,)).units = units
            file[name][:] = 10 + np.arange(length) / 2
        file.createVariable("depth", "f4", ("j", "i"))[:] = 7
        file.createDimension("letters", 2)
        file.createVariable("code", "S1", ("letters",))[:] = [b"a", b"b"]
        sst = file.createVariable("sst", "i2", ("t", "j", "i"), fill_value=-1)
        stored = (ramp((4, 9, 8), "u2") * 250).view("i2")
        stored[0, 0, :2] = -1, 3
        sst[:] = stored
        sst.setncatts({"scale_factor": 0.001, "add_offset": 270.0, "units": "K", "_Unsigned": "true"})
        sst.valid_min = np.int16(5)
    return tmp_path / "sea.nc"


def physical(path):
    with netCDF4.Dataset(path) as file:
        return file["sst"][:].filled(np.nan).transpose(1, 2, 0)


def test_values_are_those_of_the_library(sea):
    with open_cube(sea) as cube:
        assert (cube.header.axes, cube.header.dtype, cube.header.units) == (("time", "row", "column"), "u2", "K")
        assert_allclose(cube.values[()], physical(sea))
        assert np.isnan(cube.values[()]).sum() == 2


@pytest.mark.parametrize("as_float", [False, True])
def test_a_result_keeps_coordinates_and_attributes(sea, rewrite, as_float):
    assert_allclose(physical(path := rewrite(sea, as_float=as_float)), physical(sea), rtol=1e-7 * as_float)
    with netCDF4.Dataset(path) as new, netCDF4.Dataset(sea) as old:
        assert (new.data_model, new.title, new["t"].units) == (old.data_model, "Sea", old["t"].units)
        assert new.dimensions["t"].isunlimited() and new["sst"].dtype == ("f4" if as_float else "i2")
        assert as_float or vars(new["sst"]) == vars(old["sst"])
        for name in old.variables.keys() - {"sst"} if rewrite.has_source else "tji":
            assert_array_equal(new[name][:], old[name][:])


def test_a_regular_grid_becomes_a_geotransform(sea, rewrite):
    rasterio = pytest.importorskip("rasterio")
    with rasterio.open(geotiff := rewrite(sea, ".tif")) as raster:
        assert (raster.crs.to_epsg(), raster.xy(0, 1), raster.scales[0]) == (4326, (10.5, 10), 0.001)
    with netCDF4.Dataset(rewrite(geotiff, ".nc")) as file:
        assert_allclose(file["x"][:2], [10, 10.5])


def test_a_cut_file_is_not_read_as_zeros(sea, refusal):
    os.truncate(sea, sea.stat().st_size - 8)
    assert "truncated" in refusal(sea)


def test_unwritten_entries_in_a_group_are_missing(tmp_path, rewrite, read):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("a", 2)
        file.createDimension("b", 3)
        file.createGroup("product").createVariable("v", "f4", ("a", "b"), zlib=True)[0] = 1
    assert_array_equal(read(rewrite(tmp_path / "a.nc"), dataset="product/v"), [[1, 1, 1], [np.nan] * 3])
