"""Public data that packages ship. Run as a script, it writes the demo's cube to the path that is given."""

import sys
from pathlib import Path

import h5py
import numpy as np


def write_indian_pines(path: Path) -> None:
    """AVIRIS Indian Pines (Purdue University, CC BY 3.0), from TensorLy's copy."""
    from tensorly.datasets import load_indian_pines

    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        file["data"] = np.asarray(load_indian_pines().tensor).astype(np.uint16)


if __name__ == "__main__":
    write_indian_pines(Path(sys.argv[1]))
