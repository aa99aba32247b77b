"""python -m benchmarks [--data FOLDER] [SECTION ...] prints the tables of docs/benchmarks.md."""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks import (
    ablation,
    archives,
    clouds,
    completion,
    compression,
    denoising,
    downloads,
    first_run,
    gaps,
    instruments,
    iteration,
    long_axes,
    masks,
    patches,
    scale,
    sensors,
    solvers,
    stacks,
    sweep,
)
from benchmarks.data import gather, present, usual_clip
from benchmarks.harness import read


def _bound(data: Path) -> None:
    cubes = [usual_clip(data), *present(data, "hyperspectral", "mri", "faces")]
    compression.run_bound((path.stem, read(path)) for path in cubes)


Section = Callable[[Path], None]
SECTIONS: dict[str, Section] = {
    "completion": completion.run,
    "series": gaps.run_series,
    "clouds": clouds.run,
    "gaps": gaps.run,
    "masks": masks.run,
    "gap-speed": gaps.run_speed,
    "sensors": sensors.run,
    "bm3d": denoising.run,
    "instruments": instruments.run,
    "sweep": sweep.run,
    "rates": solvers.run_rates,
    "solvers": solvers.run,
    "bound": _bound,
    "archives": archives.run,
    "tucker": lambda data: compression.run(read(present(data, "mri_full", "hyperspectral")[0])),
    "downloads": downloads.run,
    "blocks": scale.run_blocks,
    "long-axes": long_axes.run,
    "threads": completion.run_threads,
    "start-up": completion.run_start_up,
    "first-run": first_run.run,
    "iteration": iteration.run,
}
SLOW: dict[str, Section] = {
    "instrument-speed": instruments.run_speed,
    "bm4d": patches.run_bm4d,
    "ablation": ablation.run,
    "efforts": patches.run_efforts,
    "sizes": patches.run_sizes,
    "large-rates": solvers.run_large_rates,
    "large-solvers": solvers.run_large,
    "scale": scale.run,
    "stacks": stacks.run,
}


def main() -> None:
    known = SECTIONS | SLOW
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with the further cubes and series of docs/benchmarks.md")
    parser.add_argument("sections", nargs="*", help=f"{', '.join(SECTIONS)} by default; or {', '.join(SLOW)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(known):
        parser.error(f"there is no section {unknown.pop()}; choose from {', '.join(known)}")
    if arguments.data and not arguments.data.is_dir():
        parser.error(f"{arguments.data} is not a folder; leave out DATA= to use the cubes that packages ship")
    with tempfile.TemporaryDirectory() as folder:
        gather(Path(folder), arguments.data)
        for section in arguments.sections or SECTIONS:
            known[section](Path(folder))


if __name__ == "__main__":
    main()
