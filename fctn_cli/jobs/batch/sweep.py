"""Turns a config into its jobs. The list depends on no result, so every shard and every rerun sees the same one."""

import glob
import hashlib
import json
import os
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from fctn_cli.compression.options import check_target
from fctn_cli.errors import InputError
from fctn_cli.files import Header, input_suffixes, suffix_of
from fctn_cli.files.masks import split_mask_name
from fctn_cli.files.suffixes import is_store, suffix_holding, suffix_like, suffix_named
from fctn_cli.jobs.batch.config import BATCH_WIDE, Config, beside, path_text
from fctn_cli.jobs.reports.summary import CSV_NAME, PLOT_NAME
from fctn_cli.jobs.single.archiving import ARCHIVE_SUFFIX
from fctn_cli.jobs.single.outputs import default_stem
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.options import COMMAND_OPTIONS, EXTRA_OUTPUTS, JOINS, bounds_in, widths_in

ALWAYS_NAMED = ("sr", "nr", "sigma", "delta", "one_bit", "rank", "tol", "psnr", "max_error")
COMPANIONS = ("mask", "reference", "align", "psf", "noise_level")
FREE_TEXT = ("mask", "reference", "dataset", "axes")  # a file name cannot tell all their values apart
# Nor these, which enter a tag only if swept, so that older tags stand.
PATTERNS = ("name_pattern", "region", "align", "psf", "noise_level")
LONGEST_STEM = 180  # bytes, which leaves room for the tag and the longest suffixes
JOB_NAME = re.compile(rf"(_({'|'.join(COMMAND_OPTIONS)})(_.*)?|~)_[0-9a-f]{{8}}(\.|$)")
SUFFIXES = input_suffixes()
FLOATS = Header.of_array(np.zeros((2, 2), np.float32))  # stands in for a result that lies between integers


@dataclass(frozen=True)
class Job:
    name: str
    settings: Settings  # its paths are absolute, so that it can run anywhere
    output: Path
    config: Path


def list_jobs(config: Config, overrides: dict[str, Any]) -> list[Job]:
    """All the jobs, with their settings checked. `overrides` come from the command line."""
    try:
        if suffix_of(config.output) in SUFFIXES and not config.output.is_dir():
            raise InputError(f"output is a folder for all the results, not {config.output.name}. Name a folder.")
        jobs: dict[str, Job] = {}
        points = list(config.points())
        for spelling, path in _find_inputs(config, points).items():
            for job in (_job(config, spelling, path, point, overrides) for point in points):
                first = jobs.setdefault(job.name, job)
                if (first.settings.input, first.settings.departures()) != (path, job.settings.departures()):
                    raise InputError(f"Two jobs would both be {job.name}. Sweep the same keys in each grid.")
    except InputError as error:
        raise InputError(f"{config.path.name}: {error}") from None
    return list(jobs.values())


def _job(config: Config, spelling: str, path: Path, point: dict[str, Any], overrides: dict[str, Any]) -> Job:
    values = {key: value for key, value in (config.fixed | point | overrides).items() if key not in BATCH_WIDE}
    wanted_format = values.pop("format", None)
    extras = {key: value for key in EXTRA_OUTPUTS if (value := values.pop(key, False))}
    values |= _companions(config, values)
    settings = Settings.parse(input=path, **values)
    if settings.command == "compress":  # a stand-in shape: whether the ranks fit an input shows when it is opened
        shape = (2,) * max(len(settings.rank or ()), 2)
        for bound in [None] if settings.max_error is None else bounds_in(settings.max_error).values():
            check_target(shape, settings.rank, settings.tol, settings.psnr, bound)

    # The tag does not wait for a clash, or a name would change when a glob found more files.
    stem = default_stem(settings, {*ALWAYS_NAMED, *point})
    tagged = [spelling, *(point.get(key) for key in FREE_TEXT), *(point[key] for key in PATTERNS if key in point)]
    if len(os.fsencode(stem)) > LONGEST_STEM:
        tagged.append(stem)
        stem = os.fsencode(stem)[:LONGEST_STEM].decode(errors="ignore") + "~"
    name = f"{stem}_{hashlib.sha256(json.dumps(tagged).encode()).hexdigest()[:8]}"

    output = config.output / (name + _suffix(settings, wanted_format))
    for key, value in extras.items():
        ending = EXTRA_OUTPUTS[key] if value is True else Path(path_text(key, value)).name
        values[key] = config.output / f"{name}.{ending}"
    return Job(name, Settings.parse(input=path, output=output, overwrite=True, **values), output, config.path)


