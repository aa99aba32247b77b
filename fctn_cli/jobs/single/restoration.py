"""The job of `complete`, `robust` and `quantize`: file → cube → (degrade) → recover → files."""

import math
import time
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fctn_cli.arrays import Array, Grid, Mapped, Region
from fctn_cli.degrade import Degraded
from fctn_cli.errors import InputError
from fctn_cli.files import (
    Header,
    check_output,
    conversion_notes,
    default_suffix,
    output_header,
    write_cube,
)
from fctn_cli.files.joint import each_part, parts_of
from fctn_cli.files.suffixes import suffix_holding
from fctn_cli.jobs.reports.courses import courses_of
from fctn_cli.jobs.reports.notices import Progress, doubts_about_gaps, idle_flags, note, warn
from fctn_cli.jobs.reports.preview import draw_preview
from fctn_cli.jobs.reports.report import Report, write_report
from fctn_cli.jobs.single.angles import nearest_turn
from fctn_cli.jobs.single.checkpoint import Checkpoint
from fctn_cli.jobs.single.claim import claim
from fctn_cli.jobs.single.engine import Outcome, restore_grid
from fctn_cli.jobs.single.inputs import announce
from fctn_cli.jobs.single.instrument import find_instrument, psf_files
from fctn_cli.jobs.single.noise_level import open_noise_level, with_noise_level
from fctn_cli.jobs.single.outputs import default_stem, extra_outputs, fingerprint, preview_path
from fctn_cli.jobs.single.plan import Plan, make_plan, resumed
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.jobs.single.survey import Survey, find_step, survey
from fctn_cli.jobs.single.timeline import Timeline
from fctn_cli.jobs.single.units import Units
from fctn_cli.jobs.single.variables import open_truth, open_variables
from fctn_cli.metrics import measure
from fctn_cli.parallel import threads
from fctn_cli.resources import patch_entries

FEW_LEVELS = 64  # an integer type with fewer values across the data's range would round the gain away


def run_restoration(settings: Settings, progress: Progress) -> Report:
    started = time.perf_counter()
    with ExitStack() as stack:
        # Read. Several variables are one cube, in standard units, and --every adds its dates to the input's.
        cube = stack.enter_context(open_variables(settings))
        reference = stack.enter_context(open_truth(settings, cube)) if settings.reference else None
        sources = [cube, reference] if reference else [cube]
        timeline = Timeline.of(cube.header, settings.every, settings.input.name)
        solving = settings.for_axes(cube.header.order)
        resident = sum(source.resident_bytes for source in sources)
        plan = make_plan(timeline.spread(cube.values), solving, resident)
        whole = plan.in_memory
        stack.enter_context(threads(plan.threads))
        original = cube.values[()] if whole else cube.values
        units = Units(original, cube.header, settings)
        given = units.standard(original)[()] if whole else units.standard(original)
        patch = patch_entries(plan.room)
        found = survey(given, patch)
        if not found.samples:
            raise InputError(f"{settings.input} has no observed entry. Check --mask, --mask-marks and --missing.")
        observed, facts, step = _measurement(given, found, settings, whole)
        instrument = find_instrument(settings, cube.header, given, found, cube.files[0])
        level, level_files = open_noise_level(settings, cube, stack)
        instrument = with_noise_level(instrument, level, timeline.spread)
        plan = make_plan(timeline.spread(given), solving, resident, instrument)

        # Check and claim the outputs.
        like_input = result_header(cube.header, found, settings)
        output = settings.output or Path(default_stem(settings) + suffix_holding(like_input, default_suffix(cube)))
        header, source = timeline.header(like_input, output), None if settings.every else cube
        shown = shown_pixels(found, settings)
        leaves_gaps, missing_share = shown is not None, 1 - facts.samples / math.prod(observed.shape)
        extras = _extra_layouts(settings, cube.header, timeline, leaves_gaps, missing_share > 0)
        parts = check_output(output, header, source=source, has_missing=leaves_gaps)
        for path, extra, has_missing in extras.values():
            parts += check_output(path, extra, has_missing=has_missing)
        inputs = [file for each in sources for file in each.files] + psf_files(settings) + level_files
        stamp = fingerprint(settings, inputs)
        claimed = stack.enter_context(claim(settings, output, inputs, stamp, parts))

        announce(settings, cube, missing_share)
        if like_input != cube.header:
            dtype = parts_of(cube.header)[0].dtype
            note(f"The result lies between the input's {dtype} levels, so it is stored as floats.")
        note(*timeline.notes(cube.header), *units.notes())
        warnings = cube.warnings + warn(
            *(reference.warnings if reference else ()),
            *units.doubts(given, found),
            *doubts_about_gaps(settings, like_input, found),
            *conversion_notes(output, parts_of(header)[0], has_missing=leaves_gaps),
        )

        # Restore.
        checkpoint = Checkpoint(output, stamp, facts.checksum)
        if saved := checkpoint.saved_blocks():
            plan = resumed(plan, solving, *saved)
        checkpoint.hold(plan.tiling.tile_shape, len(plan.tiling.regions), plan.memory)
        samples, surveyed = timeline.spread(observed), timeline.surveyed(facts)
        outcome = restore_grid(samples, surveyed, solving, step, plan, checkpoint, progress, timeline.axes)
        results, notes = told(outcome, settings, plan, step, leaves_gaps)
        note(*notes)
        results |= {"missing_share": missing_share, "warnings": warnings + warn(*results["warnings"])}
        results |= timeline.report() | units.report()

        # Score. `course` has all the dates, and `result` the input's.
        progress("writing", 1)
        stored = output_header(output, header, has_missing=leaves_gaps)
        course: Grid = Mapped(only_at(shown, outcome.values), partial(_as_written, stored))
        course = course[()] if whole else course
        result = timeline.sampled(course)
        truth = given if settings.simulates else units.standard(reference.values) if reference else None
        results = {"mpsnr": None, "mssim": None, "mrse": None} | results
        if truth is not None:
            known = survey(truth, patch) if reference else found
            near = nearest_turn(instrument.circle, result, truth)
            results |= asdict(measure(truth, near, known.low, known.high, patch))

        # Write, in the variables' own units.
        course, observed = units.own(course, timeline.spread(original)), units.own(observed, original)
        result, truth = timeline.sampled(course), None if truth is None else units.own(truth, original)
        error = None if outcome.error is None else units.sizes(only_at(shown, outcome.error))
        near = nearest_turn(instrument.circle, result, observed)
        grids: dict[str, Any] = {
            "save_measurement": observed,
            "save_outliers": None if outcome.outliers is None else timeline.sampled(outcome.outliers),
            "save_error": None if error is None else timeline.regular(error),
            "save_difference": Mapped(observed, lambda values, region: values - near[region]),
        }
        with claimed.writing(checkpoint):
            write_cube(output, timeline.regular(course), header, source=source)
            for name, (path, extra, _) in extras.items():
                write_cube(path, grids[name], extra)
            if settings.preview:
                in_time = timeline.spread(observed), course, error, outcome.outliers
                courses = courses_of(cube.header, timeline.axes, found.seen, *in_time)
                error, roles = None if error is None else timeline.sampled(error), cube.header.canonical_axes
                draw_preview(preview_path(output), observed, result, truth, roles, results, error, courses)
            return write_report(settings, output, header, stamp, started, results)


