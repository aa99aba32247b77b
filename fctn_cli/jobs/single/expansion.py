"""The job of `expand`, and an archive as a cube that can be read."""

import re
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from fctn_cli.arrays import Grid, Mapped, Region, Window
from fctn_cli.compression.archive import read_archive
from fctn_cli.compression.decoder import decode, decoding_bytes
from fctn_cli.compression.encoded import Encoded
from fctn_cli.errors import InputError
from fctn_cli.files import (
    Header,
    check_output,
    conversion_notes,
    cropped,
    exact_suffix,
    is_lossy,
    member_steps,
    output_header,
    shape_text,
    size_text,
    write_cube,
)
from fctn_cli.jobs.reports.notices import warn
from fctn_cli.jobs.reports.report import Report
from fctn_cli.jobs.single.claim import claim
from fctn_cli.jobs.single.engine import Progress
from fctn_cli.jobs.single.outputs import default_stem, fingerprint
from fctn_cli.jobs.single.plan import BASE_BYTES
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.resources import available_cpus, available_memory

LEAST_BYTES = 32 << 20


@dataclass(frozen=True)
class Archive:
    """A compressed cube, and the header of the file that it came from."""

    encoded: Encoded
    header: Header
    name: str = "The archive"

    @classmethod
    def open(cls, path: Path) -> "Archive":
        encoded, text = read_archive(path)
        header = Header.from_json(text)
        if header.canonical_shape != encoded.shape:
            raise InputError(f"{path} is damaged: its header and its blocks disagree. Copy or compress it again.")
        if (needed := decoding_bytes(encoded)) > (memory := available_memory()):
            raise InputError(
                f"A block of {path} needs {size_text(needed)} of memory to expand, and there is {size_text(memory)}. "
                "Raise the job's limit, or use a larger machine."
            )
        return cls(encoded, header, str(path))

    @property
    def has_missing(self) -> bool:
        return any(block.mask for block in self.encoded.blocks)

    def values(self, cache_bytes: int) -> Grid:
        """The values as the original's type holds them. A block is decoded when it is first asked for."""
        decoded = decode(self.encoded, cache_bytes=cache_bytes, name=self.name)
        return Mapped(decoded, lambda values, _: self.header.as_stored(values))


def coding_budget(settings: Settings, resident: int = 0) -> int:
    """The bytes that compressing or expanding may use, when `resident` bytes already hold data."""
    memory = settings.max_memory or available_memory()
    if memory < BASE_BYTES + resident + LEAST_BYTES:
        raise InputError(
            f"This job needs at least {(BASE_BYTES + resident + LEAST_BYTES >> 20) + 1}M. Raise --max-memory."
        )
    return int(0.9 * (memory - BASE_BYTES - resident))


def parse_region(text: str, header: Header) -> Region:
    """Read ranges such as 0:100,50:150,:,3, in the file's axis order, as Python would. An index keeps its axis."""
    parts, layout = text.strip("[] ").split(","), f"{shape_text(header.shape)} ({', '.join(header.axes)})"
    if len(parts) > len(header.shape):
        raise InputError(f"--region has {len(parts)} ranges, but the cube is {layout}. Give one for each axis.")
    region = [slice(0, length) for length in header.shape]
    for axis, (part, length) in enumerate(zip(parts, header.shape, strict=False)):
        match = re.fullmatch(r"(-?\d{1,18})|(-?\d{1,18})?\s*:\s*(-?\d{1,18})?", part.strip())
        if not match:
            raise InputError(f"--region has {part!r}, which is no range. Write START:STOP, an index, or : for all.")
        index, start, stop = (None if end is None else int(end) + length * (int(end) < 0) for end in match.groups())
        start, stop = (start or 0, length if stop is None else stop) if index is None else (index, index + 1)
        if not 0 <= start < stop <= length:
            raise InputError(
                f"--region has {part.strip()} for axis {axis}, but the cube is {layout}. "
                f"Give a range within 0:{length} that is not empty."
            )
        region[axis] = slice(start, stop)
    return tuple(region)


def _rounds(output: Path, header: Header, archive: Archive) -> bool:
    """Whether the output rounds the values in a way that the archive's promise did not allow for."""
    stored = output_header(output, header, has_missing=archive.has_missing)
    if stored.format == header.format and member_steps(stored) and set(archive.encoded.promise.given) != {"max_error"}:
        return True
    return not np.can_cast(header.dtype if stored.packed == header.packed else header.value_dtype, stored.dtype)


def run_expand(settings: Settings, progress: Progress) -> Report:
    started = time.perf_counter()
    archive = Archive.open(settings.input)
    values, header, has_missing = archive.values(coding_budget(settings) // 2), archive.header, archive.has_missing
    if settings.region is not None:
        region = parse_region(settings.region, header)
        values, header = Window(values, tuple(region[axis] for axis in header.order)), cropped(header, region)
    output = settings.output or Path(default_stem(settings).replace(".fctn_", "_") + exact_suffix(header))
    parts, stamp = check_output(output, header, has_missing=has_missing), fingerprint(settings, [settings.input])
    with claim(settings, output, [settings.input], stamp, parts) as claimed:
        doubts = conversion_notes(output, header, has_missing=has_missing)
        if is_lossy(output, header, has_missing=has_missing) or _rounds(output, header, archive):
            doubts.append(f"The format of {output} is lossy, and adds its own error to the archive's.")
        progress("expanding", 0)
        with claimed.writing(), threadpool_limits(settings.threads or available_cpus()):
            write_cube(output, values, header)
    seconds = round(time.perf_counter() - started, 3)
    # Said last, since a block may turn out damaged, and a refusal is one line.
    return {"command": "expand", "output": str(output), "seconds": seconds, "warnings": warn(*doubts)}
