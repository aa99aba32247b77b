"""The job of `compress`."""

import math
import time
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from fctn_cli.arrays import Grid, slabs
from fctn_cli.compression.archive import write_archive
from fctn_cli.compression.encoded import Encoded
from fctn_cli.compression.encoder import encode
from fctn_cli.errors import InputError
from fctn_cli.files import Header, atomic_path, check_measurements, member_steps, summarize, undeclared_nodata
from fctn_cli.files.atomic import written
from fctn_cli.jobs.reports.notices import idle_flags, note, warn
from fctn_cli.jobs.reports.preview import draw_preview
from fctn_cli.jobs.reports.report import Report, write_report
from fctn_cli.jobs.single.claim import claim
from fctn_cli.jobs.single.engine import Progress
from fctn_cli.jobs.single.expansion import Archive, coding_budget
from fctn_cli.jobs.single.inputs import announce, open_input
from fctn_cli.jobs.single.outputs import default_stem, fingerprint, preview_path
from fctn_cli.jobs.single.plan import patch_entries
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.jobs.single.survey import survey
from fctn_cli.metrics import measure
from fctn_cli.resources import available_cpus

ARCHIVE_SUFFIX = ".fctn.h5"
NEARLY_HALF = 0.49  # of a step: an error below half of one is rounded away
EXACT_INTEGERS = 2.0**53  # float64 holds every integer below this


