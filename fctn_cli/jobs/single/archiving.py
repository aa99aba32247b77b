"""The job of `compress`."""

import math
import time
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from fctn_cli.arrays import Grid
from fctn_cli.compression.archive import write_archive
from fctn_cli.compression.encoded import VERSION, Encoded
from fctn_cli.errors import InputError
from fctn_cli.files import Header, OpenCube, atomic_path, check_measurements, suffix_of, undeclared_nodata
from fctn_cli.files.access.signatures import HDF5_SUFFIXES
from fctn_cli.files.archive.opened import PackedCube
from fctn_cli.files.archive.packing import Packer
from fctn_cli.files.atomic import written
from fctn_cli.files.registry import input_suffixes
from fctn_cli.files.variables import several_variables
from fctn_cli.jobs.reports.notices import Progress, idle_flags, note, warn
from fctn_cli.jobs.reports.preview import draw_preview
from fctn_cli.jobs.reports.report import Report, describe, write_report
from fctn_cli.jobs.single.claim import claim
from fctn_cli.jobs.single.encoding import check_bound, coding_budget, coding_threads, encode_grid
from fctn_cli.jobs.single.inputs import announce, open_input
from fctn_cli.jobs.single.outputs import default_stem, fingerprint, preview_path
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.jobs.single.whole_file import plan_whole_file
from fctn_cli.metrics import measure
from fctn_cli.resources import patch_entries

ARCHIVE_SUFFIX = ".fctn.h5"
HELD_ENTRIES = 1 << 23  # A cube of no more is read once, and not for each pass,
HELD_SHARE = 16  # if it takes no more than one part in this many of the memory.


@dataclass(frozen=True)
class _Compressed:
    """One cube, before and after. `results` is its part of the report, but for the archive's size."""

    cube: PackedCube
    values: Grid
    expanded: Grid
    results: Report

    def draw(self, output: Path, results: Report) -> None:
        axes = self.cube.header.canonical_axes
        draw_preview(preview_path(output), self.values, self.expanded, self.values, axes, self.results | results)


def run_compress(settings: Settings, progress: Progress) -> Report:
    started = time.perf_counter()
    output = settings.output or Path(default_stem(settings) + ARCHIVE_SUFFIX)
    if names := several_variables(settings.input, settings.dataset):
        return _compress_file(settings, names, output, progress, started)
    with open_input(settings) as cube, coding_threads(settings):
        _check_classes(cube.header, settings)
        stamp, packer = fingerprint(settings, cube.files), Packer()
        with claim(settings, output, cube.files, stamp) as claimed:
            done = _compress_cube(cube, settings, progress)
            announce(settings, cube, done.results["missing_share"])
            note(*idle_flags(settings, done.cube.encoded.work.options_read))
            doubts = warn(*done.results["warnings"], *_name_doubts(output))
            packer.add(done.cube.encoded, cube.header)
            with claimed.writing():
                with atomic_path(output) as temporary:
                    write_archive(temporary, packer.contents())
                results = done.results | describe_size(written(output), cube.header.nbytes)
                results["warnings"] = [*cube.warnings, *doubts]
                if settings.preview:
                    done.draw(output, results)
                return write_report(settings, output, cube.header, stamp, started, results)


