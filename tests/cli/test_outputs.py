"""A rerun replaces a result with the new one, and at no moment is there a mixture of the two."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from fctn_cli.cli.process import Stopped
from fctn_cli.files import atomic, open_cube, write_cube
from tests.products import DATES, DAYS, netcdf, picture, pixels, raster

INPUTS = ["in.npy", "in.nc", "in.zarr", "in.img", "in", "in/*.tif", "tree", "in.fctn.h5"]
OUTPUTS = ["out.npy", "out.h5", "out.nc", "out.tif", "out.nii.gz", "out.img", "out.zarr", "out.ome.zarr", "out.frames"]
QUICK = "--overwrite --effort fast --no-preview --threads 1"
# The command line on a file system that cannot swap two names, killed as it is about to give a file that name.
KILLED = """
import os
from fctn_cli.cli import main
from fctn_cli.files import atomic

def replace(source, target, replace=os.replace):
    if os.path.basename(target).removesuffix(".tif") == "MOMENT":
        os._exit(9)
    replace(source, target)

os.replace, atomic._exchange = replace, lambda one, other: False
main()
"""


def write_input(fctn, name, level):
    values = np.stack([picture(level + k) for k in range(len(DATES))])
    for day, each in zip(DATES, values, strict=True):
        raster(f"tree/{day}/scene.tif" if name == "tree" else f"in/s_{day}.tif", each)
    netcdf("in.nc", values, DAYS)
    if name == "in.fctn.h5":
        fctn(f"compress in.nc --max-error 0.5 -o {name} --overwrite --no-preview")
    elif name in ("in.npy", "in.zarr", "in.img"):
        with open_cube("in.nc") as cube:
            write_cube(name, cube.values, cube.header)
    return values


def visible(pattern="out*"):
    """The bytes of every file of the outputs, as another program would find them."""
    files = (file for top in Path().glob(pattern) for file in (top, *top.rglob("[!.]*"), *top.rglob(".z*")))
    return {str(file): file.read_bytes() for file in files if file.is_file() and "checkpoint" not in str(file)}


@contextmanager
def at_each_change(monkeypatch, action):
    """Call `action` before a name comes or goes. What it finds is what a hard kill at that moment would leave."""

    def preceded(function):
        return lambda *arguments, **named: (action(), function(*arguments, **named))[1]

    with monkeypatch.context() as patch:
        for module, name in ((os, "replace"), (os, "rename"), (os, "unlink"), (atomic, "_exchange")):
            patch.setattr(module, name, preceded(getattr(module, name)))
        yield


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("name", INPUTS)
def test_a_rerun_gives_the_new_values_and_a_kill_all_or_nothing(fctn, monkeypatch, name, output):
    line = f"expand {name} -o {output} --overwrite" if "fctn" in name else f"complete {name} -o {output} {QUICK}"
    write_input(fctn, name, 0)
    fctn(line)
    old, states = visible(), []
    assert "exists" in fctn(line.replace("--overwrite", ""), code=2).err and visible() == old
    values = write_input(fctn, name, 7)
    with at_each_change(monkeypatch, lambda: states.append(visible())):
        fctn(line)
    new = visible()
    with open_cube(output) as cube:
        assert np.array_equal(np.sort(cube.values[()], None), np.sort(values, None))
    assert new.keys() == old.keys() and old in states and not list(Path().rglob(".fctn*"))
    for state in states:  # only the report may be absent, which says that the job has not ended
        assert any(state | {f"{output}.json": None} == whole | {f"{output}.json": None} for whole in (old, new))
        assert state in (old, new) or f"{output}.json" not in state


@pytest.fixture
def earlier(fctn):
    """Runs a job on old scenes, changes them, and returns its command line."""

    def run(flags):
        write_input(fctn, "in", 0)
        fctn(line := f"complete in {flags} {QUICK}")
        write_input(fctn, "in", 7)
        return line

    return run


def levels(folder):
    return [int(pixels(file)[0, 0]) // 1000 for file in sorted(Path(folder).glob("s_*.tif"))]


@pytest.mark.parametrize("swaps", [True, False], ids=["one step", "two steps"])
@pytest.mark.parametrize("folder", ["out.frames", "out"])
def test_a_stop_at_any_moment_leaves_all_the_old_outputs_or_all_the_new(fctn, earlier, monkeypatch, folder, swaps):
    if not swaps:  # as on NFS
        monkeypatch.setattr(atomic, "_exchange", lambda one, other: False)
    line = earlier(f"-o {folder} --sr 1 --save-measurement out_seen.frames")
    Path(folder, "notes.txt").write_text("mine")
    old = visible()
    for moment in range(100):
        count = iter(range(1000))

        def stop(moment=moment, count=count):
            if next(count) == moment:
                raise Stopped("SIGTERM")

        with at_each_change(monkeypatch, stop):
            fctn(line, code=1)
        assert Path(folder, "notes.txt").read_text() == "mine" and not list(Path().rglob(".fctn*.part"))
        if visible() != old:
            break
    assert levels(folder) == levels("out_seen.frames") == [7, 8, 9, 10]
    assert visible()[f"{folder}.json"] != old[f"{folder}.json"]


@pytest.mark.parametrize(
    ("folder", "moment"), [("out.frames", "s_2022-05-16"), ("out.frames", "out.frames"), ("out", "s_2022-05-16")]
)
def test_a_rerun_clears_up_after_a_hard_kill_and_keeps_the_users_files(fctn, earlier, folder, moment):
    line = earlier(f"-o {folder}")
    Path(folder, "notes.txt").write_text("mine")
    code = KILLED.replace("MOMENT", moment)
    assert subprocess.run([sys.executable, "-c", code, *line.split()]).returncode == 9
    assert list(Path().rglob(".fctn*.part")) and len({level // 7 for level in levels(folder)}) <= 1
    fctn(line)
    assert levels(folder) == [7, 8, 9, 10] and Path(folder, "notes.txt").read_text() == "mine"
    assert not list(Path().rglob(".fctn*"))


def test_a_linked_folder_stays_a_link(fctn, earlier):
    Path("disk").mkdir(), Path("out.frames").symlink_to("disk")
    fctn(earlier("-o out.frames"))
    assert Path("out.frames").is_symlink() and levels("disk") == [7, 8, 9, 10]


def test_an_output_may_lie_in_the_folder_of_frames(fctn, earlier):
    Path("out.frames").mkdir()
    fctn(earlier("-o out.frames --sr 1 --save-measurement out.frames/seen.nc"))
    with open_cube("out.frames/seen.nc") as cube:
        assert levels("out.frames") == [7, 8, 9, 10] and cube.values[()].min() == 7001


def test_what_described_the_old_result_goes_with_it(fctn):
    write_input(fctn, "in", 0)
    for output, described in (("out.tif", "out.tif"), ("out.frames", "out.frames/s_2022-05-01.tif")):
        fctn(f"complete in -o {output}")
        stale = [Path(f"{output}.png"), *(Path(described + ending) for ending in (".aux.xml", ".ovr", ".msk"))]
        for file in stale:
            file.touch()
        fctn(f"complete in -o {output} {QUICK}")
        assert not any(map(Path.exists, stale))


def test_a_folder_that_is_something_else_gets_no_frames(fctn):
    write_input(fctn, "in.zarr", 0)
    shutil.copytree("in.zarr", "store"), Path("out.nc").mkdir()
    assert "Zarr store" in fctn(f"complete in -o store {QUICK}", code=2).err
    assert "is a folder" in fctn(f"complete in -o out.nc {QUICK}", code=2).err


def test_an_older_results_scenes_are_never_left_among_the_new(fctn):
    write_input(fctn, "tree", 0)
    fctn(line := f"complete tree -o out.frames {QUICK}")
    shutil.rmtree(f"tree/{DATES[0]}")
    assert f"such as {DATES[0]}/scene.tif" in fctn(line, code=2).err
