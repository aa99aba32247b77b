"""The text files that belong to a NIfTI volume: its b-values, its gradient directions, and BIDS's JSON."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from fctn_cli.arrays import Array

MEANINGS = {".bval": "the b-values", ".bvec": "the gradient directions", ".json": "the JSON sidecar"}
MAX_BYTES = 1 << 22  # a larger file is no description, and would outweigh an archive
_TEXT = "latin-1"  # which gives back any bytes as they were


def paths_of(volume: Path, endings: Iterable[str] = MEANINGS) -> dict[str, Path]:
    return {ending: volume.with_name(_stem(volume) + ending) for ending in MEANINGS if ending in endings}


def volumes_like(volume: Path) -> list[Path]:
    """Return the names under which a volume would have the same sidecars as this one."""
    return [volume.with_name(_stem(volume) + ending) for ending in (".nii", ".nii.gz", ".img")]


def _stem(volume: Path) -> str:
    return re.sub(r"(\.nii|\.img|\.hdr)?(\.gz)?$", "", volume.name, count=1, flags=re.IGNORECASE)


def read(volume: Path) -> dict[str, str]:
    """Return the text of each sidecar, by its ending."""
    found = {ending: path for ending, path in paths_of(volume).items() if path.is_file()}
    return {end: path.read_bytes().decode(_TEXT) for end, path in found.items() if path.stat().st_size <= MAX_BYTES}


def to_write(volume: Path, texts: Mapping[str, str]) -> dict[Path, bytes]:
    return {path: texts[ending].encode(_TEXT) for ending, path in paths_of(volume, texts).items()}


def of_diffusion(b_values: Array, directions: Array | None) -> dict[str, str]:
    """Return FSL's tables, which have a column for each volume. `directions` has a row for each."""
    tables = {".bval": [b_values]} | ({} if directions is None else {".bvec": list(directions.T)})
    return {end: _text([f"{x + 0:.6g}" for x in row] for row in rows) for end, rows in tables.items()}


def of_volumes(texts: Mapping[str, str], count: int, part: slice = slice(None)) -> dict[str, str]:
    """Return the sidecars for a `part` of `count` volumes. A table that is not of that many is left out."""
    kept = {ending: text for ending, text in texts.items() if ending == ".json"}
    for ending in texts.keys() - kept.keys():
        rows = [words for line in texts[ending].splitlines() if (words := line.replace(",", " ").split())]
        if {len(row) for row in rows} == {count}:
            kept[ending] = _text(row[part] for row in rows)
        elif len(rows) == count:  # some programs write a row for each volume
            kept[ending] = _text(rows[part])
    return kept


def _text(rows: Iterable[list[str]]) -> str:
    return "".join(" ".join(row) + "\n" for row in rows)