def _compress_file(settings: Settings, names: list[str], output: Path, progress: Progress, started: float) -> Report:
    """Put several variables in one archive. The report has each one's figures under `variables`."""
    with ExitStack() as resources, coding_threads(settings):
        plan = plan_whole_file(settings, names, resources)
        stamp, packer = fingerprint(settings, plan.files), Packer()
        with claim(settings, output, plan.files, stamp) as claimed:
            variables, doubts, options_read, done = {}, [], set(), None
            latest = resources.enter_context(ExitStack())  # the last variable stays open, for the preview
            for number, (name, own) in enumerate(plan.compressed.items()):
                latest.close()
                cube = latest.enter_context(open_input(own))
                try:
                    done = _compress_cube(cube, own, partial(_share_of, progress, number, len(plan.compressed)))
                except InputError as error:
                    raise InputError(f"{name}: {error}") from None
                packer.add(done.cube.encoded, replace(cube.header, dataset=name))
                options_read |= done.cube.encoded.work.options_read
                doubts += [f"{name}: {line}" for line in (*cube.warnings, *done.results.pop("warnings"))]
                plan.notes.extend(f"{name}: {line}" for line in cube.notes)
                variables[name] = describe(cube.header) | done.results
            contents = packer.contents(plan.tree)
            note(*plan.notes, *idle_flags(settings, options_read))
            doubts = warn(*doubts, *plan.doubts, *_name_doubts(output))
            with claimed.writing():
                with atomic_path(output) as temporary:
                    write_archive(temporary, contents)
                results = {
                    "dataset": settings.dataset,
                    "archive_version": VERSION,
                    **describe_size(written(output), plan.tree.nbytes),
                    "relative_error": max((each["relative_error"] for each in variables.values()), default=0.0),
                    "psnr": min((each["psnr"] for each in variables.values()), default=None),
                    "variables": variables,
                    "exact_variables": [name for name in plan.tree.visible() if name not in variables],
                    "warnings": doubts,
                }
                if settings.preview and done:
                    done.draw(output, {"ratio": results["ratio"]})
                return write_report(settings, output, plan.header, stamp, started, results)


def _share_of(progress: Progress, number: int, count: int, stage: str, share: float) -> None:
    progress(stage, (number + share) / count)


def _compress_cube(cube: OpenCube, settings: Settings, progress: Progress) -> _Compressed:
    header, values, resident = cube.header, cube.values, cube.resident_bytes
    budget, entries = coding_budget(settings, resident), math.prod(header.shape)
    progress("compressing", 0)
    if entries <= HELD_ENTRIES and entries * values.dtype.itemsize <= budget // HELD_SHARE:
        values = values[()]
    encoded = encode_grid(values, header, settings, progress, resident)
    packed = PackedCube(encoded, header)
    expanded = packed.values(budget // 2)
    if encoded.promise.max_error is not None:  # The report needs the decoded streams, so a second check is free.
        with encoded.work.timing("check"):
            check_bound(values, expanded, encoded, encoded.promise.max_error)
    low, high = encoded.work.extremes
    results = {
        "missing_share": 1 - encoded.work.observed / entries,
        **describe_cube(packed),
        **asdict(measure(values, expanded, low, high, patch_entries(budget // 2))),
        "stages": _stages(encoded, settings),
        "warnings": [*undeclared_nodata(values, low, high), *_unit_doubts(header, settings), *encoded.notes],
    }
    return _Compressed(packed, values, expanded, results)


def describe_cube(cube: PackedCube) -> Report:
    """What both a report and `info` say of a compressed cube."""
    encoded, header = cube.encoded, cube.header
    return {
        "archive_version": encoded.version,
        "ranks": _in_file_order(encoded.ranks, header),
        "bases": _in_file_order(encoded.bases, header),
        "blocks": len(encoded.blocks),
        "relative_error": encoded.relative_error,
        "psnr": encoded.psnr,
        "max_error": encoded.max_error,
    }


def describe_size(archive: Path, original_bytes: int) -> Report:
    size = archive.stat().st_size
    return {"bytes": size, "original_bytes": original_bytes, "ratio": original_bytes / size}


def _name_doubts(output: Path) -> list[str]:
    if (suffix := suffix_of(output)) not in input_suffixes() or suffix in (ARCHIVE_SUFFIX, *HDF5_SUFFIXES):
        return []
    return [
        f"{output.name} is an fctn archive, and other programs will misread it as a {suffix} file. "
        f"Give it a name that ends in {ARCHIVE_SUFFIX}."
    ]


def _check_classes(header: Header, settings: Settings) -> None:
    """Refuse a map of classes, unless the archive is lossless."""
    bound = settings.max_error
    if isinstance(bound, str):
        return  # the encoder refuses it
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
        "corrections": {
            "step": max((each.step for each in corrections), default=None),
            "blocks_predicted_from_neighbours": work.predicted_blocks,
        },
        "check": {"max_error": settings.max_error},
    }
    return [
        {"name": name, "seconds": round(seconds, 3), "settings": details.get(name, {})}
        for name, seconds in work.seconds.items()
    ]


def _in_file_order(items: tuple[Any, ...], header: Header) -> list[Any]:
    return [items[header.order.index(axis)] for axis in range(len(items))]
