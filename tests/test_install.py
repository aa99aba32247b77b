import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np

from tests.scenes import psnr, scene

ROOT = Path(__file__).parent.parent


def test_the_command_runs_from_a_built_wheel(tmp_path):
    """The wheel goes into its own folder, and Python's -S keeps the editable install of the checkout out of sight."""
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", "-o", tmp_path, ROOT], check=True)
    (wheel,) = tmp_path.glob("*.whl")
    subprocess.run([sys.executable, "-m", "pip", "install", "--no-deps", "-t", tmp_path / "site", wheel], check=True)
    np.save(tmp_path / "scan.npy", truth := scene())
    command = [sys.executable, "-S", "site/bin/fctn", "complete", "scan.npy", "--sr", "0.3", "-o", "out.npy"]
    paths = os.pathsep.join([str(tmp_path / "site"), sysconfig.get_path("purelib")])
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": paths}, check=True)
    assert psnr(truth, np.load(tmp_path / "out.npy")) > 40
