"""What a format is: the Protocol that its module meets, and the facts that are known without loading that module."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

from fctn_cli.errors import InputError
from fctn_cli.files.access.reading import Dataset, Request, Stored, no_warnings
from fctn_cli.files.access.writing import Result, Target
from fctn_cli.files.header import Header


class Reader(Protocol):
    """The part of `FormatModule` that a read-only format provides."""

    def read(self, request: Request, /) -> Stored:
        """Open one array, and describe it."""


class FormatModule(Reader, Protocol):
    """The functions of a format's module."""

    def adapt(self, header: Header, target: Target, /) -> Header:
        """Return `header` as the format would store it, or raise `target.cannot_hold`."""

    def write(self, result: Result, /) -> None:
        """Write the result, whole or not at all."""


@dataclass(frozen=True)
class Driver:
    """A format's code, once it is imported."""

    reader: Reader
    writer: FormatModule | None = None
    list_datasets: Callable[[Path], list[Dataset]] | None = None  # for a container of several arrays
    outputs: Callable[[Path, Header], list[Path]] | None = None  # for a result that is not one file


@dataclass(frozen=True)
class Format:
    """One row of the table of formats. Its module, and so its library, is imported at the first use."""

    import_driver: Callable[[], Driver]
    name: str  # as reports and archives record it
    title: str
    suffixes: tuple[str, ...]  # the first is the default
    recognises: Callable[[Path, bytes], bool] = lambda path, start: False  # given a file and its first bytes
    recognises_folder: Callable[[Path], bool] = lambda path: False  # given a folder or a glob
    suits: Callable[[Header], bool] = lambda header: True  # decides between formats that share a suffix
    extra: str | None = None  # the optional library that it needs
    lossy: bool = False
    written_as: str | None = None  # for a format that is only read, the suffix that its results get
    is_store: bool = False  # a folder of chunks, too many to list in `Stored.files`

    @property
    def is_container(self) -> bool:
        """Whether a file can hold several arrays, among which --dataset chooses."""
        return self._driver().list_datasets is not None

    def result_suffix(self, suffix: str = "") -> str:
        """Return the suffix for the result of an input of this format whose own suffix is `suffix`."""
        return self.written_as or (suffix if suffix in self.suffixes else self.suffixes[0])

    def read(self, request: Request) -> Stored:
        return self._driver().reader.read(request)

    def list_datasets(self, path: Path) -> list[Dataset]:
        listing = self._driver().list_datasets
        return listing(path) if listing else []

    def adapt(self, header: Header, path: Path, has_missing: bool) -> Header:
        """Return `header` as this format will store it at `path`."""
        with no_warnings():
            adapted = self._writer().adapt(header, Target(path, self.name, has_missing))
        moved = header.rearranged(adapted.shape, adapted.axes)
        return replace(
            adapted, format=self.name, coordinates=moved.coordinates, coordinate_units=moved.coordinate_units
        )

    def outputs(self, path: Path, header: Header) -> list[Path]:
        """Return the files by which a result at `path` is known."""
        listing = self._driver().outputs
        return listing(path, header) if listing else [path]

    def write(self, result: Result) -> None:
        self._writer().write(result)

    def _writer(self) -> FormatModule:
        if (writer := self._driver().writer) is None:
            raise InputError(f"fctn reads {self.title} but does not write it. Write to {self.written_as} instead.")
        return writer

    def _driver(self) -> Driver:
        try:
            return self.import_driver()
        except ImportError as error:
            if self.extra is None:
                raise
            raise InputError(
                f"{self.title} files need the {self.extra} library. Install it with: pip install {self.extra}"
            ) from error
