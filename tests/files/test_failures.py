"""A failure is blamed on what caused it."""

import errno
import subprocess
import sys

import h5py
import numpy as np
import pytest

from fctn_cli.errors import one_line
from fctn_cli.files import Header, open_cube, write_cube
from fctn_cli.files.formats import hdf5


def failing(error):
    def fail(*arguments, **keywords):
        raise error

    return fail


@pytest.fixture
def scan(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data"] = np.zeros((4, 4))
    return tmp_path / "a.h5"


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (AttributeError("no attribute 'visit_links'"), "Unexpected AttributeError"),
        (TypeError("unexpected keyword argument"), "Unexpected TypeError"),
        (NotImplementedError("compression 50002"), "libraries do not read"),
        (OSError(errno.EMFILE, "Too many open files"), "Too many open files"),
        (OSError(errno.EIO, "Input/output error"), "its disk"),
        (OSError(errno.ENOMEM, "no room"), "Out of memory"),
        (OSError("Can't read data (memory allocation failed for chunk)"), "Out of memory"),
    ],
)
def test_a_good_file_is_not_called_damaged(scan, monkeypatch, error, words):
    monkeypatch.setattr(h5py.Dataset, "__getitem__", failing(error))
    with pytest.raises(Exception) as caught, open_cube(scan) as cube:
        cube.values[()]
    assert words in one_line(caught.value) and "damaged" not in one_line(caught.value)


def test_a_slip_of_our_own_is_not_the_file_s(scan, monkeypatch):
    monkeypatch.setattr(hdf5, "_axis_names", lambda dataset: [[]])
    with pytest.raises(IndexError):
        open_cube(scan)


@pytest.mark.parametrize(("words", "said"), [("memory allocation failed", "Out of memory"), ("bad heap", "bad heap")])
def test_a_failed_write_is_not_always_the_disk(tmp_path, monkeypatch, words, said):
    monkeypatch.setattr(h5py.Dataset, "__setitem__", failing(RuntimeError(words)))
    with pytest.raises(Exception) as caught:
        write_cube(tmp_path / "a.h5", np.zeros((4, 4)), Header.of_array(np.zeros((4, 4))))
    assert said in one_line(caught.value) and not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="needs resource limits")
def test_a_full_disk_is_named_wherever_it_is_met(tmp_path):
    """Small datasets, such as coordinates, are the ones that HDF5 would otherwise write only while closing."""
    pytest.importorskip("netCDF4"), pytest.importorskip("rasterio")
    code = """if True:
        import os, resource, numpy as np
        from fctn_cli.errors import one_line
        from fctn_cli.files import Header, write_cube
        values = np.random.default_rng(0).random((20, 20, 20))
        for name, source in (("a.h5", "array"), ("a.mat", "mat73"), ("a.nc", "array"), ("a.tif", "array")):
            for room in (10, 3000, 9000, 30_000):
                metadata = {"geotransform": [0, 1, 0, 9, 0, -2]}
                header = Header(source, values.shape, ("row", "column", "band"), "f4", metadata=metadata)
                resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
                try:
                    write_cube(name, values, header.with_axis(2, range(20), "nm"))
                except OSError as error:
                    print(one_line(error)[:16])
                resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
                write_cube(name, values, header)  # the next job of a batch is not harmed
                os.remove(name)
    """
    prelude = f"import sys; sys.path[:0] = {sys.path!r}\n"
    done = subprocess.run([sys.executable, "-c", prelude + code], capture_output=True, text=True, cwd=tmp_path)
    assert (done.returncode, done.stdout.splitlines()) == (0, ["The disk is full"] * 16), done.stderr
    assert done.stderr == ""  # no library has a line of its own
    assert not list(tmp_path.iterdir())
