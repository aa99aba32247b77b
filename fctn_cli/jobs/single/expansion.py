"""The job of `expand`."""

import re
import time
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np

from fctn_cli.arrays import Grid, Region, Window
from fctn_cli.errors import InputError
from fctn_cli.files import (
    Header,
    check_output,
    conversion_notes,
    cropped,
    exact_suffix,
    is_lossy,
    member_steps,
    open_cube,
    output_header,
    shape_text,
    summarize,
    write_cube,
)
from fctn_cli.files.access.reading import Request
from fctn_cli.files.archive.opened import Archive
from fctn_cli.files.archive.reader import chosen
from fctn_cli.files.archive.whole import spool_large_cubes, tree_of
from fctn_cli.files.registry import format_named
from fctn_cli.files.trees import container_for, tree_outputs, write_tree
from fctn_cli.jobs.reports.notices import Progress, warn
from fctn_cli.jobs.reports.report import Report
from fctn_cli.jobs.single.claim import claim
from fctn_cli.jobs.single.encoding import coding_budget, coding_threads
from fctn_cli.jobs.single.outputs import default_stem, fingerprint
from fctn_cli.jobs.single.settings import Settings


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


def _rounds(output: Path, header: Header, has_missing: bool, promise: Collection[str]) -> bool:
    """Whether the output rounds the values in a way that the archive's promise did not allow for."""
    stored = output_header(output, header, has_missing=has_missing)
    if stored.format == header.format and member_steps(stored) and set(promise) != {"max_error"}:
        return True
    return not np.can_cast(header.dtype if stored.packed == header.packed else header.value_dtype, stored.dtype)


def run_expand(settings: Settings, progress: Progress) -> Report:
    started, archive = time.perf_counter(), Archive.open(settings.input)
    wants_all = archive.is_whole_file and settings.dataset is None and settings.region is None
    with coding_threads(settings), archive.blaming_damage():
        if wants_all and (settings.output is None or container_for(settings.output)):
            output, doubts = _expand_file(archive, settings, progress)
        else:
            output, doubts = _expand_cube(archive, settings, progress)
    seconds = round(time.perf_counter() - started, 3)
    # Said last, since a block may turn out damaged, and a refusal is one line.
    return {"command": "expand", "output": str(output), "seconds": seconds, "warnings": warn(*doubts)}


def _expand_file(archive: Archive, settings: Settings, progress: Progress) -> tuple[Path, list[str]]:
    cache_bytes = coding_budget(settings) // 2
    tree = tree_of(archive, cache_bytes)
    output = settings.output or Path(default_stem(settings) + format_named(tree.format).result_suffix())
    stamp = fingerprint(settings, [settings.input])
    with claim(settings, output, [settings.input], stamp, tree_outputs(output, tree)) as claimed:
        progress("expanding", 0)
        with claimed.writing(), ExitStack() as files:
            # Beside the output: on many clusters the temporary folder is memory.
            spool_large_cubes(tree, archive, cache_bytes, lambda: files.enter_context(TemporaryFile(dir=output.parent)))
            left_out = write_tree(output, tree)
    return output, [f"{output.name} does not hold {', '.join(left_out)}."] if left_out else []


@contextmanager
def opened_cube(
    archive: Archive, settings: Settings, cache_bytes: int
) -> Iterator[tuple[Grid, Header, bool, Collection[str]]]:
    """Yield the values and the header of the variable that is asked for, whether it has gaps, and its targets."""
    if isinstance(cube := chosen(archive, Request(settings.input, ExitStack(), settings.dataset)), str):
        with open_cube(settings.input, dataset=cube) as exact:
            yield exact.values, exact.header, summarize(exact.values).missing > 0, ()
    else:
        yield cube.values(cache_bytes), cube.header, cube.encoded.has_missing, cube.encoded.promise.given


def _expand_cube(archive: Archive, settings: Settings, progress: Progress) -> tuple[Path, list[str]]:
    with opened_cube(archive, settings, coding_budget(settings) // 2) as (values, header, has_missing, promise):
        if settings.region is not None:
            region = parse_region(settings.region, header)
            values, header = Window(values, tuple(region[axis] for axis in header.order)), cropped(header, region)
        output = settings.output or Path(default_stem(settings) + exact_suffix(header))
        parts, stamp = check_output(output, header, has_missing=has_missing), fingerprint(settings, [settings.input])
        with claim(settings, output, [settings.input], stamp, parts) as claimed:
            doubts = conversion_notes(output, header, has_missing=has_missing)
            if is_lossy(output, header, has_missing=has_missing) or _rounds(output, header, has_missing, promise):
                doubts.append(f"The format of {output} is lossy, and adds its own error to the archive's.")
            progress("expanding", 0)
            with claimed.writing():
                write_cube(output, values, header)
    return output, doubts
