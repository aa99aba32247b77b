"""The paper's video size under a memory cap, and a cube that is larger than its cap."""

import tempfile
from pathlib import Path

from benchmarks.data import clip, present, usual_clip, write_cube
from benchmarks.harness import fctn, row, table


def run(data: Path) -> None:
    video = clip("bigbuckbunny", 50)
    tenth, fifth = video[246:474, 437:842], video[180:540, 400:880].astype("float64")
    runs = (tenth, "--max-memory 4G"), (video, "--max-memory 4G"), (fifth, "--max-memory 190M --effort fast")
    table(
        "Big Buck Bunny at 1%:", "cube", "MiB", "flags", "blocks", "peak MiB", "seconds", "µs for each entry", "MPSNR"
    )
    for cube, flags in (*runs, (fifth, "--effort fast")):
        with tempfile.TemporaryDirectory() as folder:
            write_cube(Path(folder, "video.h5"), cube)
            report = fctn("complete", Path(folder, "video.h5"), "--sr", 0.01, *flags.split())
        name, seconds = f"{'×'.join(map(str, cube.shape))} {cube.dtype}", report["wall"]
        figures = (
            report["blocks"],
            report["peak_memory_bytes"] >> 20,
            f"{seconds:.0f}",
            f"{1e6 * seconds / cube.size:.2f}",
        )
        row(name, cube.nbytes >> 20, f"`{flags}`", *figures, f"{report['mpsnr']:.2f}")


def run_blocks(data: Path) -> None:
    table(
        "MPSNR whole, and in the blocks that `--max-memory 400M` forces:",
        "job",
        "whole",
        "blocks",
        "in blocks",
        "peak MiB",
    )
    others = present(data, "hyperspectral", "mri", "faces")
    for cube, rate in ((usual_clip(data), 0.05), *((path, 0.01) for path in others)):
        whole, cut = (fctn("complete", cube, "--sr", rate, *cap) for cap in ((), ("--max-memory", "400M")))
        row(
            f"`{cube.stem}` at {rate:.0%}",
            f"{whole['mpsnr']:.2f}",
            cut["blocks"],
            f"{cut['mpsnr']:.2f}",
            cut["peak_memory_bytes"] >> 20,
        )
