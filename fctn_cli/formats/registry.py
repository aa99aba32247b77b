"""The table of formats. A new format is a module in this package and one entry here.

The module provides `read(request) -> Stored`, `adapt(header, target) -> Header`, which says how the format
would store a result or refuses it, and `write(result)`. A container adds `list_datasets(path)`, and a format
that writes several files adds `outputs(path, header)`.
"""

import importlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from fctn_cli.errors import InputError
from fctn_cli.formats import signatures
from fctn_cli.formats.header import Header


@dataclass(frozen=True)
class Format:
    name: str  # also the module's
    title: str
    suffixes: tuple[str, ...]  # the first is the default
    recognises: Callable[[Path, bytes], bool]  # given a file and its first bytes
    suits: Callable[[Header], bool] = lambda header: True  # decides between formats that share a suffix
    extra: str | None = None  # the optional library that it needs
    lossy: bool = False

    def load(self) -> ModuleType:
        try:
            return importlib.import_module(f"fctn_cli.formats.{self.name}")
        except ImportError as error:
            if self.extra is None:
                raise
            raise InputError(
                f"{self.title} files need the {self.extra} library. Install it with: pip install {self.extra}"
            ) from error


def _magic(pattern: bytes) -> Callable[[Path, bytes], bool]:
    return lambda path, start: re.match(pattern, start, re.DOTALL) is not None


# The first match wins, so a format comes before the one that it is built on.
FORMATS = (
    Format("hdf5", "HDF5", (".h5", ".hdf5", ".hdf", ".he5", ".nxs"), signatures.is_hdf5),
    Format("npy", "NPY", (".npy",), _magic(rb"\x93NUMPY")),
)


def format_named(name: str) -> Format | None:
    return next((entry for entry in FORMATS if entry.name == name), None)


def suffix_of(path: Path) -> str:
    """Return the suffix in lower case, with both parts of one like `.nii.gz`."""
    known = (suffix for entry in FORMATS for suffix in entry.suffixes if suffix)
    return next((suffix for suffix in known if path.name.lower().endswith(suffix)), path.suffix.lower())


def format_of_input(path: Path) -> Format:
    """Tell a file's format by its content, whatever its name."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if not path.is_file():
        raise InputError(f"{path} is not a regular file. Save the data to a file first.")
    with path.open("rb") as file:
        start = file.read(signatures.LENGTH)
    if not start:
        raise InputError(f"{path.name} is empty (0 bytes). Copy or export it again.")
    for entry in FORMATS:
        if entry.recognises(path, start):
            return entry
    raise InputError(f"{path.name} is in no format that fctn reads, or is damaged. Convert it to HDF5, NPY or TIFF.")


def format_of_output(path: Path, header: Header) -> Format:
    suffix = suffix_of(path)
    for entry in FORMATS:
        if suffix in entry.suffixes and entry.suits(header):
            return entry
    choices = " ".join(dict.fromkeys(entry.suffixes[0] for entry in FORMATS if entry.suffixes[0]))
    raise InputError(f"{path.name} has no extension that fctn can write. Use one of {choices}")
