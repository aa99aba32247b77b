import os
import subprocess
import sys
import sysconfig
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from fctn_cli.errors import InputError
from fctn_cli.files.access.wheels import check_own_hdf5
from tests.scenes import psnr, scene
from tests.test_docs import commands, write_demo

ROOT = Path(__file__).parent.parent


def test_the_readmes_examples_run_from_a_built_wheel(tmp_path):
    """The wheel goes into its own folder, and Python's -S keeps the editable install of the checkout out of sight."""
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", "-o", tmp_path, ROOT], check=True)
    (wheel,) = tmp_path.glob("*.whl")
    subprocess.run([sys.executable, "-m", "pip", "install", "--no-deps", "-t", tmp_path / "site", wheel], check=True)
    np.save(tmp_path / "scan.npy", truth := scene())
    write_demo(tmp_path / "demo")
    paths = os.pathsep.join([str(tmp_path / "site"), sysconfig.get_path("purelib")])
    for line in ("fctn complete scan.npy --sr 0.3 -o out.npy", *commands(ROOT / "README.md")[:5]):
        command = [sys.executable, "-S", "site/bin/fctn", *line.split()[1:]]
        subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": paths}, check=True)
    assert psnr(truth, np.load(tmp_path / "out.npy")) > 40


def test_wheels_whose_hdf5_clash_are_named(tmp_path, monkeypatch):
    for name in ("h5py", "netCDF4"):
        (tmp_path / f"{name.lower()}.libs").mkdir()
        (bundled := tmp_path / f"{name.lower()}.libs" / "libhdf5_hl-0ce065ed.so").touch()
        monkeypatch.delitem(sys.modules, name, raising=False)
        monkeypatch.setitem(sys.modules, name, SimpleNamespace(__file__=tmp_path / name / "__init__.py", __version__=1))
    check_own_hdf5("h5py")
    with pytest.raises(InputError, match="h5py 1 and netCDF4 1 cannot work together"):
        check_own_hdf5("netCDF4")
    bundled.rename(bundled.with_name("libhdf5_hl-a45b8ce6.so"))
    check_own_hdf5("netCDF4")
