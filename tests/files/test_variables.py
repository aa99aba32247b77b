"""What --dataset a,b and --dataset all stand for."""

import h5py
import numpy as np
import pytest
import xarray as xr

from fctn_cli.errors import InputError
from fctn_cli.files.variables import several_variables

ONES = np.ones((3, 4, 5))


@pytest.fixture(params=["w.nc", "w.h5", "w.zarr"])
def winds(request, tmp_path):
    cube = ("time", "y", "x"), ONES
    data = xr.Dataset(
        {"u": cube, "v": cube, "count": ("time", [1, 2, 3]), "time_bounds": (("time", "end"), np.ones((3, 2)))},
        {"time": ("time", [0, 1, 2], {"bounds": "time_bounds"}), "lat": (("y", "x"), ONES[0])},
    )
    path = tmp_path / request.param
    data.to_zarr(path, consolidated=False) if path.suffix == ".zarr" else data.to_netcdf(path)
    return path


def test_all_leaves_out_coordinates_bounds_and_lists(winds):
    assert several_variables(winds, "all") == ["u", "v"]


def test_a_list_keeps_its_order_and_names_each_once(winds):
    assert several_variables(winds, "v, u,v") == ["v", "u"]
    assert several_variables(winds, "u") == several_variables(winds, None) == []
    with pytest.raises(InputError, match="has no dataset 'w'"):
        several_variables(winds, "u,w")


def test_a_dataset_that_has_such_a_name_comes_first(tmp_path):
    with h5py.File(path := tmp_path / "odd.h5", "w") as file:
        file["scan/all"] = file["a,b"] = file["g/a"] = file["b"] = ONES
    assert several_variables(path, "all") == several_variables(path, "a,b") == []
    assert several_variables(path, "b,a") == ["b", "g/a"]
