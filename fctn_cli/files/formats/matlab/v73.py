"""MAT-files of version 7.3: HDF5 behind a preamble, with every array's axes reversed."""

from pathlib import Path

import h5py
import numpy as np

from fctn_cli.files.access.attributes import text_of
from fctn_cli.files.access.reading import Dataset, Request, Stored
from fctn_cli.files.access.regions import Transposed
from fctn_cli.files.access.writing import Result, long_runs
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.formats import hdf5
from fctn_cli.files.formats.matlab import common as matlab
from fctn_cli.files.header import Header

adapt = matlab.adapt

_PREAMBLE = b"MATLAB 7.3 MAT-file, Created by: fctn, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM"


def list_datasets(path: Path) -> list[Dataset]:
    with hdf5.open_file(path) as file:
        return _listing(file)


def _listing(file: h5py.File) -> list[Dataset]:
    return [_described(item) for item in hdf5.datasets_in(file) if not item.name.startswith("/#")]


def _described(item: h5py.Dataset) -> Dataset:
    kind = text_of(item.attrs.get("MATLAB_class", ""))
    dtype = "complex128" if item.dtype.names == ("real", "imag") else matlab.CLASS_DTYPES.get(kind)
    if dtype is None:
        dtype = item.dtype if not kind else "U" if kind == "char" else "O"
    shape = (0, 0) if item.attrs.get("MATLAB_empty") else (item.shape or ())[::-1]
    return Dataset(item.name.lstrip("/"), shape, np.dtype(dtype))


def read(request: Request) -> Stored:
    file = request.resources.enter_context(hdf5.open_file(request.path))
    name, shape, dtype = matlab.choose(request, _listing(file))
    dataset, backwards = file[name], tuple(reversed(range(len(shape))))
    return Stored(
        Header("mat73", shape, (), dtype, dataset=name),
        Transposed(dataset, backwards),
        hdf5.backing_files(dataset, request.path),
        layout=backwards,
        chunks=dataset.chunks and dataset.chunks[::-1],
    )


def write(result: Result) -> None:
    header, name = result.header, str(result.header.dataset)
    dtype = np.dtype(np.uint8) if header.dtype == bool else header.dtype
    with atomic_path(result.path) as temporary:
        with hdf5.editing(temporary, result, user_block=512) as file:
            if result.original is None:
                # Rows vary fastest here. Chunks keep a block of rows from being scattered over the whole file.
                dataset = file.create_dataset(name, header.shape[::-1], dtype, chunks=True)
                for group in hdf5.parents_of(name):
                    file[group].attrs["MATLAB_class"] = np.bytes_("struct")
            else:
                dataset = hdf5.writable(file, name, dtype)
            kind = next(kind for kind, stored in matlab.CLASS_DTYPES.items() if stored == header.dtype.name)
            if text_of(dataset.attrs.get("MATLAB_class", "")) != kind:
                dataset.attrs["MATLAB_class"] = np.bytes_(kind)
                dataset.attrs.pop("MATLAB_int_decode", None)
                if kind == "logical":
                    dataset.attrs["MATLAB_int_decode"] = np.int32(1)
            for region in result.regions(dataset.chunks[::-1] if dataset.chunks else long_runs(header.shape, 0)):
                dataset[region[::-1]] = header.encode(result.physical(region)).T.astype(dtype, copy=False)
        if result.original is None:
            with temporary.open("r+b") as raw:
                raw.write(_PREAMBLE)
