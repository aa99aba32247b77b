"""The jobs of `compress` and `expand`."""

import logging
import math
import time
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from fctn_cli.arrays import Grid, Mapped
from fctn_cli.compression import Encoded, decode, encode
from fctn_cli.compression.archive import read_archive, write_archive
from fctn_cli.errors import InputError
from fctn_cli.files import Header, atomic_path, check_output, output_header, write_cube
from fctn_cli.files.registry import format_named
from fctn_cli.jobs.reports.preview import draw_preview
from fctn_cli.jobs.reports.report import Report, write_report
from fctn_cli.jobs.single.checkpoint import Checkpoint
from fctn_cli.jobs.single.engine import Progress
from fctn_cli.jobs.single.inputs import announce, open_input
from fctn_cli.jobs.single.outputs import check_targets, default_stem, fingerprint, preview_path, side_files
from fctn_cli.jobs.single.plan import BASE_BYTES, patch_entries
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.jobs.single.survey import survey
from fctn_cli.metrics import measure
from fctn_cli.resources import available_cpus, available_memory

ARCHIVE_SUFFIX = ".fctn.h5"
LEAST_BYTES = 32 << 20

log = logging.getLogger("fctn")


def _budget(settings: Settings, resident: int = 0) -> int:
    memory = settings.max_memory or available_memory()
    if memory < BASE_BYTES + resident + LEAST_BYTES:
        raise InputError(
            f"This job needs at least {(BASE_BYTES + resident + LEAST_BYTES >> 20) + 1}M. Raise --max-memory."
        )
    return int(0.9 * (memory - BASE_BYTES - resident))


def _in_canonical_order(numbers: tuple[int, ...] | None, header: Header) -> tuple[int, ...] | None:
    """Users give one rank for each of the file's axes. A wrong count is left for the encoder to refuse."""
    return tuple(numbers[axis] for axis in header.order) if numbers and len(numbers) == len(header.shape) else numbers


def _in_file_order(items: tuple[Any, ...], header: Header) -> list[Any]:
    return [items[header.order.index(axis)] for axis in range(len(items))]


def encode_grid(values: Grid, header: Header, settings: Settings, progress: Progress, resident: int = 0) -> Encoded:
    order = settings.mode_order
    if order and set(order) <= set(header.order):
        order = tuple(header.order.index(axis) for axis in order)
    tuning = {
        name: value for name in ("power", "oversampling", "block") if (value := getattr(settings, name)) is not None
    }
    with threadpool_limits(settings.threads or available_cpus()):
        return encode(
            values,
            rank=_in_canonical_order(settings.rank, header),
            tol=settings.tol,
            psnr=settings.psnr,
            max_error=settings.max_error,
            sketch=settings.sketch,
            order=order,
            seed=settings.seed,
            as_stored=header.as_stored,
            max_bytes=_budget(settings, resident),
            progress=partial(progress, "compressing"),
            **tuning,
        )


def run_compress(settings: Settings, progress: Progress) -> Report:
    started = time.perf_counter()
    with open_input(settings) as cube:
        header, output = cube.header, settings.output or Path(default_stem(settings) + ARCHIVE_SUFFIX)
        stamp = fingerprint(settings, cube.files)
        check_targets(settings, output, [output, *side_files(settings, output)], cube.files, stamp)
        budget = _budget(settings, cube.resident_bytes)
        found = survey(cube.values, patch_entries(budget))
        progress("compressing", 0)
        encoded = encode_grid(cube.values, header, settings, progress, cube.resident_bytes)
        missing_share = 1 - found.samples / math.prod(header.shape)
        announce(settings, cube, missing_share)
        for note in encoded.notes:
            log.warning("%s", note)

        decoded = decode(encoded, cache_bytes=budget // 2)
        result = Mapped(decoded, lambda values, _: header.as_stored(values))
        with threadpool_limits(settings.threads or available_cpus()):
            low, high = (found.low, found.high) if found.samples else (0, 1)
            quality = measure(cube.values, result, low, high, patch_entries(budget // 2))
            checkpoint = Checkpoint(output, stamp)
            checkpoint.begin()
            with atomic_path(output) as temporary:
                write_archive(temporary, encoded, header.to_json())
            results = {
                "missing_share": missing_share,
                "ranks": _in_file_order(encoded.ranks, header),
                "bases": _in_file_order(encoded.bases, header),
                "bytes": output.stat().st_size,
                "original_bytes": header.nbytes,
                "ratio": header.nbytes / output.stat().st_size,
                "relative_error": encoded.relative_error,
                "psnr": encoded.psnr,
                **asdict(quality),
                "blocks": len(encoded.blocks),
            }
            if settings.preview:
                draw_preview(preview_path(output), cube.values, result, cube.values, header.canonical_axes, results)
        report = write_report(settings, output, header, stamp, started, results)
        checkpoint.remove()
        return report


def open_archive(path: Path, cache_bytes: int) -> tuple[Grid, Header, bool]:
    """An archive's values, its original's header, and whether any entry is missing."""
    encoded, text = read_archive(path)
    header = Header.from_json(text)
    values = Mapped(decode(encoded, cache_bytes=cache_bytes), lambda values, _: header.as_stored(values))
    return values, header, any(block.mask for block in encoded.blocks)


def run_expand(settings: Settings, progress: Progress) -> Report:
    started = time.perf_counter()
    values, header, has_missing = open_archive(settings.input, _budget(settings) // 2)
    exact = header.format != "array" and not format_named(header.format).lossy
    suffix = format_named(header.format).suffixes[0] if exact else ".h5"
    output = settings.output or Path(default_stem(settings).replace(".fctn_", "_") + suffix)
    check_targets(settings, output, check_output(output, header, has_missing=has_missing), [settings.input])
    if format_named(output_header(output, header, has_missing=has_missing).format).lossy:
        log.warning("The format of %s is lossy, and adds its own error to the archive's.", output)
    progress("expanding", 0)
    with threadpool_limits(settings.threads or available_cpus()):
        write_cube(output, values, header)
    return {"command": "expand", "output": str(output), "seconds": time.perf_counter() - started}
