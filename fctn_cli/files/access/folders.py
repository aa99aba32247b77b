"""Inputs that are folders or globs: the files that they stand for, and whether they are Zarr or DICOM."""

import glob
import os
import re
from collections.abc import Container, Iterable, Iterator
from itertools import islice
from pathlib import Path

SNIFFED_FILES = 64  # a DICOM export has a picture among this many of its first files


def matches(path: Path) -> list[Path]:
    """Return what a folder holds, or what a glob matches."""
    if path.is_dir():
        return sorted(path.iterdir())
    base = next(folder for folder in path.parents if folder.is_dir())  # its brackets are part of its name
    pattern = str(path.relative_to(base))
    for spelling in (pattern, pattern.replace("[", "[[]")):
        if names := glob.glob(spelling, root_dir=base, recursive=True):
            return [base / name for name in sorted(names)]
    return []


def zarr_marker(folder: Path) -> Path | None:
    """Return the metadata file that makes a folder a Zarr group or array."""
    return next((file for name in ("zarr.json", ".zarray", ".zgroup") if os.path.isfile(file := folder / name)), None)


def is_dicom(path: Path, start: bytes) -> bool:
    """Old programs leave out the preamble, and begin with a tag of group 2 or 8 and its type or length."""
    bare = rb"([\2\x08]\0.\0|\0\x08\0.)(UL|OB|CS|UI)|\x08\0(\0\0\x04|[\5\x08\x16]\0.)\0\0\0"
    return start[128:132] == b"DICM" or re.match(bare, start, re.DOTALL) is not None


def _is_dicom_file(path: Path) -> bool:
    with path.open("rb") as file:
        return is_dicom(path, file.read(132))


def _files(paths: Iterable[Path]) -> Iterator[Path]:
    """Yield the files among `paths`, and then those in the folders. Links to folders are followed only at the top."""
    shown = [path for path in paths if not path.name.startswith(".")]
    yield from filter(Path.is_file, shown)
    for folder in shown:
        if folder.is_dir() and not zarr_marker(folder):
            yield from _files(each for each in matches(folder) if not (each.is_symlink() and each.is_dir()))


def holds_dicom(path: Path, other_suffixes: Container[str]) -> bool:
    """Whether a folder or glob has DICOM files. Those in subfolders count if it has no data of another format."""
    found = matches(path)
    unknown = [each for each in found if each.suffix.lower() not in other_suffixes]
    candidates = unknown if len(unknown) == len(found) else filter(Path.is_file, unknown)
    files = (file for file in _files(candidates) if file.suffix.lower() not in other_suffixes)
    return any(map(_is_dicom_file, islice(files, SNIFFED_FILES)))


def dicom_files(path: Path) -> list[Path]:
    """Return the DICOM files in and below a folder or glob, or beside a DICOMDIR, whatever their names."""
    if path.is_file() and path.name.upper() != "DICOMDIR":
        return [path]
    files = dict.fromkeys(_files(matches(path.parent if path.is_file() else path)))
    return [file for file in files if file.suffix.lower() == ".dcm" or _is_dicom_file(file)]
