"""The job of `complete`, `robust` and `quantize`: file → cube → (degrade) → recover → files."""

import logging
import math
import time
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np

from fctn_cli.arrays import Array, Grid, Mapped, Region
from fctn_cli.degrade import Degraded
from fctn_cli.errors import InputError
from fctn_cli.files import Header, check_output, default_suffix, output_header, write_cube
from fctn_cli.jobs.reports.preview import draw_preview
from fctn_cli.jobs.reports.report import Report, write_report
from fctn_cli.jobs.single.checkpoint import Checkpoint
from fctn_cli.jobs.single.claim import claim
from fctn_cli.jobs.single.engine import Progress, restore_grid
from fctn_cli.jobs.single.inputs import announce, open_input, open_reference
from fctn_cli.jobs.single.outputs import default_stem, fingerprint, preview_path, suffix_holding
from fctn_cli.jobs.single.plan import make_plan, patch_entries, resumed
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.jobs.single.survey import Survey, find_step, survey
from fctn_cli.metrics import measure
from fctn_cli.parallel import threads

FEW_LEVELS = 64  # an integer type with fewer values across the data's range would round the gain away

log = logging.getLogger("fctn")


def run_restoration(settings: Settings, progress: Progress) -> Report:
    started = time.perf_counter()
    with ExitStack() as stack:
        cube = stack.enter_context(open_input(settings))
        reference = stack.enter_context(open_reference(settings, cube)) if settings.reference else None
        sources = [cube, reference] if reference else [cube]
        solving = settings.for_axes(cube.header.order)
        plan = make_plan(cube.values.shape, solving, sum(source.resident_bytes for source in sources))
        whole = plan.in_memory
        given = cube.values[()] if whole else cube.values
        patch = patch_entries(plan.room)
        found = survey(given, patch)
        if not found.samples:
            raise InputError(f"{settings.input} has no observed entry. Check --mask, --mask-marks and --missing.")
        observed, facts, step = _measurement(given, found, settings, whole)

        header = _result_header(cube.header, found, settings)
        output = settings.output or Path(default_stem(settings) + suffix_holding(header, default_suffix(cube)))
        leaves_gaps = settings.leave_unobserved and not found.seen.all()
        extras = _extra_headers(settings, cube.header)
        targets = check_output(output, header, source=cube, has_missing=leaves_gaps)
        for path, extra in extras.items():
            targets += check_output(path, extra, has_missing=path == settings.save_measurement)
        inputs = [file for source in sources for file in source.files]
        stamp = fingerprint(settings, inputs)
        claimed = stack.enter_context(claim(settings, output, inputs, stamp, targets))

        missing_share = 1 - facts.samples / math.prod(observed.shape)
        announce(settings, cube, missing_share)
        if header != cube.header:
            log.info("The result lies between the input's %s levels, so it is stored as floats.", cube.header.dtype)
        checkpoint = Checkpoint(output, stamp, facts.checksum)
        if saved := checkpoint.saved_blocks():
            plan = resumed(plan, solving, *saved)
        checkpoint.hold(plan.tiling.tile_shape, len(plan.tiling.regions), plan.memory)
        outcome = restore_grid(observed, facts, solving, step, plan, checkpoint, progress)
        if outcome.details["empty_blocks"]:
            log.info("Blocks without any sample were filled with each picture's mean.")

        progress("writing", 1)
        stored = output_header(output, header, has_missing=leaves_gaps)
        result: Grid = Mapped(outcome.values, partial(_as_written, stored, found.seen if leaves_gaps else None))
        result = result[()] if whole else result
        truth = given if settings.simulates else reference.values if reference else None
        results: Report = {"missing_share": missing_share, "mpsnr": None, "mssim": None, "mrse": None}
        if truth is not None:
            known = survey(truth, patch) if reference else found
            with threads(plan.threads):
                results |= asdict(measure(truth, result, known.low, known.high, patch))
        results |= {"step": step} if settings.command == "quantize" else {}
        results |= {"threads": plan.threads, **outcome.details}

        stack.enter_context(claimed.writing(checkpoint))
        write_cube(output, result, header, source=cube)
        _write_extras(settings, extras, observed, outcome.outliers)
        if settings.preview:
            draw_preview(preview_path(output), observed, result, truth, header.canonical_axes, results)
        return write_report(settings, output, header, stamp, started, results)


def _measurement(given: Grid, found: Survey, settings: Settings, whole: bool) -> tuple[Grid, Survey, float]:
    """What is to be restored, its survey, and the step between its levels."""
    if not settings.simulates:
        return given, found, find_step(given) if settings.command == "quantize" else 0.0
    observed: Grid = Degraded(given, found.low, found.high, settings.degradation)
    observed = observed[()] if whole else observed
    facts = survey(observed)
    if not facts.samples:
        raise InputError(f"--sr {settings.sr} leaves no entry of {settings.input}. Raise it.")
    return observed, facts, (1.0 if settings.one_bit else settings.delta or 0.0) * (found.high - found.low)


def _as_written(stored: Header, seen: Array | None, values: Array, region: Region) -> Array:
    """The values as the output will hold them, and missing at the pixels that were not `seen`."""
    if seen is not None:
        values = np.where(np.expand_dims(seen[region[:2]], tuple(range(2, values.ndim))), values, np.nan)
    return stored.as_stored(values).astype(values.dtype, copy=False)


def needs_floats(header: Header, found: Survey) -> bool:
    """Whether a result that lies between a measurement's levels would be lost in the measurement's own type."""
    return header.dtype.kind != "f" and (found.high - found.low) / abs(header.scale) < FEW_LEVELS


def _result_header(header: Header, found: Survey, settings: Settings) -> Header:
    if settings.command == "quantize" and not settings.simulates and needs_floats(header, found):
        return header.as_float(header.value_dtype)
    return header


def _extra_headers(settings: Settings, header: Header) -> dict[Path, Header]:
    if settings.save_measurement and settings.save_measurement == settings.save_outliers:
        raise InputError("--save-measurement and --save-outliers name one file. Give each its own name.")
    extras = {}
    if settings.save_measurement:
        extras[settings.save_measurement] = header.as_float(header.value_dtype)
    if settings.save_outliers:
        extras[settings.save_outliers] = replace(header.as_float(), dtype=np.dtype(np.uint8), units=None)
    return extras


def _write_extras(settings: Settings, headers: dict[Path, Header], observed: Grid, outliers: Grid | None) -> None:
    if path := settings.save_measurement:
        write_cube(path, observed, headers[path])
    if (path := settings.save_outliers) and outliers is not None:
        write_cube(path, outliers, headers[path])
