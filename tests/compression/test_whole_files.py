"""Several variables in one archive."""

import json
import os
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

import fctn_cli
from fctn_cli.compression import decoder, encoder
from fctn_cli.files.access import regions
from fctn_cli.jobs.single import expansion
from fctn_cli.xarray_backend import FctnBackend
from tests.compression.cubes import psnr_of, weather

pytestmark = pytest.mark.filterwarnings("ignore:.*(Zarr|zarr)")
LOSSY = ["u", "t", "rain"]


def save(name, **options):
    data = weather()
    data.to_zarr(name, **options) if name.endswith(".zarr") else data.to_netcdf(name, **options)
    return xr.load_dataset(name)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("w.nc", {"unlimited_dims": ["time"]}),
        ("w.nc", {"format": "NETCDF3_64BIT"}),
        ("w.h5", {}),
        ("w.zarr", {"zarr_format": 2}),
        ("w.zarr", {"zarr_format": 3}),
    ],
)
def test_a_file_comes_back_with_each_variable_within_its_bound_and_the_rest_exact(name, options, fctn):
    before = save(name, **options)
    fctn(f"compress {name} --dataset all --max-error 0.1,t=0.5 --max-error u=0.02 -o w.fctn.h5")
    fctn("expand w.fctn.h5")
    after = xr.load_dataset(f"w_expand{Path(name).suffix}")
    xr.testing.assert_identical(after, xr.load_dataset("w.fctn.h5", engine=FctnBackend))
    xr.testing.assert_identical(after.drop_vars(LOSSY), before.drop_vars(LOSSY))
    for variable, bound in {"u": 0.02, "t": 0.5, "rain": 0.1}.items():
        assert bound / 2 < np.abs(after[variable] - before[variable]).max() <= bound * 1.0001
        xr.testing.assert_identical(after[variable].isnull(), before[variable].isnull())
        assert after[variable].attrs == before[variable].attrs
        assert after[variable].encoding["dtype"] == before[variable].encoding["dtype"]
    assert after.encoding.get("unlimited_dims") == before.encoding.get("unlimited_dims")
    report = json.loads(Path("w.fctn.h5.json").read_text())
    assert set(report["variables"]) == set(LOSSY)
    assert {"land", "soil", "lat", "time_bounds", "station"} <= set(report["exact_variables"])


@pytest.mark.parametrize(("source", "target"), [("w.nc", "b.zarr"), ("w.zarr", "b.nc"), ("w.h5", "b.nc")])
def test_a_file_expands_to_another_format(source, target, fctn):
    before = save(source)
    fctn(f"compress {source} --dataset all --psnr 50 -o a.h5")
    fctn(f"expand a.h5 -o {target}")
    after = xr.load_dataset(target)
    xr.testing.assert_equal(after.drop_vars(LOSSY), before.drop_vars(LOSSY))
    assert all(50 <= psnr_of(before[name].values, after[name].values) < 51 for name in LOSSY)


def test_a_list_takes_its_variables_with_their_coordinates(fctn):
    before = save("w.nc")
    fctn("compress w.nc --dataset t,land --max-error t=0 -o a.h5")
    fctn("expand a.h5 -o b.nc")
    xr.testing.assert_identical(xr.load_dataset("b.nc"), before[["t", "land", "time_bounds"]])


def test_one_variable_is_taken_out_by_any_command(fctn):
    before = save("w.nc")
    fctn("compress w.nc --dataset all --max-error 0 -o a.h5")
    assert "Choose one with --dataset" in fctn("expand a.h5 -o b.npy", code=2)
    assert "rain (5×36×40)" in fctn("info a.h5")
    for name in "rain", "land":
        fctn(f"expand a.h5 --dataset {name} --region 1:3 -o {name}.npy")
        np.testing.assert_array_equal(np.load(f"{name}.npy"), before[name][1:3])
        np.testing.assert_array_equal(fctn_cli.expand("a.h5", dataset=name), before[name])
    assert "holds classes" in fctn("complete a.h5 --dataset land", code=2)
    fctn("complete a.h5 --dataset t --mask a.h5:land --effort fast -o b.nc")
    xr.testing.assert_identical(xr.load_dataset("b.nc").t.coords.to_dataset(), before.t.coords.to_dataset())
    fctn("complete a.h5 --dataset t,u --effort fast")
    assert set(xr.load_dataset(next(Path().glob("a_complete*.nc")))) == {"t", "u", "time_bounds"}
    fctn("compress a.h5 --dataset all --max-error 0 -o again.h5")
    xr.testing.assert_identical(xr.load_dataset("again.h5", engine=FctnBackend), before)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--dataset all --max-error u=1,t=1", "no bound for rain"),
        ("--dataset all --max-error 1,w=1", "names w"),
        ("--dataset all --max-error u=much", "such as u=0.1"),
        ("--dataset u --max-error 0,5", "such as 0.5"),
        ("--dataset all --max-error 1,u=0,5", "such as 0.5"),
        ("--dataset all --max-error 1,u=-1", "u: --max-error must be 0 or more"),
        ("--dataset u --max-error t=1", "Give one number"),
        ("--dataset u,w --psnr 40", "no dataset 'w'"),
        ("--dataset lat,time --psnr 40", "only coordinates"),
    ],
)
def test_a_bad_request_is_refused_in_one_line(flags, words, fctn):
    save("w.nc")
    text = fctn(f"compress w.nc {flags} -o a.h5", code=2)
    assert (words in text, text.count("\n"), os.listdir()) == (True, 1, ["w.nc"])


