"""Where a job's files go, and the fingerprint that says what they were made from."""

import hashlib
import json
import re
from collections.abc import Container, Iterable
from pathlib import Path
from typing import Any

from fctn_cli.files.masks import split_mask_name
from fctn_cli.files.suffixes import stem_of
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.options import EXTRA_OUTPUTS, PATHS


def default_stem(settings: Settings, named: Container[str] = Settings.model_fields) -> str:
    """The input's name, the command and those of the `named` settings that shape the result."""
    path = settings.input.absolute()
    if not path.exists() and re.search(r"[*?[]", str(path)):  # a glob of frames
        path = path.parent
    parts: list[str] = [settings.command]
    for name, value in settings.departures().items():
        if name in named and name not in ("reference", *EXTRA_OUTPUTS):
            words = value if isinstance(value, list) else [Path(value).name if name in PATHS else value]
            text = "x".join(str(word).removesuffix(".0") for word in words)
            label = name.replace("_", "-")
            parts.append(label if value is True else f"{label}-{text}" if isinstance(value, str) else label + text)
    return "_".join([stem_of(path), *(re.sub(r"[^\w.+-]+", "-", part) for part in parts)])


def report_path(settings: Settings, output: Path) -> Path:
    return settings.report or output.with_name(output.name + ".json")


def preview_path(output: Path) -> Path:
    return output.with_name(output.name + ".png")


def extra_outputs(settings: Settings) -> dict[str, Path]:
    """The further cubes that the job saves, by their flags' names."""
    return {name: path for name in EXTRA_OUTPUTS if (path := getattr(settings, name))}


def side_files(settings: Settings, output: Path) -> list[Path]:
    return [report_path(settings, output), *([preview_path(output)] if settings.preview else [])]


def fingerprint(settings: Settings, files: Iterable[Path]) -> str:
    """Changes when an input file, or a setting that shapes the result, does."""
    stamps = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    shaping: dict[str, Any] = {
        name: _without_folder(value) if name in PATHS else value for name, value in settings.departures().items()
    }
    return hashlib.sha256(json.dumps([settings.command, shaping, stamps], sort_keys=True).encode()).hexdigest()


def _without_folder(path: str) -> str:
    """The name of FILE or FILE:DATASET, whose dataset may have slashes of its own."""
    file, dataset = split_mask_name(path)
    return Path(file).name + (f":{dataset}" if dataset else "")
