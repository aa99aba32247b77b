import json
import os
import sys

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from fctn_cli.cli import run
from fctn_cli.cube import DATE_UNITS
from fctn_cli.errors import InputError
from fctn_cli.files import Header, check_output, open_cube, write_cube
from fctn_cli.files.access import regions
from fctn_cli.jobs.single.outputs import fingerprint
from fctn_cli.jobs.single.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
BIG_ENDIAN = {"name": "bytes", "configuration": {"endian": "big"}}  # in Zarr 3 it is no part of the type
DAYS = [18262, 18264, 18270, 18300]


@pytest.fixture(params=[2, 3])
def version(request):
    return request.param


@pytest.fixture
def sea(ramp):
    values = ramp((4, 12, 10)) * 0.01 + 280
    values[1, 2, 3] = np.nan
    coordinates = {
        "time": np.array(DAYS, "M8[D]").astype("M8[ns]"),
        "lat": ("lat", 50.0 - np.arange(12), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(10.0), {"units": "degrees_east"}),
        "platform": ("time", ["a", "b", "a", "b"]),
    }
    attributes = {"units": "K", "history": {"made": [1, {"by": "a test"}]}}
    return xr.Dataset({"sst": (("time", "lat", "lon"), values, attributes)}, coordinates, {"title": "sea"})


@pytest.mark.parametrize(
    "encoding",
    [
        {},
        {"_FillValue": -999.0, "chunks": (1, 5, 4)},
        {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280, "_FillValue": -1},
    ],
)
def test_xarray_finds_in_the_result_what_it_wrote(tmp_path, sea, version, encoding, rewrite):
    sea.to_zarr(path := tmp_path / "a.zarr", zarr_format=version, encoding={"sst": encoding})
    with open_cube(path, max_bytes=100) as cube:
        assert_allclose(cube.values[()], sea.sst.values.transpose(1, 2, 0))
        assert (cube.axes[2].coordinates, cube.axes[2].units) == (tuple(DAYS), DATE_UNITS)
        assert cube.streams and cube.header.metadata["geotransform"] == [-0.5, 1, 0, 50.5, 0, -1]
    result, expected = xr.open_zarr(rewrite(path, change=lambda values: values + 1), chunks=None), xr.open_zarr(path)
    xr.testing.assert_allclose(result, expected + 1)
    assert (result.attrs, result.sst.attrs) == (sea.attrs, sea.sst.attrs)
    assert all(result.sst.encoding[key] == expected.sst.encoding[key] for key in ("dtype", "chunks"))


def test_a_result_in_floats_drops_the_packing(tmp_path, sea, version, rewrite):
    encoding = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280, "_FillValue": -1}
    sea.to_zarr(tmp_path / "a.zarr", zarr_format=version, encoding={"sst": encoding})
    result = xr.open_zarr(rewrite(tmp_path / "a.zarr", as_float=True), chunks=None)
    assert result.sst.encoding["dtype"] == np.float32
    xr.testing.assert_allclose(result, sea)


def test_a_map_of_flags_has_the_grid_and_no_fill_value(tmp_path, sea, version):
    sea.to_zarr(tmp_path / "a.zarr", zarr_format=version)
    with open_cube(tmp_path / "a.zarr") as cube:
        write_cube(tmp_path / "b.zarr", np.zeros(cube.values.shape), cube.header.as_flags())
    flags = xr.open_zarr(tmp_path / "b.zarr").sst
    assert flags.dtype == np.uint8 and not flags.any() and flags.time.equals(sea.time)


def test_netcdf_and_zarr_convert_both_ways(tmp_path, sea, version, rewrite):
    sea.to_zarr(tmp_path / "a.zarr", zarr_format=version)
    back = xr.open_zarr(rewrite(rewrite(tmp_path / "a.zarr", ".nc"), ".zarr"), chunks=None)
    xr.testing.assert_allclose(back, sea.drop_vars("platform"))
    assert back.sst.units == "K" and back.title == "sea"


