"""What a job costs when it must compile its loops, and when `fctn precompile` has."""

import shutil
import tempfile
from pathlib import Path

import numpy as np

import fctn_cli
from benchmarks.data import usual_clip, write_cube
from benchmarks.harness import FCTN, fctn, read, row, table, wall_and_cpu_seconds


def _fresh_install(folder: Path) -> dict[str, str]:
    """The environment in which the command runs a copy of the package, and finds no cache."""
    package = Path(fctn_cli.__file__).parent
    shutil.copytree(package, folder / package.name, ignore=shutil.ignore_patterns("kernels"))
    return {"PYTHONPATH": str(folder)} | dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "TMPDIR"), str(folder))


def run(data: Path) -> None:
    clip = usual_clip(data)
    with tempfile.TemporaryDirectory() as name:
        folder, holed = Path(name), read(clip).astype(np.float32)[:, :, 1]
        for frame in range(holed.shape[2]):
            holed[5 * frame : 5 * frame + 30, 60:100, frame] = np.nan
        write_cube(folder / "holed.h5", holed)
        jobs = {
            "`complete --sr 0.05`": ("complete", clip, "--sr", 0.05),
            "`complete`, with holes in one colour": ("complete", folder / "holed.h5"),
            "`compress --max-error 2`": ("compress", clip, "--max-error", 2),
        }
        filled = _fresh_install(folder / "filled")
        _, filling = wall_and_cpu_seconds([FCTN, "precompile"], filled)
        title = f"`{clip.stem}`, in CPU seconds. `fctn precompile` takes {filling:.0f}:"
        table(title, "job", "first run", "first run after `precompile`", "ratio")
        for number, (label, job) in enumerate(jobs.items()):
            cold, warm = (fctn(*job, variables=each)["cpu"] for each in (_fresh_install(folder / str(number)), filled))
            row(label, f"{cold:.1f}", f"{warm:.1f}", f"{cold / warm:.1f}")
