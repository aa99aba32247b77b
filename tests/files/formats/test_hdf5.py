import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fctn_cli.files import list_datasets, open_cube


@pytest.fixture
def scan(tmp_path, ramp):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.attrs["title"] = "Größe"
        data = file.create_dataset("entry/data", data=ramp((30, 6, 8), ">i2"), compression="gzip")
        data[0, 0, 0] = -1
        data.attrs.update(units="K", scale_factor=np.float32(0.5), _FillValue=np.int16(-1), gain=[1, np.nan])
        data.attrs["origin"] = np.bytes_("beamline")
        file["entry/time"], file["entry/gaps"] = np.arange(30.0), np.arange(8)
        data.dims[0].attach_scale(file["entry/time"])
        data.dims[1].label, data.dims[2].label = "y", "x"
        file["alias"], file["notes"], file["dark"] = data, "text", np.ones((6, 8))
    return tmp_path / "scan.h5"


def test_a_result_is_like_its_input(scan, rewrite):
    with h5py.File(rewrite(scan, dataset="entry/data")) as result, h5py.File(scan) as original:
        new, old = result["entry/data"], original["entry/data"]
        assert_array_equal(new, old)
        assert (new.dtype, new.compression, result.attrs["title"]) == (">i2", "gzip", "Größe")
        assert set(new.attrs) == set(old.attrs)
        for name in set(old.attrs) - {"DIMENSION_LIST"}:
            assert_array_equal(new.attrs[name], old.attrs[name], strict=True)
        assert_array_equal(new.dims[0][0], np.arange(30))
        assert_array_equal(result["entry/gaps"], np.arange(8))
        assert ("notes" in result) == rewrite.has_source


def test_a_float_result_drops_packing_and_keeps_links(scan, rewrite, read):
    with h5py.File(rewrite(scan, as_float=True, dataset="entry/data")) as result:
        data = result["entry/data"]
        assert data.dtype.kind == "f" and not {"scale_factor", "_FillValue"} & set(data.attrs)
        assert_array_equal(np.moveaxis(data, 0, 2), read(scan))
        assert data.attrs["units"] == "K" and data.dims[0][0].name == "/entry/time"
        assert not rewrite.has_source or result["alias"] == data


def test_labels_give_the_axes_and_the_only_cube_is_chosen(scan):
    with open_cube(scan) as cube, open_cube(scan, dataset="dark") as dark:
        assert (cube.header.axes, cube.header.axes_source) == (("time", "row", "column"), "file")
        assert (cube.header.units, dark.values.shape) == ("K", (6, 8))
    assert ("dark", (6, 8), np.float64) in list_datasets(scan)


def test_several_cubes_are_listed(tmp_path, refusal):
    with h5py.File(path := tmp_path / "scan.h5", "w") as file:
        file["a/data"] = file["b/data"] = np.zeros((4, 4, 4))
    assert refusal(path) == "scan.h5 holds 2 cubes (a/data, b/data). Choose one with --dataset."
    assert "no dataset 'c'. It holds a/data, b/data" in refusal(path, dataset="c")


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.zeros((4, 4), complex), "complex"),
        (np.full((4, 4), b"ab"), "text"),
        (np.zeros(4), "rows and columns"),
        (np.zeros((0, 4, 4)), "empty"),
    ],
)
def test_unusable_data(tmp_path, refusal, values, cause):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data"] = values
    assert cause in refusal(tmp_path / "a.h5")


def test_a_vast_empty_dataset_is_refused_at_once(tmp_path, refusal):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (10**5,) * 3, "f4", chunks=(8, 8, 8))
    assert "too large" in refusal(tmp_path / "a.h5")


def test_a_damaged_chunk_shows_on_reading(tmp_path, refusal):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (8, 8), "f4", chunks=(8, 8), compression="gzip").id.write_direct_chunk(
            (0, 0), b"no"
        )
    assert "damaged" in refusal(tmp_path / "a.h5")


def test_plugin_filters(tmp_path, ramp, rewrite, read):
    hdf5plugin = pytest.importorskip("hdf5plugin")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", data=ramp((16, 16, 4)), **hdf5plugin.Zstd())
    assert_array_equal(read(rewrite(tmp_path / "a.h5")), ramp((16, 16, 4)))


def test_other_files_are_never_written_through(tmp_path, ramp, rewrite, read, refusal):
    with h5py.File(part := tmp_path / "part.h5", "w") as file:
        file["data"] = ramp((8, 9))
    with h5py.File(master := tmp_path / "master.h5", "w") as file:
        layout = h5py.VirtualLayout((8, 9), "u1")
        layout[:] = h5py.VirtualSource("part.h5", "data", (8, 9))
        file.create_virtual_dataset("data", layout)
        file["link"] = h5py.ExternalLink("part.h5", "data")
    assert_array_equal(read(rewrite(master, change=lambda values: values + 1)), ramp((8, 9)) + 1)
    assert_array_equal(read(part), ramp((8, 9)))
    assert "link to part.h5" in refusal(master, dataset="link")
    part.unlink()
    assert "part.h5, which does not exist" in refusal(master)


def test_a_hyperspy_signal_keeps_its_axes_and_its_groups(tmp_path, ramp, rewrite):
    with h5py.File(path := tmp_path / "a.hspy", "w") as file:
        file["Experiments/map/data"] = ramp((5, 6, 7))
        file.create_group("Experiments/map/metadata/Signal").attrs["signal_type"] = "EELS"
        for index, (name, units) in enumerate((("y", "nm"), ("x", "nm"), ("Energy", "eV"))):
            axis = {"name": name, "units": units, "offset": 10.0 * index, "scale": 0.5}
            file.create_group(f"Experiments/map/axis-{index}").attrs.update(axis)
    with h5py.File(result := rewrite(path)) as file:
        assert result.suffix == ".hspy" and file["Experiments/map/metadata/Signal"].attrs["signal_type"] == "EELS"
    for result in (rewrite(path), rewrite(rewrite(path, ".nc"), ".hspy")):
        with h5py.File(result) as file:
            (signal,) = file["Experiments"].values()
            assert np.array_equal(signal["data"], ramp((5, 6, 7)))
            assert [signal["axis-2"].attrs[key] for key in ("offset", "scale", "units")] == [20, 0.5, "eV"]


def test_an_hdf_eos5_field_lies_on_its_own_grid(tmp_path):
    grids = "".join(
        f'GROUP=GRID_{k}\nGridName="g{k}"\nUpperLeftPointMtrs=({k}0000000,50000000)\nLowerRightMtrs=(42000000,40000000)\n'
        f'Projection=HE5_GCTP_GEO\nDataFieldName="ndvi"\nDimList=("YDim","XDim")\nEND_GROUP=GRID_{k}\n'
        for k in (1, 3)
    )
    with h5py.File(tmp_path / "a.he5", "w") as file:
        file["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(grids)
        file["HDFEOS/GRIDS/g3/Data Fields/ndvi"] = np.ones((5, 4))
    with open_cube(tmp_path / "a.he5") as cube:
        assert (cube.header.metadata["crs"], cube.header.metadata["geotransform"]) == (
            "EPSG:4326",
            [30, 3, 0, 50, 0, -2],
        )