def run_compress(settings: Settings, progress: Progress) -> Report:
    started = time.perf_counter()
    with open_input(settings) as cube:
        header, output = cube.header, settings.output or Path(default_stem(settings) + ARCHIVE_SUFFIX)
        _check_classes(header, settings)
        stamp = fingerprint(settings, cube.files)
        with claim(settings, output, cube.files, stamp) as claimed:
            budget = coding_budget(settings, cube.resident_bytes)
            found = survey(cube.values, patch_entries(budget))
            progress("compressing", 0)
            encoded = encode_grid(cube.values, header, settings, progress, cube.resident_bytes)
            result = Archive(encoded, header).values(budget // 2)
            if settings.max_error is not None:  # The report needs the decoded streams, so a second check is free.
                with threadpool_limits(settings.threads or available_cpus()), encoded.work.timing("check"):
                    _check_bound(cube.values, result, encoded, settings.max_error)
            missing_share = 1 - found.samples / math.prod(header.shape)
            low, high = (found.low, found.high) if found.samples else (0, 1)
            announce(settings, cube, missing_share)
            note(*idle_flags(settings, encoded.work.options_read))
            doubts = warn(*undeclared_nodata(cube.values, low, high), *_unit_doubts(header, settings), *encoded.notes)

            with threadpool_limits(settings.threads or available_cpus()):
                quality = measure(cube.values, result, low, high, patch_entries(budget // 2))
                with claimed.writing():
                    with atomic_path(output) as temporary:
                        write_archive(temporary, encoded, header.to_json())
                    results = {
                        "missing_share": missing_share,
                        **describe_archive(Archive(encoded, header), written(output).stat().st_size),
                        **asdict(quality),
                        "stages": _stages(encoded, settings),
                        "warnings": [*cube.warnings, *doubts],
                    }
                    if settings.preview:
                        axes = header.canonical_axes
                        draw_preview(preview_path(output), cube.values, result, cube.values, axes, results)
                    return write_report(settings, output, header, stamp, started, results)


def describe_archive(archive: Archive, size: int) -> Report:
    """What both a report and `info` say of an archive of `size` bytes."""
    encoded, header = archive.encoded, archive.header
    return {
        "archive_version": encoded.version,
        "ranks": _in_file_order(encoded.ranks, header),
        "bases": _in_file_order(encoded.bases, header),
        "blocks": len(encoded.blocks),
        "bytes": size,
        "original_bytes": header.nbytes,
        "ratio": header.nbytes / size,
        "relative_error": encoded.relative_error,
        "psnr": encoded.psnr,
        "max_error": encoded.max_error,
    }


def encode_grid(values: Grid, header: Header, settings: Settings, progress: Progress, resident: int = 0) -> Encoded:
    """Compress canonical values, when `resident` bytes already hold data. The encoder checks the promise."""
    order, bound = settings.mode_order, settings.max_error
    if order and set(order) <= set(header.order):
        order = tuple(header.order.index(axis) for axis in order)
    tuning = {
        name: value for name in ("power", "oversampling", "block") if (value := getattr(settings, name)) is not None
    }
    coded_bound = None if bound is None else _before_rounding(bound, header) - _reading_error(values, header, bound)
    with threadpool_limits(settings.threads or available_cpus()):
        encoded = encode(
            values,
            rank=_in_canonical_order(settings.rank, header),
            tol=settings.tol,
            psnr=settings.psnr,
            max_error=coded_bound,
            sketch=settings.sketch,
            order=order,
            seed=settings.seed,
            as_stored=header.as_stored,
            max_bytes=coding_budget(settings, resident),
            progress=partial(progress, "compressing"),
            **tuning,
        )
    return replace(encoded, promise=replace(encoded.promise, max_error=bound))


def _before_rounding(bound: float, header: Header) -> float:
    """The bound that still gives `bound` once each file of a stack has rounded to its own packing's steps."""
    return min([bound, *(step * (bound // step + NEARLY_HALF) for step in member_steps(header) if bound < math.inf)])


def _reading_error(values: Grid, header: Header, bound: float) -> float:
    """How far reading as float64 may have moved a value of a wider type. The bound has to leave room for that."""
    if header.dtype.itemsize < 8 or header.dtype == np.float64:
        return 0.0
    summary = summarize(values)
    peak = max(abs(summary.min), abs(summary.max))
    if math.isnan(peak) or (header.dtype.kind != "f" and peak < EXACT_INTEGERS * abs(header.scale)):
        return 0.0
    if 0 <= bound < math.ulp(peak):
        raise InputError(
            f"fctn works in float64, which holds these {header.dtype.name} values only to within {math.ulp(peak):g}. "
            "Give a larger --max-error."
        )
    return math.ulp(peak) if bound > 0 else 0.0


def _check_bound(values: Grid, result: Grid, encoded: Encoded, bound: float) -> None:
    """Decode the finished streams, as `expand` will, and compare every entry."""
    for block in encoded.blocks:
        original, decoded = values[block.region], result[block.region]
        for slab in slabs(block.shape):
            within = np.abs(np.subtract(decoded[slab], original[slab], dtype=np.float64)) <= bound
            if not np.where(np.isfinite(original[slab]), within, np.isnan(decoded[slab])).all():
                raise RuntimeError("the archive fails its check against --max-error, so it was not written")


def _check_classes(header: Header, settings: Settings) -> None:
    """Refuse a map of classes, unless the archive is lossless."""
    bound = settings.max_error
    if bound is None or (bound > 0 and (header.dtype.kind == "f" or bound >= abs(header.scale))):
        try:
            check_measurements(header, str(settings.input))
        except InputError as error:
            raise InputError(f"{error} To compress the classes exactly, give --max-error 0.") from None


def _unit_doubts(header: Header, settings: Settings) -> list[str]:
    if settings.max_error and any(gain != 1 for gain in header.metadata.get("band_scales", ())):
        return ["The bands' gains are kept but not applied, so --max-error bounds the stored values, before the gains."]
    return []


def _stages(encoded: Encoded, settings: Settings) -> list[Report]:
    work, given = encoded.work, settings.record()
    read = {name: given[name] for name in sorted(work.options_read) if given[name] is not None}
    corrections = [block.corrections for block in encoded.blocks if block.corrections]
    details: dict[str, Report] = {
        "Tucker decomposition": {"solvers": sorted(work.solvers), **read},
        "quantization": {"step": max(block.scaling.step for block in encoded.blocks)},
        "corrections": {"step": max((each.step for each in corrections), default=None)},
        "check": {"max_error": settings.max_error},
    }
    return [
        {"name": name, "seconds": round(seconds, 3), "settings": details.get(name, {})}
        for name, seconds in work.seconds.items()
    ]


def _in_canonical_order(numbers: tuple[int, ...] | None, header: Header) -> tuple[int, ...] | None:
    """Users give one rank for each of the file's axes. A wrong count is left for the encoder to refuse."""
    return tuple(numbers[axis] for axis in header.order) if numbers and len(numbers) == len(header.shape) else numbers


def _in_file_order(items: tuple[Any, ...], header: Header) -> list[Any]:
    return [items[header.order.index(axis)] for axis in range(len(items))]