def told(outcome: Outcome, settings: Settings, plan: Plan, step: float, leaves_gaps: bool) -> tuple[Report, list[str]]:
    """What the user learns of a restoration: its part of the report, and notices that are not warnings."""
    results: Report = {"threads": plan.threads, **outcome.details}
    results |= {"step": step} if settings.command == "quantize" else {}
    options_read = [*results.pop("options_read"), *["leave_unobserved"] * leaves_gaps]
    notes = results.pop("notes") + idle_flags(settings, options_read)
    if plan.method.effort != settings.method.effort:
        notes.append("Matched patches and optical flow were not tried, as they need more memory. Raise --max-memory.")
    if results["empty_blocks"] and not leaves_gaps:
        results["warnings"] = [
            *results["warnings"],
            "Blocks without any sample were filled with a coarse guess, from the rest of the cube.",
        ]
    return results, notes


def shown_pixels(found: Survey, settings: Settings) -> Array | None:
    """The pixels at which the result has values, or None for all."""
    return found.seen if settings.leave_unobserved and not found.seen.all() else None


def only_at(pixels: Array | None, grid: Grid) -> Grid:
    """`grid`, missing outside those `pixels`."""
    if pixels is None:
        return grid
    others = tuple(range(2, len(grid.shape)))
    return Mapped(grid, lambda values, region: np.where(np.expand_dims(pixels[region[:2]], others), values, np.nan))


def result_header(header: Header, found: Survey, settings: Settings) -> Header:
    """The input's header, unless a result between a measurement's levels would be lost in its integer type."""
    if settings.command != "quantize" or settings.simulates:
        return header
    # The survey of a joint cube counts in steps between levels.
    steps = (found.high - found.low) / abs(header.scale)
    return each_part(header, lambda part: _as_floats(part) if part.dtype.kind != "f" and steps < FEW_LEVELS else part)


def _as_floats(header: Header) -> Header:
    return header.as_float(header.value_dtype)


def _measurement(given: Grid, found: Survey, settings: Settings, whole: bool) -> tuple[Grid, Survey, float]:
    """What is to be restored, its survey, and the step between its levels."""
    if not settings.simulates:
        return given, found, find_step(given) if settings.command == "quantize" else 0.0
    observed: Grid = Degraded(given, found.low, found.high, settings.degradation)
    observed = observed[()] if whole else observed
    facts = survey(observed)
    if not facts.samples:
        raise InputError(f"--sr {settings.sr} leaves no entry of {settings.input}. Raise it.")
    if settings.leave_unobserved:  # a pixel that only the simulation hid is to be restored
        facts = replace(facts, seen=found.seen)
    return observed, facts, (1.0 if settings.one_bit else settings.delta or 0.0) * (found.high - found.low)


def _as_written(stored: Header, values: Array, region: Region) -> Array:
    return stored.as_stored(values).astype(values.dtype, copy=False)


def _extra_layouts(
    settings: Settings, header: Header, timeline: Timeline, leaves_gaps: bool, has_gaps: bool
) -> dict[str, tuple[Path, Header, bool]]:
    """For each further output, its path, its header, and whether entries are missing from it.

    The errors are those of the result, and have its dates. The others describe the samples.
    """
    errors = each_part(header, Header.as_errors)
    layouts = {
        "save_measurement": (each_part(header, _as_floats), True),
        "save_outliers": (each_part(header, Header.as_flags), False),
        "save_error": (timeline.header(errors, settings.save_error), leaves_gaps),
        "save_difference": (errors, has_gaps),
    }
    return {name: (path, *layouts[name]) for name, path in extra_outputs(settings).items()}
