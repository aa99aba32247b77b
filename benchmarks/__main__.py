"""python -m benchmarks [--data FOLDER] [SECTION ...] prints the tables of docs/benchmarks.md."""

import argparse
from collections.abc import Callable
from pathlib import Path

from benchmarks import ablation, completion, compression, gaps, iteration, scale, solvers
from benchmarks.harness import read

SECTIONS: dict[str, Callable[[Path], None]] = {
    "completion": completion.run,
    "preset": completion.run_preset,
    "start-up": completion.run_start_up,
    "threads": completion.run_threads,
    "iteration": iteration.run,
    "compression": lambda data: compression.run(read(data / "mri_full.h5")),
    "gaps": gaps.run,
    "blocks": scale.run_blocks,
    "ablation": ablation.run,
    "solvers": solvers.run,
    "scale": scale.run,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", type=Path, default=Path(), help="the folder of the cubes that docs/benchmarks.md lists")
parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all but scale)")
arguments = parser.parse_args()
sections = arguments.sections or [name for name in SECTIONS if name != "scale"]
if unknown := set(sections) - set(SECTIONS):
    parser.error(f"there is no section {unknown.pop()}; choose from {', '.join(SECTIONS)}")
if sections != ["scale"] and not (arguments.data / "video.h5").exists():
    parser.error(f"{arguments.data} does not hold the cubes; name their folder with DATA=")
for section in sections:
    SECTIONS[section](arguments.data)