def test_other_variables_are_chosen_masked_with_and_kept(tmp_path, sea, version, refusal, read):
    sea["good"] = (sea.sst > 281).astype("u1")
    sea.to_zarr(path := tmp_path / "a.zarr", zarr_format=version)
    assert "2 cubes (good, sst)" in refusal(path)
    assert_array_equal(read(path / "sst"), read(path, dataset="sst"))
    with open_cube(path, mask=f"{path}:good") as cube:
        assert_array_equal(np.isnan(cube.values[()]), sea.good.values.transpose(1, 2, 0) == 0)
        write_cube(tmp_path / "b.zarr", cube.values, cube.header, source=cube)
    assert xr.open_zarr(tmp_path / "b.zarr").good.equals(sea.good)


@pytest.mark.parametrize(
    ("version", "options"), [(2, {"order": "F"}), (3, {"shards": (8, 8, 4), "serializer": BIG_ENDIAN})]
)
def test_a_plain_array_keeps_its_zeros_and_its_chunks(tmp_path, ramp, version, options, rewrite, monkeypatch):
    monkeypatch.setattr(regions, "SLAB_ENTRIES", 300)
    values = ramp((20, 16, 4), ">u2" if version == 2 else "u2")
    values[:8] = 0
    array = zarr.create_array(tmp_path / "a.zarr", data=values, chunks=(4, 4, 2), zarr_format=version, **options)
    result = zarr.open_array(rewrite(tmp_path / "a.zarr", change=lambda values: values * 2))
    assert_array_equal(result[...], values * 2)
    assert (result.chunks, result.shards, result.metadata.zarr_format) == (array.chunks, array.shards, version)


