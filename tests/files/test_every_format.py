"""What must hold whatever the format."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fctn_cli.arrays import Mapped
from fctn_cli.errors import InputError
from fctn_cli.files import Header, atomic_path, check_output, open_cube, write_cube
from fctn_cli.files.access import raw, regions, writing

ANY_CUBE = [".h5", ".npy", ".npz", ".mat", ".nc", ".nii", ".nii.gz", ".tif", ".ome.tif"]
BANDS = [".img", ".bil", ".bip"]
MOVING = [".mkv", ".avi", ".frames"]
LOSSY = [".jpg", ".gif", ".mp4", ".mov", ".y4m"]
FILES = [*ANY_CUBE, *BANDS, ".png", ".bmp", ".mkv", ".avi", *LOSSY, ".geo.tif"]


def save(path, values, axes="row column colour time", dtype="uint8", **fields):
    """Write canonical `values` as if they came from a file with these axes."""
    axes = axes.split()[: values.ndim]
    if ".geo." in path.name:
        fields["metadata"] = {"geotransform": [0, 1, 0, 9, 0, -2], "crs": "EPSG:32633"}
    header = Header("array", values.shape, axes, np.dtype(dtype), **fields)
    header = replace(header, shape=tuple(np.take(values.shape, np.argsort(header.order))))
    write_cube(path, values.astype(float), header)
    return path


@pytest.fixture
def tiny_slabs(monkeypatch):
    monkeypatch.setattr(regions, "SLAB_ENTRIES", 500)
    monkeypatch.setattr(raw, "WINDOW_BYTES", 256)
    monkeypatch.setattr(writing, "SPOOL_BYTES", 0)


@pytest.mark.parametrize("suffix", FILES)
def test_a_picture_round_trips_under_an_awkward_name(tmp_path, ramp, read, suffix, capfd):
    (folder := tmp_path / "dätä [1] #2!").mkdir()
    picture = ramp((21, 34, 3))
    path = save(folder / f"фото (a) 5%d{suffix.upper().replace('GEO', 'geo')}", picture)
    assert np.abs(read(path).squeeze() - picture).mean() <= (2.5 if suffix in LOSSY else 0)
    assert not list(folder.glob(".*")) and capfd.readouterr().err == ""


@pytest.mark.parametrize("suffix", ANY_CUBE + MOVING)
@pytest.mark.parametrize("axes", ["row column colour time", "time row column colour", "time colour row column"])
def test_a_video_converts_in_small_pieces(tmp_path, ramp, suffix, axes, tiny_slabs):
    video = ramp((24, 30, 3, 4))
    with open_cube(save(tmp_path / f"a{suffix}", video, axes)) as cube:
        assert_array_equal(cube.values[()], video)
        assert_array_equal(cube.values[5:9, 7:, 1:2], video[5:9, 7:, 1:2])


@pytest.mark.parametrize("suffix", [*ANY_CUBE, *BANDS, ".geo.tif", ".frames"])
@pytest.mark.parametrize("fill", [None, -1])
def test_gaps_in_integers_stay_gaps(tmp_path, ramp, read, suffix, fill, tiny_slabs):
    values = ramp((20, 24, 5)).astype(float)
    values[17, 3, 2] = np.nan
    assert_array_equal(read(save(tmp_path / f"a{suffix}", values, "band row column", "int16", fill=fill)), values)


@pytest.mark.parametrize("suffix", [*ANY_CUBE, *BANDS, ".geo.tif"])
def test_packed_values_keep_their_meaning(tmp_path, ramp, read, suffix):
    values = ramp((20, 24, 1, 5)) * 0.01 + 273.15
    path = save(tmp_path / f"a{suffix}", values, "time depth row column", "int16", scale=0.01, offset=273.15)
    assert_allclose(read(path).squeeze(), values.squeeze(), rtol=1e-12)


@pytest.mark.parametrize("suffix", [*ANY_CUBE[:-1], *BANDS, ".geo.tif"])
@pytest.mark.parametrize("dtype", ["bool", "int8", "uint32", "int64", "float16", "float64"])
def test_every_type_keeps_its_values(tmp_path, ramp, read, suffix, dtype):
    values = ramp((9, 12)) % 2
    assert_array_equal(read(save(tmp_path / f"a{suffix}", values, dtype=dtype)), values)


def test_a_gap_found_late_in_a_grid_changes_the_type(tmp_path, ramp, tiny_slabs):
    array = ramp((40, 30))
    array[-1, -1] = 0
    np.save(tmp_path / "a.npy", array)
    with open_cube(tmp_path / "a.npy", missing=[0]) as cube:
        write_cube(tmp_path / "b.npy", cube.values, replace(cube.header, sentinels=()))
    assert_array_equal(np.load(tmp_path / "b.npy"), np.where(array == 0, np.nan, array))


@pytest.mark.parametrize("suffix", [*ANY_CUBE, ".img"])
def test_every_writer_can_start_again_at_a_gap(tmp_path, ramp, read, suffix):
    values = ramp((9, 8, 5), "f4")
    values[-1, -1, -1] = np.nan
    header = Header("array", values.shape, ("row", "column", "band"), "u1")
    write_cube(tmp_path / f"a{suffix}", Mapped(values, lambda part, region: part), header)
    assert_array_equal(read(tmp_path / f"a{suffix}"), values)


@pytest.mark.parametrize("suffix", FILES)
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.9])
def test_a_cut_file_gets_one_line(tmp_path, refusal, suffix, share, capfd):
    shape = (32, 40, 3, 6) if suffix in (".gif", ".mp4", ".mov", ".y4m", ".mkv", ".avi") else (32, 40, 3)
    path = save(tmp_path / f"a{suffix}", np.random.default_rng(0).integers(0, 255, shape))
    os.truncate(path, int(path.stat().st_size * share))
    assert ("truncated" if share else "empty") in refusal(path)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("suffix", [".h5", ".npy", ".npz", ".mat", ".nii.gz", ".tif", ".png", ".mkv"])
def test_content_counts_for_more_than_the_extension(tmp_path, ramp, read, suffix):
    path = save(tmp_path / f"a{suffix}", picture := ramp((21, 34, 3))).rename(tmp_path / "a.jpg")
    assert_array_equal(read(path).squeeze(), picture)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".nii.gz", ".png", ".jpg", ".gif", ".mkv"])
def test_what_must_be_loaded_whole_respects_the_limit(tmp_path, ramp, refusal, suffix):
    assert "memory limit" in refusal(save(tmp_path / f"a{suffix}", ramp((21, 34, 3))), max_bytes=1000)


@pytest.mark.parametrize("suffix", [".h5", ".npy", ".nc", ".nii", ".tif", ".img", ".geo.tif"])
def test_what_streams_needs_no_room(tmp_path, ramp, suffix):
    with open_cube(save(tmp_path / f"a{suffix}", ramp((21, 34, 3))), max_bytes=1000) as cube:
        assert cube.streams and cube.resident_bytes == 0


@pytest.mark.parametrize(
    ("name", "shape", "dtype", "cause"),
    [
        ("a.xyz", (8, 8), "u1", "extension"),
        ("a", (8, 8), "u1", "extension"),
        ("absent/a.h5", (8, 8), "u1", "does not exist"),
        ("a.png", (8, 8, 5), "u1", "8×8×5"),
        ("a.png", (8, 8), "f4", "float32"),
        ("a.jpg", (8, 8), "u2", "uint16"),
        ("a.mp4", (8, 8, 5, 5), "u1", "8×8×5×5"),
        ("a.img", (8, 8, 5, 5), "u1", "8×8×5×5"),
        ("a.h5", (10**6, 10**6, 10**4), "f4", "free"),
    ],
)
def test_an_impossible_output_is_refused_beforehand(tmp_path, name, shape, dtype, cause):
    with pytest.raises(InputError, match=cause):
        check_output(tmp_path / name, Header.of_array(np.broadcast_to(np.zeros((), dtype), shape)))
    assert not list(tmp_path.iterdir())


def test_jpeg_cannot_hold_gaps(tmp_path):
    with pytest.raises(InputError, match="missing values"):
        check_output(tmp_path / "a.jpg", Header.of_array(np.zeros((8, 8), "u1")), has_missing=True)


def test_an_unwritable_folder_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: False)  # permissions do not bind root
    with pytest.raises(InputError, match="not writable"):
        check_output(tmp_path / "a.h5", Header.of_array(np.zeros((8, 8))))


@pytest.mark.parametrize(
    ("library", "module", "suffix"), [("nibabel", "nifti", ".nii"), ("netCDF4", "netcdf.variable", ".nc")]
)
def test_a_missing_extra_gives_the_command(tmp_path, ramp, refusal, monkeypatch, library, module, suffix):
    path = save(tmp_path / f"a{suffix}", ramp((8, 9)))
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"fctn_cli.files.formats.{module}")
    assert refusal(path).endswith(f"pip install {library}")


def test_urls_and_playlists_are_not_followed(tmp_path, refusal):
    assert "URL" in refusal("http://127.0.0.1:1/a.nc")
    assert "URL" in refusal("/vsicurl/http://127.0.0.1:1/a.tif")
    (tmp_path / "a.mp4").write_text("#EXTM3U\n#EXTINF:1,\nsegment.ts\n")
    assert "is not Video" in refusal(tmp_path / "a.mp4")
    (tmp_path / "a.tif").write_text('<VRTDataset rasterXSize="8" rasterYSize="8"></VRTDataset>')
    assert "is not TIFF" in refusal(tmp_path / "a.tif")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def run(code, *arguments):
    done = subprocess.run([sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.skipif(sys.platform == "win32", reason="needs resource limits")
def test_a_full_disk_leaves_earlier_outputs_whole(tmp_path, ramp):
    before = {path: path.read_bytes() for suffix in FILES if (path := save(tmp_path / f"a{suffix}", ramp((8, 8, 3))))}
    names = set(tmp_path.iterdir())
    code = """if True:
        import resource, sys, numpy as np
        from fctn_cli.files import Header, write_cube
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
        values = np.random.default_rng(0).integers(0, 255, (200, 200, 3)).astype(float)
        for path in sys.argv[1:]:
            metadata = {"geotransform": [0, 1, 0, 9, 0, -2]} if ".geo." in path else {}
            header = Header("array", values.shape, ("row", "column", "colour"), "u1", metadata=metadata)
            try:
                write_cube(path, values, header)
            except OSError:
                print("failed")
    """
    assert run(code, *before) == ["failed"] * len(before)
    assert set(tmp_path.iterdir()) == names and all(path.read_bytes() == old for path, old in before.items())


def test_an_hdf5_job_loads_no_other_format_s_library(tmp_path, ramp):
    code = """if True:
        import sys
        from fctn_cli.files import open_cube, write_cube
        with open_cube(sys.argv[1]) as cube:
            write_cube(sys.argv[2], cube.values, cube.header, source=cube)
        print(*sys.modules)
    """
    loaded = set(run(code, save(tmp_path / "a.h5", ramp((9, 9, 9))), tmp_path / "b.h5"))
    assert "h5py" in loaded
    assert not loaded & {
        "scipy",
        "PIL",
        "av",
        "tifffile",
        "imagecodecs",
        "rasterio",
        "netCDF4",
        "nibabel",
        "hdf5plugin",
    }


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_streaming_holds_far_less_than_the_file(tmp_path):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.float32, (80, 1000, 1000))
    code = """if True:
        import re, sys
        from fctn_cli.files import open_cube, summarize
        with open_cube(sys.argv[1]) as cube:
            summarize(cube.values), cube.values[:, :1]
        print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
    """
    assert int(run(code, tmp_path / "a.npy")[0]) * 1024 < (tmp_path / "a.npy").stat().st_size / 2