def _companions(config: Config, values: dict[str, Any]) -> dict[str, Path]:
    """The further files that a job with these settings reads."""
    keys = [key for key in COMPANIONS if key in values and not (key == "align" and values[key] in JOINS)]
    keys = [key for key in keys if not (key in ("psf", "noise_level") and widths_in(values[key]))]
    return {key: _companion(config, key, values[key]) for key in keys}


def _companion(config: Config, key: str, value: Any) -> Path:
    path = beside(config.path, path_text(key, value))
    if not (os.path.exists(split_mask_name(path)[0]) or glob.glob(str(path))):
        raise InputError(f"The {key} {path} does not exist. Paths in a config are relative to the config.")
    return path


def _suffix(settings: Settings, wanted: Any) -> str:
    if settings.command == "compress":
        return ARCHIVE_SUFFIX
    if wanted is not None:
        if (suffix := suffix_named(str(wanted))) is None:
            raise InputError(f"format is {wanted}, but should be an extension such as h5, npy, tif or nc.")
        return suffix
    between_levels = settings.command == "quantize" and not settings.simulates
    return suffix_holding(FLOATS, suffix_like(settings.input)) if between_levels else suffix_like(settings.input)


def _find_inputs(config: Config, points: list[dict[str, Any]]) -> dict[str, Path]:
    """Each input once, under its path as the config reaches it. One that is missing will be a failed job."""
    companions = {
        Path(split_mask_name(path)[0])
        for values in (config.fixed, *points)
        for path in _companions(config, values).values()
    }
    found: dict[Path, str] = {}
    for pattern in config.inputs:
        names = [pattern]
        if re.search(r"[*?[]", pattern) and not os.path.exists(beside(config.path, pattern)):
            names = [name for name in _matches(config, pattern) if beside(config.path, name) not in companions]
            if not names:
                raise InputError(f"No input matches {pattern} in {config.path.parent}, the config's folder. Check it.")
        for name in names:
            found.setdefault(beside(config.path, name), os.path.normpath(name))
    if not any(map(os.path.exists, found)):
        raise InputError(f"{next(iter(found))} does not exist. Paths in a config are relative to the config.")
    return {name: path for path, name in found.items()}


def _matches(config: Config, pattern: str) -> list[str]:
    """What a glob finds, but for results and for files that are no data."""
    output = config.output.resolve()
    base = beside(config.path, os.path.dirname(re.split(r"[*?[]", pattern)[0])).resolve()

    def is_result(path: Path) -> bool:
        if output.is_relative_to(path) or (path.is_relative_to(output) and not base.is_relative_to(output)):
            return True
        if path.parent == base != output:  # a folder that the pattern spells out may hold another batch's results
            return False
        names = [path.name] if path.parent == base else [path.name, path.parent.name]  # frames lie in a folder
        return path.name in (CSV_NAME, PLOT_NAME) or any(map(JOB_NAME.search, names))

    @cache
    def in_store(folder: Path) -> bool:
        return base in folder.parents and (is_store(folder) or in_store(folder.parent))

    def is_data(path: Path) -> bool:
        if in_store(path.parent.resolve()):
            return False
        if not pattern.endswith("*"):
            return True
        if path.is_dir():  # frames, unless the glob goes into it
            return "**" not in pattern or is_store(path)
        return suffix_of(path) in ("", *SUFFIXES) and suffix_of(path) != ".hdr"

    names = sorted(glob.glob(pattern, root_dir=config.path.parent, recursive=True))
    paths = {name: beside(config.path, name) for name in names}
    # Only the folder is resolved, since an input may be a link to a file anywhere.
    return [name for name, path in paths.items() if is_data(path) and not is_result(path.parent.resolve() / path.name)]
