"""--dataset a,b and --dataset all, for the commands that restore."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter

import fctn_cli
from fctn_cli.files import open_cube

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
QUICK = "--effort fast --no-preview"
AXES = ("time", "lat", "lon")
WEATHER = gaussian_filter(np.random.default_rng(0).standard_normal((5, 24, 28)), (0, 2, 2))
WEATHER /= WEATHER.std()
TRUTH = {"t": 280 + 5 * WEATHER, "p": 1e5 - 900 * WEATHER, "rain": np.maximum(WEATHER, 0) * 1e-4}
PACKED = {"p": {"dtype": "int16", "scale_factor": 0.5, "add_offset": 1e5, "_FillValue": -32768}}


@pytest.fixture
def data(fctn):
    """Each date is new weather, so only another variable can tell what a cloud hides."""
    coordinates = {
        "time": np.datetime64("2022-05-01", "ns") + np.array([0, 4, 10, 15, 20]).astype("m8[D]"),
        "lat": ("lat", np.arange(24.0), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(28.0), {"units": "degrees_east"}),
    }
    data = xr.Dataset(
        {name: (AXES, values.copy(), {"units": f"{name}s"}) for name, values in TRUTH.items()}, coordinates
    )
    data["t"][1, 4:16, 5:18] = data["t"][3, 10:22, 12:26] = data["rain"][2, 3:15, 3:15] = np.nan
    data["t"] = data.t.astype("f4")
    data["height"] = (AXES[1:], WEATHER[0])
    data["kind"] = (AXES, (WEATHER > 1).astype("i1"), {"flag_values": [0, 1], "flag_meanings": "dry wet"})
    data["wind"] = (AXES, 100 * WEATHER % 360, {"standard_name": "wind_from_direction"})
    data["SCL"] = (AXES, np.full(WEATHER.shape, 4, "u1"))
    data.to_netcdf("in.nc", encoding=PACKED)
    return xr.load_dataset("in.nc")


def values(path, name):
    with open_cube(path, dataset=name) as cube:
        assert cube.header.units in (f"{name}s", None) and cube.axes[2].coordinates[0] == 19113
        return np.moveaxis(cube.values[()], -1, 0)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize("name", ["in.nc", "in.h5", "in.zarr", "daily"])
@pytest.mark.parametrize("converts", [False, True])
def test_variables_help_each_other_and_keep_their_names_units_and_samples(fctn, data, name, converts):
    data.to_zarr("in.zarr", zarr_format=2)
    Path("daily").mkdir()
    for index in range(5):
        data.isel(time=[index]).to_netcdf(f"daily/{index}.nc")
    with h5py.File("in.h5", "w") as file:
        file["time"] = [19113, 19117, 19123, 19128, 19133]
        file["time"].attrs["units"] = "days since 1970-01-01"
        for key in ("t", "p", "wind"):
            file[key] = data[key].values
            file[key].attrs.update({"units": f"{key}s", "axes": "time y x"})
    others = {".nc": ".h5", ".h5": ".zarr", ".zarr": ".nc", "": ".nc"}
    ending = others[Path(name).suffix] if converts else Path(name).suffix
    fctn(f"complete {name} --dataset t,p -o out{ending} --save-error error{ending} {QUICK}")
    filled, errors, known = values(f"out{ending}", "t"), values(f"error{ending}", "t"), data.t.notnull().values
    assert_array_equal(filled[known], data.t.values[known])
    assert_array_equal(values(f"out{ending}", "p"), data.p)
    assert rms((filled - TRUTH["t"])[~known]) < 0.5
    assert errors[~known].all() and not errors[known].any() and not values(f"error{ending}", "p").any()
    if not converts:
        with open_cube(f"out{ending}", dataset="wind") as cube:
            assert_array_equal(np.moveaxis(cube.values[()], -1, 0), data.wind)
    assert not list(Path().rglob(".fctn*"))


def test_all_takes_the_measurements_on_one_grid_in_a_file_and_in_python(fctn, data):
    said = fctn(f"complete in.nc --dataset all -o out.nc --save-error error.nc {QUICK}").err
    assert "Restoring t, p, rain." in said and "height, kind, wind, SCL" in said
    result, restored = xr.load_dataset("out.nc"), fctn_cli.restore(data, effort="fast")
    xr.testing.assert_identical(result.where(data.notnull()), data.where(data.notnull()))
    assert result.rain.min() == 0 and rms(result.rain - TRUTH["rain"]) < 1e-5 and result.p.encoding["dtype"] == "int16"
    xr.testing.assert_allclose(restored.values, result)
    xr.testing.assert_allclose(restored.error, xr.load_dataset("error.nc"), rtol=1e-3)
    sizes = {each["name"]: each["unit_size"] for each in json.loads(Path("out.nc.json").read_text())["variables"]}
    assert sizes["p"] == pytest.approx(900, 0.01)


def test_errors_and_outliers_are_each_variables_own(fctn, data):
    noise = np.random.default_rng(1).standard_normal((2, *WEATHER.shape))
    noisy = xr.Dataset({"t": data.t + 0.5 * noise[0], "p": data.p + 90 * noise[1]})
    noisy.p[4, 7, 7] += 9000
    noisy.to_netcdf("noisy.nc")
    saves = "--save-outliers rejected.nc --save-difference removed.nc --save-error error.nc"
    fctn(f"robust noisy.nc --dataset all --noise gaussian -o out.nc {saves} --effort fast --reference in.nc")
    result, rejected, removed, error = map(xr.load_dataset, ("out.nc", "rejected.nc", "removed.nc", "error.nc"))
    assert (rejected.p[4, 7, 7], rejected.t[4, 7, 7]) == (1, 0) and rms(result.p - TRUTH["p"]) < 80
    assert_allclose(removed.p, noisy.p - result.p, atol=1e-6)
    assert 0.4 < error.p.median() / rms(result.p - TRUTH["p"]) < 2.5 and error.t.median() < 1
    assert json.loads(Path("out.nc.json").read_text())["mpsnr"] > 30


def test_quantized_variables_have_their_own_steps(fctn):
    dither = np.random.default_rng(1).random((2, *WEATHER.shape))
    levels = {"t": 4 * np.floor(TRUTH["t"] / 4 + dither[0]), "p": 500 * np.floor(TRUTH["p"] / 500 + dither[1])}
    xr.Dataset({name: (AXES, each.astype("i4")) for name, each in levels.items()}).to_netcdf("in.nc")
    fctn(f"quantize in.nc --dataset t,p -o out.nc {QUICK}")
    for name, result in xr.load_dataset("out.nc").items():
        assert result.dtype.kind == "f" and rms(result - TRUTH[name]) < 0.8 * rms(levels[name] - TRUTH[name])


def test_with_every_in_a_batch_where_a_list_is_a_sweep(fctn, data):
    Path("jobs.toml").write_text('command="complete"\ninput="in.nc"\ndataset=["t,p", "t"]\nevery="5d"\neffort="fast"')
    fctn("batch jobs.toml")
    joint, alone = (xr.load_dataset(path) for path in sorted(Path("results/jobs").glob("*.nc")))
    assert (list(joint), list(alone)) == (["t", "p"], ["t"])
    assert_array_equal(joint.p[[0, 2, 3, 4]], data.p[[0, 2, 3, 4]])
    assert rms(joint.t[3] - TRUTH["t"][3]) < 0.3 * rms(alone.t[3] - TRUTH["t"][3])
    assert "2 skipped" in fctn("batch jobs.toml").err


def test_variables_that_have_bands_of_their_own():
    cube = np.moveaxis(WEATHER, 0, -1)
    data = xr.Dataset({"a": (("y", "x", "band"), 3 + cube), "b": (("band", "y", "x"), 50 * WEATHER)})
    data.a[4:16, 5:18, 1] = np.nan
    restored = fctn_cli.restore(data, effort="fast")
    assert rms(restored.values.a - 3 - cube) < 0.05 and restored.values.b.equals(data.b)


def test_what_cannot_be_restored_together_is_refused(fctn, data):
    for flags, words in {
        "t,height": "t is 5×24×28 and height is 24×28",
        "t,kind": "kind holds classes",
        "t,wind": "wind holds angles",
        "t,snow": "no dataset 'snow'",
        "t,p -o out.tif": "out.tif cannot hold several variables",
        "t,p -o out.frames": "cannot hold several variables",
        "t,p --save-error error.npy": "error.npy cannot hold several variables",
    }.items():
        assert words in fctn(f"complete in.nc --dataset {flags}", code=2).err, flags
    assert "one of t, p." in fctn("info in.nc --dataset t,p", code=2).err


def test_a_folder_on_shifting_grids_gives_several_variables_at_regular_dates(fctn, data):
    Path("daily").mkdir()
    for index in range(5):
        data[["t", "p"]].isel(time=[index], lon=slice(index, 24 + index)).to_netcdf(f"daily/{index}.nc")
    fctn(f"complete daily --dataset all --align union --every 5d -o out.frames {QUICK}")
    result = xr.load_dataset("out.frames/2022-05-16.nc")
    assert_array_equal(result.p[:, 3:27], data.p[3, :, 3:27])
    assert_array_equal(result.x, data.lon)
    fctn(f"complete daily --dataset all --align union -o own_dates.nc {QUICK}")
    assert rms(result.t - xr.load_dataset("own_dates.nc").t[3]) < 0.5 and result.t.notnull().all()
