"""Notice when the wheels of h5py and netCDF4 spoil each other, which would make good files look damaged.

Each brings its own HDF5. Where both give its high-level library one name, the loader hands the first one's to the
second, whose calls then go to the wrong HDF5.
"""

import sys
from pathlib import Path

from fctn_cli.errors import InputError

_PAIR = ("h5py", "netCDF4")


def check_own_hdf5(library: str) -> None:
    """Refuse to use one of the pair if the other was loaded before it, with an HDF5 of the same name."""
    loaded = [name for name in list(sys.modules) if name in _PAIR]
    if loaded[1:] == [library] and set.intersection(*map(_bundled, loaded)):
        first, second = (f"{name} {sys.modules[name].__version__}" for name in loaded)
        raise InputError(
            f"{first} and {second} cannot work together: their copies of HDF5 clash. "
            "Install another version of either, for example with: pip install --upgrade h5py netCDF4"
        )


def _bundled(library: str) -> set[str]:
    site = Path(str(getattr(sys.modules[library], "__file__", ""))).parent.parent
    return {file.name for name in (library, library.lower()) for file in (site / f"{name}.libs").glob("libhdf5_hl*")}
