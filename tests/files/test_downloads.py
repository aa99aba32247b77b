"""A packed download reads as it would once unpacked."""

import bz2
import gzip
import io
import lzma
import os
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path
from types import SimpleNamespace

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fctn_cli.cli import run
from fctn_cli.files import list_datasets, open_cube, write_cube
from fctn_cli.files.access import packed
from fctn_cli.files.atomic import this_writer
from tests.files.formats.test_dicom import flat, save
from tests.products import DATES, DAYS, netcdf, picture, raster, safe_product

SERIES = np.dstack([picture(k) for k in range(4)])
CUBE = SERIES.transpose(2, 0, 1)


@pytest.fixture(autouse=True)
def nothing_is_left(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    yield
    assert not list(tmp_path.rglob(".fctn-unpacked*"))


def compressed(path, name, compress=gzip.compress):
    Path(name).parent.mkdir(exist_ok=True)
    data = Path(path).read_bytes()
    os.remove(path)
    Path(name).write_bytes(compress(data))
    return Path(name)


def archived(folder, name, kind="zip", within=None):
    Path(name).parent.mkdir(exist_ok=True)
    os.rename(shutil.make_archive("archive", kind, folder, within), name)
    shutil.rmtree(folder)
    return Path(name)


@pytest.mark.parametrize(
    ("name", "compress"),
    [
        *((name, gzip.compress) for name in ("sst.nc.gz", "SST.NC.GZ", "sst.nc", "download")),
        ("sst.nc.bz2", bz2.compress),
        ("sst.nc.xz", lzma.compress),
    ],
)
def test_a_compressed_file_under_any_name(name, compress):
    path = compressed(netcdf("plain.nc", CUBE, DAYS), name, compress)
    with open_cube(path) as cube:
        assert_array_equal(cube.values[()], SERIES)
        assert (cube.header.format, cube.axes[2].coordinates, cube.files) == ("netcdf", DAYS, [path.absolute()])
    assert "v" in [dataset.name for dataset in list_datasets(path)]


def test_the_result_is_like_the_file_within_and_the_download_is_never_overwritten(capsys):
    gaps = np.where(CUBE % 7, CUBE, np.nan).astype("f4")
    compressed(netcdf("a.nc", gaps, DAYS, others={"w": CUBE % 2}), "sst.nc.gz")
    assert run(["complete", "sst.nc.gz", "--dataset", "v", "--mask", "sst.nc.gz:w", "--effort", "fast"]) == 0
    (result,) = Path().glob("sst_complete*.nc")
    with netCDF4.Dataset(result) as file:
        assert_array_equal(file["w"], CUBE % 2)
        assert np.isfinite(file["v"][:]).all()
    os.rename("sst.nc.gz", "sst.nc")
    assert run(["complete", "sst.nc", "--dataset", "v", "-o", "sst.nc", "--overwrite"]) == 2
    assert "is an input" in capsys.readouterr().err


@pytest.mark.parametrize(("name", "kind"), [("a.zip", "zip"), ("era5.nc", "zip"), ("a.tar", "tar"), ("get", "gztar")])
def test_an_archive_of_one_file_or_of_a_series(read, name, kind):
    netcdf("one/data/data_0.nc", CUBE, DAYS)
    Path("one/README.txt").write_text("terms of use")
    with open_cube(archived("one", name, kind)) as cube:
        assert cube.header.format == "netcdf" and np.array_equal(cube.values[()], SERIES)
    for k, day in enumerate(DATES):
        raster(f"many/ndvi_{day}.tif", picture(k))
    assert_array_equal(read(archived("many", name, kind)), SERIES)


@pytest.mark.parametrize("path", ["in", "in/*", "in/**/*"])
def test_a_folder_of_products_some_of_which_are_unzipped(path):
    for k, day in enumerate(DATES):
        root = safe_product("in" if k == 3 else "made", day, picture(k), offset=1000 * (k % 2))
        if k == 0:
            shutil.copytree(root, Path("in", root.name))
        if k < 3:
            archived("made", f"in/{root.name if k else root.stem}.zip", within=root.name)
    with open_cube(path, mask_classes="sentinel2", bands="B04") as cube:
        assert_allclose(cube.values[()], np.where(np.eye(12, 16)[..., None], np.nan, SERIES / 1e4))
        assert cube.warnings == [] and sum(file.suffix == ".zip" for file in cube.files) == 2
        unread = [file for file in Path().glob(".fctn-*/**/*B08*") if not file.is_symlink()]
        assert [file.stat().st_size for file in unread] == [0, 0]


@pytest.mark.parametrize("path", ["in", "in/*.gz"])
@pytest.mark.parametrize("suffix", [".tif", ".img", ""])
def test_a_folder_of_compressed_scenes(rewrite, read, path, suffix):
    Path("in").mkdir()
    for k, day in enumerate(DATES):
        with open_cube(raster("a.tif", picture(k))) as cube:
            write_cube(name := f"in/rain_{day}{suffix or '.tif'}", cube.values, cube.header)
        compressed(name, f"in/rain_{day}{suffix}.gz")
    assert_array_equal(read(path), SERIES)
    assert (rewrite(path) / f"rain_2022-05-01{suffix or '.tif'}").is_file()


def test_an_archive_s_name_gives_the_date_and_archives_may_nest():
    for k, day in enumerate(DATES):
        compressed(raster("made/ndvi.tif", picture(k)), "made/ndvi.tif.gz")
        archived("made", f"order/{day}.tar", "tar")
    with open_cube(archived("order", "order.zip")) as cube:
        assert_array_equal(cube.values[()], SERIES)
        assert cube.axes[2].coordinates == DAYS and [file.name for file in cube.files] == ["order.zip"]


def test_a_zipped_product_takes_the_flags_of_a_folder(read):
    root = safe_product("made", DATES[0], picture(0))
    for file in (*root.rglob("*B08*"), *root.rglob("*SCL*")):
        file.unlink()
    assert_allclose(read(archived("made", "product.zip"), bands="B04").squeeze(), picture(0) / 1e4)


def test_archives_beside_loose_scenes(read):
    for k, day in enumerate(DATES):
        raster(f"in/ndvi_{day}.tif", picture(k))
    Path("in/backup.zip").write_bytes(b"PK\3\4 and never looked at")
    assert_array_equal(read("in"), SERIES)
    raster("made/a.tif", picture(5))
    archived("made", "in/2022-06-01.zip")
    with open_cube("in") as cube:
        assert cube.warnings[0].startswith("Leaving out 2022-06-01.zip")


@pytest.mark.parametrize("within", [None, "a.zarr"])
def test_a_zipped_store(rewrite, read, within):
    Path("made").mkdir()
    rewrite(netcdf("a.nc", CUBE, DAYS), ".zarr").rename("made/a.zarr")
    path = archived("made" if within else "made/a.zarr", "store.zip", within=within)
    assert_array_equal(read(rewrite(path)), SERIES)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_zipped_and_gzipped_dicom(read):
    for k in range(3):
        save(Path("study/DICOM/S1"), flat(k), k)
        compressed(save(Path("made"), flat(k), k), f"loose/{k}.dcm.gz")
    for path in (archived("study", "study.zip"), "loose"):
        assert read(path)[0, 0].tolist() == [0, 1, 2]


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar"])
def test_a_download_that_broke_off(refusal, kind):
    for k, day in enumerate(DATES):
        raster(f"made/ndvi_{day}.tif", picture(k))
    size = archived("made", "get", kind).stat().st_size
    if kind == "tar":  # between two files, where the library sees nothing wrong
        with tarfile.open("get") as archive:
            size = 2 * archive.getmembers()[-1].offset
    os.truncate("get", size // 2)
    assert "get is truncated" in refusal("get")


def test_no_path_leaves_the_working_folder(refusal, read):
    np.save(content := io.BytesIO(), picture(0))
    for name in ("../a.npy", "b/../../a.npy", "..\\a.npy", "/a.npy"):
        with zipfile.ZipFile("a.zip", "w") as archive:
            archive.writestr(name, content.getvalue())
            archive.writestr("README", "")
        assert read("a.zip").shape == (12, 16) if name == "/a.npy" else "a path that leaves it" in refusal("a.zip")
    with tarfile.open("a.tar", "w") as archive:
        link = tarfile.TarInfo("folder")
        link.type, link.linkname = tarfile.SYMTYPE, ".."
        archive.addfile(link)
    assert "holds a link" in refusal("a.tar")
    assert sorted(os.listdir()) == ["a.tar", "a.zip"]


def test_the_unpacked_size_is_limited(refusal, monkeypatch):
    monkeypatch.setattr(packed, "ALWAYS_BYTES", 10**6)
    for name in ("a.npy", "made/a.tif", "made/b.tif"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_bytes(bytes(2 * 10**6))
    for path in (compressed("a.npy", "a.npy.gz"), archived("made", "a.zip")):
        assert "unpacks to more than 1 MB" in refusal(path)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=100))
    assert "only 100 bytes left" in refusal(compressed(netcdf("a.nc", CUBE, DAYS), "a.nc.gz"))


def test_a_killed_run_s_copy_is_removed_and_a_living_one_s_is_not(read):
    (ended := subprocess.Popen([sys.executable, "-c", ""])).wait()
    dead, living = (Path(f".fctn-unpacked-{this_writer().split('-')[0]}-{pid}-x") for pid in (ended.pid, os.getppid()))
    dead.mkdir(), living.mkdir()
    read(compressed(netcdf("a.nc", CUBE, DAYS), "a.nc.gz"))
    assert not dead.exists()
    living.rmdir()


def test_a_refusal_names_the_download_and_not_its_copy(refusal):
    Path("made").mkdir()
    for name in ("a.txt", "b.txt"):
        Path("made", name).write_text("no data")
    message = refusal(archived("made", "notes.zip"))
    assert "notes.zip" in message and "holds no frames" in message and ".fctn" not in message