def test_a_variable_larger_than_the_memory_is_decoded_once_whatever_its_chunks(fctn, monkeypatch):
    weather().to_netcdf("w.nc", encoding={"u": {"chunksizes": (1, 36, 40)}})
    monkeypatch.setattr(encoder, "LONGEST_SIDE", 20)
    fctn("compress w.nc --dataset u,land --max-error 0.1 -o a.h5")
    opened, unpack = [], decoder.Unpacked
    monkeypatch.setattr(decoder, "Unpacked", lambda *given: opened.append(given) or unpack(*given))
    monkeypatch.setattr(expansion, "coding_budget", lambda settings: 2)
    monkeypatch.setattr(regions, "SLAB_ENTRIES", 36 * 40)
    fctn("expand a.h5 -o b.nc")
    assert len(opened) == 4
    assert np.abs(xr.load_dataset("b.nc").u.values - weather().u.values).max() <= 0.1


def test_a_file_of_classes_alone_is_kept_exactly(fctn):
    (before := weather()[["land", "soil"]]).to_netcdf("w.nc")
    assert "Keeping soil exactly" in fctn("compress w.nc --dataset all --psnr 20 -o a.h5")
    xr.testing.assert_identical(xr.load_dataset("a.h5", engine=FctnBackend), before)


def test_hdf5_keeps_its_groups_links_and_odd_types_and_names_what_it_cannot(fctn):
    values, records = weather().u.values, np.array([(1, 2.5, b"ab")] * 3, "i2,>f8,S2")
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("scan/data", data=values, dtype=">f4", maxshape=(None, 36, 40)).attrs["gain"] = [[1, 2]]
        file["scan/energy"], file["scan/title"], file["log"], file["none"] = np.arange(5.0), "Fe Kα", records, []
        file["scan/energy"].make_scale("E")
        file["scan/data"].dims[0].attach_scale(file["scan/energy"])
        file.create_dataset(
            "kinds", data=np.eye(4, dtype="u1"), dtype=h5py.enum_dtype({"air": 0, "iron": 1, "oil": 2}, "u1")
        )
        file["soft"], file["twin"] = h5py.SoftLink("/scan/data"), file["log"]
        file.create_group("empty").attrs["target"] = file["log"].ref
    assert "will not hold the attribute target of empty" in fctn("compress in.h5 --dataset all --max-error 0.1 -o a.h5")
    fctn("expand a.h5 -o b.h5")
    with h5py.File("b.h5") as file:
        data = file["scan/data"]
        assert (data.dtype, data.maxshape, data.attrs["gain"].tolist()) == (">f4", (None, 36, 40), [[1, 2]])
        assert np.abs(file["soft"][()] - values).max() <= 0.1
        assert (data.dims[0]["E"], file["twin"]) == (file["scan/energy"], file["log"])
        assert (file["scan/title"].asstr()[()], file["none"].shape, len(file["empty"])) == ("Fe Kα", (0,), 0)
        assert (file["log"].dtype, file["log"][()].tolist()) == (records.dtype, records.tolist())
        assert h5py.check_enum_dtype(file["kinds"].dtype)["oil"] == 2
    assert xr.open_datatree("a.h5", engine=FctnBackend)["scan/data"].dims == ("energy", "dim_36", "dim_40")


def test_netcdf_keeps_its_groups_enumerations_and_unsigned_bytes(fctn):
    counts = np.random.default_rng(0).integers(0, 255, (20, 30), np.uint8)
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("y", 20), file.createDimension("x", 30)
        inner = file.createGroup("a/b")
        inner.createVariable("sky", file.createEnumType("u1", "sky_t", {"clear": 0, "cloud": 1}), ("y", "x"))[:] = (
            counts % 2
        )
        variable = inner.createVariable("counts", "i1", ("y", "x"), fill_value=-1)
        variable[:], variable._Unsigned = counts.view("i1"), "true"
    fctn("compress in.nc --dataset all --max-error counts=2 -o a.h5")
    fctn("expand a.h5 -o b.nc")
    with netCDF4.Dataset("b.nc") as file:
        assert (file["a/b/counts"].dtype, file["a/b/counts"]._FillValue, list(file.dimensions)) == (
            "i1",
            -1,
            ["y", "x"],
        )
        assert np.abs(file["a/b/counts"][:].astype(int) - counts).max() == 2
        assert file["a/b/sky"].datatype.enum_dict == {"clear": 0, "cloud": 1}
        np.testing.assert_array_equal(file["a/b/sky"][:], counts % 2)


def test_zarr_keeps_nested_attributes(fctn):
    root = zarr.create_group("in.zarr", attributes={"history": [{"step": 1}], "done": True})
    root.create_array("raw/0", data=weather().u.values, attributes={"lens": {"na": 1.4}, "bits": 12})
    fctn("compress in.zarr --dataset all --psnr 40 -o a.h5")
    fctn("expand a.h5 -o b.zarr")
    after = zarr.open_group("b.zarr")
    assert (dict(after.attrs), dict(after["raw/0"].attrs)) == (dict(root.attrs), dict(root["raw/0"].attrs))
