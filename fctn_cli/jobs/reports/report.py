"""The JSON report of a job. It is written last, so its presence says that the job is done."""

import json
import math
import platform
import time
from importlib import metadata
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from fctn_cli.files import Header, atomic_path
from fctn_cli.jobs.single.outputs import report_path
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.resources import peak_memory

Report: TypeAlias = dict[str, Any]


def describe(header: Header) -> Report:
    return {
        "dataset": header.dataset,
        "shape": list(header.shape),
        "axes": list(header.axes),
        "dtype": header.dtype.name,
        "units": header.units,
    }


def strict(value: Any) -> Any:
    """`value` in plain types, with None for each number that JSON cannot hold."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return strict(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def make_report(settings: Settings, header: Header, started: float, results: Report) -> Report:
    """The report of a job, but for its files. `started` is the job's start on `time.perf_counter`."""
    report: Report = strict(
        {
            "command": settings.command,
            **describe(header),
            "seconds": round(time.perf_counter() - started, 3),
            "peak_memory_bytes": peak_memory(),
            "seed": settings.seed,
            "settings": settings.record(),
            "versions": {
                "fctn": metadata.version("fctn-cli"),
                "numpy": np.__version__,
                "python": platform.python_version(),
            },
            "warnings": [],
            "stages": [],
            **results,
        }
    )
    return report


def write_report(
    settings: Settings, output: Path, header: Header, stamp: str, started: float, results: Report
) -> Report:
    files = {"command": settings.command, "input": str(settings.input), "output": str(output), "fingerprint": stamp}
    report = files | make_report(settings, header, started, results)
    with atomic_path(report_path(settings, output)) as temporary:
        temporary.write_text(json.dumps(report, indent=1) + "\n")
    return report