@pytest.fixture
def image(tmp_path, ramp, version):
    axes = [
        {"name": "c", "type": "channel"},
        *({"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"),
    ]
    datasets = [
        {"path": str(level), "coordinateTransformations": [{"type": "scale", "scale": [1, 2, side, side]}]}
        for level, side in enumerate((0.5, 1))
    ]
    described = {"multiscales": [{"axes": axes, "datasets": datasets}], "omero": {"channels": [{"label": "DAPI"}] * 2}}
    values = 4 * ramp((2, 3, 17, 12), "u2") + 4
    values[0, 0, 0, 0] = 0
    for name in ("", "labels/cells"):
        attributes = described | ({"image-label": {}} if name else {})
        group = zarr.open_group(tmp_path / "a.ome.zarr", path=name, zarr_format=version)
        group.attrs.update(attributes if version == 2 else {"ome": attributes | {"version": "0.5"}})
        for level, data in enumerate((values, values[..., :16:2, ::2])):
            group.create_array(str(level), shape=data.shape, dtype="u2", chunks=(1, 1, 4, 4), fill_value=0)[...] = data
    return tmp_path / "a.ome.zarr", values


def test_an_ome_image_is_its_finest_level(image, rewrite):
    path, values = image
    with open_cube(path, dataset="labels/cells") as cube:
        assert cube.header.dataset == "labels/cells/0" and "classes" in cube.header.metadata
    for store in (path, rewrite(path)):
        with open_cube(store) as cube:
            assert_array_equal(cube.values[()], values.transpose(2, 3, 0, 1))
            assert cube.header.axes == ("band", "depth", "row", "column")
            assert (cube.axes[3].coordinates, cube.axes[3].units) == ((0, 2, 4), "micrometer")
            assert cube.header.metadata["band_names"] == ["DAPI", "DAPI"]


def test_a_pyramid_is_made_anew(tmp_path, image):
    path, values = image
    with open_cube(path) as cube:
        write_cube(tmp_path / "b.zarr", cube.values[()] + 100, cube.header, source=cube)
    result = zarr.open_group(tmp_path / "b.zarr")
    assert_array_equal(result["1"][...], values[..., :16, :].reshape(2, 3, 8, 2, 6, 2).mean((3, 5)) + 100)
    assert_array_equal(result["labels/cells/0"][...], values)


def test_a_stack_converts_to_ome(tmp_path, ramp):
    spacing = {"row": [0.2, "µm"], "column": [0.2, "µm"], "depth": [1.5, "µm"]}
    header = Header("array", (8, 9, 3, 4), ("row", "column", "colour", "depth"), "u1", metadata={"spacing": spacing})
    write_cube(tmp_path / "a.ome.zarr", values := ramp(header.shape, float).round(), header)
    group = zarr.open_group(tmp_path / "a.ome.zarr")
    (multiscale,) = group.attrs["multiscales"]
    assert [(axis["name"], axis.get("unit")) for axis in multiscale["axes"][:2]] == [("c", None), ("z", "micrometer")]
    assert multiscale["datasets"][0]["coordinateTransformations"][0]["scale"] == [1, 1.5, 0.2, 0.2]
    assert_array_equal(group["0"][...], values.transpose(2, 3, 0, 1))


def test_a_store_is_replaced_whole_and_only_when_asked(tmp_path, sea, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    sea.to_zarr("a.zarr", zarr_format=3)
    sea.rename(sst="old").to_zarr("a_complete.zarr", zarr_format=2)
    assert run(["complete", "a.zarr"]) != 0 and "--overwrite" in capfd.readouterr().err
    assert run(["complete", "a.zarr", "-o", "a.zarr", "--overwrite"]) != 0 and "input" in capfd.readouterr().err
    assert run(["complete", "a.zarr", "--overwrite"]) == 0
    assert list(result := xr.open_zarr("a_complete.zarr")) == ["sst"] and not result.sst.isnull().any()
    assert not list(tmp_path.glob(".*")) and not (tmp_path / "a_complete.zarr" / "old").exists()


def test_a_folder_of_other_things_is_never_replaced(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr" / "thesis.tex").touch()
    with pytest.raises(InputError, match="no Zarr store"):
        check_output(tmp_path / "a.zarr", Header.of_array(np.zeros((8, 8))))


def test_the_fingerprint_follows_the_chunks_without_listing_them(tmp_path, version):
    array = zarr.create_array(tmp_path / "a.zarr", data=np.ones((6, 6, 6)), chunks=(2, 2, 2), zarr_format=version)
    for file in (tmp_path, *tmp_path.rglob("*")):
        os.utime(file, (0, 0))

    def stamp():
        with open_cube(tmp_path / "a.zarr") as cube:
            assert len(cube.files) <= 3
            return fingerprint(Settings(command="complete", input=tmp_path / "a.zarr"), cube.files)

    before = stamp()
    assert stamp() == before
    array[2, 2, 2] = 5
    assert stamp() != before


def test_bad_stores_get_one_line(tmp_path, refusal):
    zarr.create_array(path := tmp_path / "a.zarr", data=np.arange(64.0).reshape(8, 8), zarr_format=2)
    os.truncate(path / "0.0", 20)
    assert "damaged" in refusal(path)
    record = json.loads((path / ".zarray").read_text())
    for codec, cause in (("pickle", "never loaded"), ("unheard_of", "unheard_of")):
        (path / ".zarray").write_text(json.dumps(record | {"compressor": {"id": codec}}))
        assert cause in refusal(path)


def test_xarray_is_not_needed(tmp_path, sea, rewrite, read, monkeypatch):
    sea.to_zarr(tmp_path / "a.zarr")
    for name in ("xarray", "netCDF4"):
        monkeypatch.setitem(sys.modules, name, None)
    for name in [name for name in sys.modules if name.startswith("fctn_cli.files.formats.zarr")]:
        monkeypatch.delitem(sys.modules, name)
    assert_array_equal(read(rewrite(tmp_path / "a.zarr")), sea.sst.values.transpose(1, 2, 0))
