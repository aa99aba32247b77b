"""`--effort best` against the default and against BM4D, and how the cost of groups grows with the size."""

import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.data import clip, present, usual_clip, write_cube
from benchmarks.harness import fctn, read, row, table, unit_range
from fctn_cli.metrics import measure

SIGMA = 0.1


def run_efforts(data: Path) -> None:
    table("MPSNR, and wall seconds:", "cube", "default", "best", "ratio of the times")
    for path, rate in ((usual_clip(data), 0.05), *((each, 0.1) for each in present(data, "photo"))):
        usual, best = (fctn("complete", path, "--sr", rate, "--effort", effort) for effort in ("normal", "best"))
        cells = (f"{report['mpsnr']:.2f}, {report['wall']:.1f} s" for report in (usual, best))
        row(f"`{path.stem}`, {rate:.0%}", *cells, f"{best['wall'] / usual['wall']:.1f}")


def run_bm4d(data: Path) -> None:
    """BM4D is told the noise level, and takes each colour as a volume of rows, columns and frames."""
    import bm4d

    truth = unit_range(read(usual_clip(data)))[8:136, 24:152, :, :16]
    noisy = (truth + SIGMA * np.random.default_rng(0).standard_normal(truth.shape)).astype(np.float32)
    started = time.perf_counter()
    peer = np.stack([bm4d.bm4d(noisy[:, :, colour], SIGMA) for colour in range(3)], 2)
    seconds = time.perf_counter() - started
    table(f"A crop of `{usual_clip(data).stem}` with noise of {SIGMA}:", "method", "MPSNR", "seconds", "÷ BM4D's")
    score = measure(truth, peer, float(truth.min()), float(truth.max()))  # the peak that a report uses
    row("BM4D", f"{score.mpsnr:.2f}", f"{seconds:.1f}", "1")
    with tempfile.TemporaryDirectory() as folder:
        write_cube(source := Path(folder, "noisy.h5"), noisy)
        write_cube(reference := Path(folder, "truth.h5"), truth)
        for effort in ("normal", "best"):
            report = fctn("robust", source, "--reference", reference, "--effort", effort)
            wall = report["wall"]
            row(f"`robust --effort {effort}`", f"{report['mpsnr']:.2f}", f"{wall:.1f}", f"{wall / seconds:.2f}")


def run_sizes(data: Path) -> None:
    bunny = clip("bigbuckbunny", 50)[::2, ::2]
    table("The groups' time in `complete --sr 0.05`:", "entries", "steps", "ns for each entry and step")
    with tempfile.TemporaryDirectory() as folder:
        for cube in (bunny[:144, :176, :, :20], bunny[:288, :352]):
            write_cube(source := Path(folder, "clip.h5"), cube)
            report = fctn("complete", source, "--sr", 0.05)
            stages = [stage for stage in report["stages"] if stage["name"] == "groups"]
            steps = np.mean([sum(stage["settings"]["iterations"].values()) for stage in stages])
            row(f"{cube.size:,}", f"{steps:g}", f"{1e9 * sum(s['seconds'] for s in stages) / cube.size / steps:.0f}")
