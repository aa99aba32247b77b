"""What a format's reader is given, what it hands back, and the checks that all readers share."""

import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fctn_cli.cube import DATE_UNITS
from fctn_cli.errors import InputError
from fctn_cli.files.access.raw import RawArray
from fctn_cli.files.access.regions import Sliceable
from fctn_cli.files.header import Header
from fctn_cli.files.labels import dates
from fctn_cli.resources import machine_memory

LISTED_NAMES = 12  # more would not fit a line


class Dataset(NamedTuple):
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]


@dataclass
class Stored:
    """One array as its file holds it. The header's axes are UNKNOWN where the file does not explain them."""

    header: Header
    data: Sliceable
    files: list[Path]
    resident_bytes: int = 0  # 0 when regions come straight from the disk
    alpha: Sliceable | None = None  # like `data` but of length 1 across channels; 0 is transparent
    layout: tuple[int, ...] | None = None  # axes from slowest on disk to fastest, unless in C order
    chunks: tuple[int, ...] | None = None
    likely_plane: tuple[int, int] | None = None  # the rows and columns, unless the guess finds others
    is_archived: bool = False  # the header is that of the file which an archive was made from


@dataclass
class Request:
    """A file to open. What is entered into `resources` is closed with the cube."""

    path: Path
    resources: ExitStack
    dataset: str | None = None
    max_bytes: int | None = None
    mask: Stored | None = None  # no candidate for the data, though it may be in the same file or folder
    how_to_choose: str = "--dataset"
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # notes that doubt the result

    def choose(self, datasets: Sequence[Dataset]) -> str:
        """Return the name of the dataset that was asked for, or of the only one that can be meant."""
        pictures = [item for item in datasets if _rank(item) >= 2 and item.dtype.kind in "biufc"]
        if self.dataset is not None:
            wanted = self.dataset.strip("/")
            matches = [item.name for item in datasets if item.name == wanted]
            matches = matches or [item.name for item in datasets if item.name.endswith(f"/{wanted}")]
            if len(matches) == 1:
                return matches[0]
            raise InputError(
                f"{self.path.name} has no dataset '{self.dataset}'. "
                f"It holds {_listed(sorted(pictures, key=_rank, reverse=True) or datasets)}."
            )
        if self.mask is not None and self.mask.files[0].samefile(self.path):
            pictures = [item for item in pictures if item.name != self.mask.header.dataset]
        cubes = [item for item in pictures if _rank(item) >= 3] or pictures
        if len(cubes) > 1:
            raise InputError(
                f"{self.path.name} holds {len(cubes)} cubes ({_listed(cubes)}). Choose one with {self.how_to_choose}."
            )
        if not cubes and len(datasets) != 1:
            raise InputError(
                f"{self.path.name} holds no array of numbers with rows and columns. It holds {_listed(datasets)}."
            )
        if len(pictures) > 1:
            self.notes.append(f"Reading {cubes[0].name}, the only cube in {self.path.name}; --dataset picks another.")
        return (cubes or datasets)[0].name

    def check_array(self, shape: Sequence[int] | None, dtype: np.dtype[Any]) -> None:
        """Refuse what is not a real array with rows and columns."""
        name = self.path.name
        if dtype.kind == "c" or set(dtype.names or ()) in ({"real", "imag"}, {"r", "i"}):
            raise InputError(f"{name} holds complex numbers. Save the magnitude, or each part, as a real array.")
        if dtype.kind not in "biuf":
            kind = {"S": "text", "U": "text", "O": "text or objects", "V": "records"}.get(dtype.kind, dtype.name)
            raise InputError(f"{name} holds {kind}, not numbers. Save the values as an array of integers or floats.")
        if shape is None or any(n <= 0 for n in shape):
            raise InputError(f"{name} holds an empty array. Check the program that wrote it.")
        if len(shape) < 2:
            raise InputError(f"{name} holds an array of shape {tuple(shape)}. It needs at least rows and columns.")

    def check_fits(self, shape: Sequence[int], dtype: Any) -> None:
        """Refuse to load more than the memory limit."""
        needed = math.prod(shape) * np.dtype(dtype).itemsize
        limit = machine_memory() if self.max_bytes is None else self.max_bytes
        if needed > limit:
            raise InputError(
                f"{self.path.name} declares {shape_text(shape)} values ({size_text(needed)}) and must be loaded whole, "
                f"but the memory limit is {size_text(limit)}. Allow more, or convert it to HDF5 or NPY, which stream."
            )

    def raw_array(
        self, path: Path, shape: Sequence[int], dtype: Any, offset: int, layout: Sequence[int] | None = None
    ) -> RawArray:
        """Open an uncompressed array, once it is clear that the file holds all of it."""
        array = RawArray(self.resources.enter_context(path.open("rb")), shape, dtype, offset, layout)
        check_length(path, array.end)
        return array


def with_band_dates(header: Header) -> Header:
    """Return a header of rows × columns × bands, with the bands as a time axis if their names are dates."""
    days = dates.parse_all(header.metadata.get("band_names", ()), header.calendar)
    if days is None:
        return header
    if len(header.shape) == 2:
        return header.with_metadata(date=dates.text(days[0], header.calendar))
    return replace(header, axes=("row", "column", "time")).with_axis(2, days, DATE_UNITS)


def check_length(path: Path, declared: int) -> None:
    if (size := path.stat().st_size) < declared:
        raise InputError(
            f"{path.name} is truncated or its header is wrong: it declares {declared:,} bytes and holds {size:,}. "
            "Copy or export it again."
        )


@contextmanager
def no_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def silence(logger_name: str) -> None:
    """Keep a library's remarks on odd files off the terminal. What matters in them becomes an error or a note."""
    logger = logging.getLogger(logger_name)
    logger.handlers, logger.propagate = [logging.NullHandler()], False


def shape_text(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))


def size_text(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def _rank(dataset: Dataset) -> int:
    return sum(n > 1 for n in dataset.shape)


def _listed(datasets: Sequence[Dataset]) -> str:
    names = ", ".join(item.name for item in datasets[:LISTED_NAMES]) or "no arrays"
    return names if len(datasets) <= LISTED_NAMES else f"{names} and {len(datasets) - LISTED_NAMES} more"
