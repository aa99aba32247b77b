"""What a folder's reader is told, beyond what any reader is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from fctn_cli.files.access.reading import Request
from fctn_cli.files.aligning.grids import Alignment
from fctn_cli.files.header import Header


@dataclass
class StackRequest(Request):
    bands: str | None = None  # the value of --bands
    name_pattern: str | None = None
    axes: str | None = None  # the value of --axes
    missing: Sequence[float] = ()
    scratch: Path | None = None  # the folder for a working copy; by default the system's temporary one
    quality: tuple[str, ...] | None = None  # for a folder of masks, the layers to look for, best first
    only_quality: bool = False  # whether a folder without those layers is refused, not taken whole
    sharpen: bool = False
    align: Alignment | None = None  # the value of --align, with a file as its grid

    def holds_mask(self, path: Path) -> bool:
        return bool(self._mask_files) and path.resolve() in self._mask_files

    @cached_property
    def _mask_files(self) -> set[Path]:
        return {file.resolve() for file in self.mask.files} if self.mask else set()


def with_missing(header: Header, values: Sequence[float]) -> Header:
    """Add the values of --missing, each as physical if the packing can produce it, and otherwise as stored."""

    def stored(value: float) -> float:
        if not header.packed or not math.isfinite(value):
            return value
        exact = (value - header.offset) / header.scale
        if header.dtype.kind == "f":
            return exact
        producible = abs(exact - round(exact)) < 0.01 and replace(header, fill=round(exact)).fill is not None
        return round(exact) if producible else value

    return replace(header, sentinels=(*header.sentinels, *map(stored, values))) if values else header
