"""Archives in xarray."""

import pickle
import shutil
import tomllib
from importlib.metadata import EntryPoint
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import xarray as xr
from xarray.backends import plugins

import fctn_cli
from fctn_cli.compression import decoder, encoder
from tests.compression.cubes import scene, weather


@pytest.fixture(autouse=True)
def installed(monkeypatch):
    """xarray's engines, with the entry point as pyproject.toml has it."""
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    points = [EntryPoint(*item, "xarray.backends") for item in project["entry-points"]["xarray.backends"].items()]
    engines = plugins.build_engines(points)
    monkeypatch.setattr(plugins, "list_engines", lambda: engines)


@pytest.fixture
def unpacked(monkeypatch):
    """The blocks that have been opened."""
    blocks, unpack = [], decoder.Unpacked
    monkeypatch.setattr(decoder, "Unpacked", lambda block, *more: blocks.append(block.start) or unpack(block, *more))
    return blocks


@pytest.fixture
def nine_blocks(fctn, monkeypatch):
    monkeypatch.setattr(encoder, "LONGEST_SIDE", 14)
    weather().to_netcdf("w.nc")
    fctn("compress w.nc --dataset u,t --max-error 0.1 -o a.fctn.h5")
    fctn("expand a.fctn.h5 -o b.nc")
    return xr.load_dataset("b.nc")


@pytest.mark.parametrize("name", ["w.nc", "w.zarr"])
@pytest.mark.filterwarnings("ignore:.*(Zarr|zarr)")
def test_one_variable_opens_by_its_name_alone_with_its_coordinates_attributes_and_calendar(name, fctn):
    weather().to_netcdf(name) if name == "w.nc" else weather().to_zarr(name)
    fctn(f"compress {name} --dataset t --max-error 0 -o a.fctn.h5")
    opened = xr.open_dataset("a.fctn.h5")
    xr.testing.assert_identical(opened, xr.load_dataset(name)[["t", "time_bounds"]])
    assert (opened.time.dt.calendar, opened.time.dt.day[2]) == ("360_day", 30)
    raw = xr.open_dataset("a.fctn.h5", decode_cf=False, drop_variables="lat")
    assert (raw.t.dtype, raw.t.scale_factor, "lat" in raw) == (np.int16, 0.01, False)


@pytest.mark.parametrize("version", [1, 2])
def test_earlier_versions_open(version):
    path = Path(__file__).with_name(f"version{version}.h5")
    np.testing.assert_array_equal(xr.open_dataarray(path, engine="fctn"), fctn_cli.expand(path))


def test_a_geotiff_gets_its_map_coordinates_and_masked_integers_their_gaps(fctn):
    stored, seen = np.rint(200 * scene(20, 30, 1)[..., 0]).astype(np.uint8), np.eye(20, 30) == 0
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 500_000, 0, -30, 4_000_000)}
    with rasterio.open("in.tif", "w", width=30, height=20, count=1, dtype="uint8", **place) as file:
        file.write(stored, 1)
    np.save("seen.npy", seen)
    fctn("compress in.tif --mask seen.npy --max-error 0 -o a.fctn.h5")
    opened = xr.open_dataset("a.fctn.h5")
    np.testing.assert_array_equal(opened["data"], np.where(seen, stored, np.nan))
    assert (opened.x[0], opened.y[0], "UTM zone 33N" in opened.crs.crs_wkt) == (500_015, 3_999_985, True)


def test_hdf5_scales_become_coordinates(fctn):
    with h5py.File("in.h5", "w") as file:
        file["scan/counts"], file["scan/energy"] = scene(20, 30, 4), [7.0, 7.1, 7.3, 7.9]
        file["scan/counts"].attrs.update(units=np.bytes_("photons"), gain=[2.5])
        file["scan/energy"].make_scale()
        file["scan/counts"].dims[2].attach_scale(file["scan/energy"])
    fctn("compress in.h5 --psnr 40 -o a.fctn.h5")
    counts = xr.open_dataset("a.fctn.h5").counts
    assert (counts.energy.values.tolist(), counts.attrs) == ([7.0, 7.1, 7.3, 7.9], {"units": "photons", "gain": 2.5})


@pytest.mark.parametrize(
    ("index", "blocks"),
    [
        ({"time": 2, "y": slice(3), "x": 1}, 1),
        ({"y": [35, 0, 0], "x": slice(2, 9, 3)}, 2),
        ({"y": slice(None, None, -35), "x": [0, -1]}, 4),
        ({"y": xr.DataArray([1, 2], dims="track"), "x": xr.DataArray([4, 39], dims="track")}, 2),
        ({"x": slice(5, 5)}, 0),
    ],
)
def test_an_index_decodes_only_the_blocks_that_it_touches(index, blocks, nine_blocks, unpacked):
    opened = xr.open_dataset("a.fctn.h5")
    part = opened.t.isel(index)
    assert unpacked == []
    xr.testing.assert_identical(part.load(), nine_blocks.t.isel(index))
    assert len(unpacked) == blocks


def test_dask_gets_a_chunk_for_each_block_and_can_send_them_away(nine_blocks, unpacked):
    opened = xr.open_dataset("a.fctn.h5", chunks={})
    assert opened.u.chunks == ((5,), (12, 12, 12), (13, 13, 14))
    sent = pickle.dumps(opened.u.variable)
    assert len(sent) < 8000
    xr.testing.assert_identical(pickle.loads(sent).compute(), nine_blocks.u.variable)
    assert len(unpacked) == 9


def test_an_archive_that_was_replaced_is_opened_afresh_and_never_mixed_with_the_old(nine_blocks):
    stale = xr.open_dataset("a.fctn.h5")
    shutil.copy(Path(__file__).with_name("version3.h5"), "a.fctn.h5")
    assert "scene" in xr.open_dataset("a.fctn.h5")
    with pytest.raises(ValueError, match=r"altered|has changed"):
        stale.u.load()
