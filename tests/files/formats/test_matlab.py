import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from fctn_cli.errors import InputError
from fctn_cli.files import open_cube


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("name", ["cube", "scan.inner.cube"])
def test_only_the_chosen_array_changes(tmp_path, ramp, rewrite, compressed, name):
    cube = ramp((9, 8, 4))
    scan = {"phase": np.array([[1j]]), "inner": {"cube": cube, "id": "x"}, "empty": np.zeros((0, 0))}
    scipy.io.savemat(tmp_path / "a.mat", {"label": "text", "cube": cube, "scan": scan}, do_compression=compressed)
    path = rewrite(tmp_path / "a.mat", dataset=name, change=lambda values: values + 0.5, as_float=True)
    result = scipy.io.loadmat(path, simplify_cells=True)
    changed = result["cube"] if name == "cube" else result["scan"]["inner"]["cube"]
    assert_array_equal(changed, cube + np.float32(0.5), strict=True)
    if rewrite.has_source:
        assert (result["label"], result["scan"]["phase"], result["scan"]["inner"]["id"]) == ("text", 1j, "x")
        assert_array_equal(result["scan"]["inner"]["cube"] if name == "cube" else result["cube"], cube, strict=True)


def test_version_4_and_logical_arrays(tmp_path, rewrite):
    scipy.io.savemat(tmp_path / "old.mat", {"a": np.eye(3, 4), "n": 1.0}, format="4")
    assert_array_equal(scipy.io.loadmat(rewrite(tmp_path / "old.mat"))["a"], np.eye(3, 4))
    scipy.io.savemat(tmp_path / "bits.mat", {"a": np.eye(3, 4, dtype=bool)})
    assert scipy.io.whosmat(rewrite(tmp_path / "bits.mat")) == [("a", (3, 4), "logical")]


def test_complex_arrays_are_refused(tmp_path, refusal):
    scipy.io.savemat(tmp_path / "a.mat", {"kspace": np.ones((4, 4, 4), complex)})
    assert "complex" in refusal(tmp_path / "a.mat")


def test_version_7_3_has_matlab_s_axis_order(tmp_path, ramp, rewrite):
    cube = ramp((9, 8, 4), "f4")
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        for name, values, kind in (("cube", cube.T, "single"), ("words", np.ones((5, 5, 5), "u2"), "char")):
            file[name] = values
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    with open_cube(path) as opened:
        assert opened.streams
        assert_array_equal(opened.values[2:5, 1:], cube[2:5, 1:])
    result = rewrite(path)
    assert scipy.io.matlab.matfile_version(result) == (2, 0)
    with h5py.File(result) as file:
        assert_array_equal(file["cube"], cube.T)
        assert file["cube"].attrs["MATLAB_class"] == b"single" and ("words" in file) == rewrite.has_source


@pytest.mark.parametrize("compressed", [False, True])
def test_any_damaged_byte_gives_values_or_one_line(tmp_path, read, compressed):
    scipy.io.savemat(path := tmp_path / "a.mat", {"s": {"v": np.ones((2, 3, 2), "int16")}}, do_compression=compressed)
    sound, refused = path.read_bytes(), 0
    for at in range(128, len(sound)):
        for byte in (0, 14, 255):
            path.write_bytes(sound[:at] + bytes([byte]) + sound[at + 1 :])
            try:
                assert read(path).size in (12, 1)  # another class code makes the struct a number
            except InputError as error:
                refused += "\n" not in str(error)
    assert refused > 50
