"""NumPy's .npz archives."""

import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

from numpy.lib import format as npy_format

from fctn_cli.files.access.failures import damaged
from fctn_cli.files.access.reading import Dataset, Request, Stored
from fctn_cli.files.access.writing import Result, Target
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.formats import npy
from fctn_cli.files.header import Header


def list_datasets(path: Path) -> list[Dataset]:
    datasets = []
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    shape, _, dtype = npy.read_preamble(member)
                datasets.append(Dataset(name.removesuffix(".npy"), shape, dtype))
    return datasets


def read(request: Request) -> Stored:
    name = request.choose(list_datasets(request.path))
    with zipfile.ZipFile(request.path) as archive, archive.open(f"{name}.npy") as member:
        header, dtype = npy.describe(request, member)
        entry = archive.getinfo(f"{name}.npy")
        if entry.file_size < header.nbytes:
            raise damaged(request.path, f"{name} declares {header.nbytes:,} bytes and holds {entry.file_size:,}")
        request.check_fits(header.shape, dtype)
        member.seek(0)
        array = npy_format.read_array(member, allow_pickle=False)
    header = header.with_metadata(compressed=entry.compress_type != zipfile.ZIP_STORED or None)
    return Stored(replace(header, format="npz", dataset=name), array, [request.path], array.nbytes)


def adapt(header: Header, target: Target) -> Header:
    name = header.dataset if header.format == "npz" else (header.dataset or "data").rpartition("/")[2]
    return replace(npy.adapt(header, target), dataset=name)


def write(result: Result) -> None:
    own = f"{result.header.dataset}.npy"
    method = zipfile.ZIP_DEFLATED if result.header.metadata.get("compressed") else zipfile.ZIP_STORED
    with atomic_path(result.path) as temporary, zipfile.ZipFile(temporary, "w", method) as archive:
        if result.original is None:
            _add_result(archive, own, result)
            return
        with zipfile.ZipFile(result.original) as original:
            for name in original.namelist():
                if name == own:
                    _add_result(archive, own, result)
                    continue
                with original.open(name) as old, archive.open(name, "w", force_zip64=True) as new:
                    shutil.copyfileobj(old, new)


def _add_result(archive: zipfile.ZipFile, name: str, result: Result) -> None:
    with result.scratch_file() as scratch, archive.open(name, "w", force_zip64=True) as member:
        npy.write_array(scratch, result)
        scratch.seek(0)
        shutil.copyfileobj(scratch, member)
