"""What a file holds, as the other commands would read it."""

from fctn_cli.compression.archive import is_archive
from fctn_cli.compression.decoder import CACHE_BYTES
from fctn_cli.errors import InputError
from fctn_cli.files import list_datasets, summarize, undeclared_nodata
from fctn_cli.files.variables import several_variables
from fctn_cli.jobs.reports.report import Report, describe, strict
from fctn_cli.jobs.single.archiving import describe_archive
from fctn_cli.jobs.single.expansion import Archive
from fctn_cli.jobs.single.inputs import open_input
from fctn_cli.jobs.single.plan import memory_needed
from fctn_cli.jobs.single.settings import Settings


def inspect(settings: Settings) -> Report:
    extra: Report
    if is_archive(settings.input):
        archive = Archive.open(settings.input)
        header, summary, resident = archive.header, summarize(archive.values(CACHE_BYTES)), 0
        extra = {
            "format": "fctn archive",
            "datasets": [],
            "notes": [],
            "warnings": archive.encoded.notes,
            "promise": archive.encoded.promise.given,
            **describe_archive(archive, settings.input.stat().st_size),
        }
    elif names := several_variables(settings.input, settings.dataset):
        raise InputError(f"info shows one variable at a time. Give --dataset one of {', '.join(names)}.")
    else:
        with open_input(settings) as cube:
            header, summary, resident = cube.header, summarize(cube.values), cube.resident_bytes
            arrays = list_datasets(settings.input) if header.dataset else []
            datasets = [
                {"name": name, "shape": list(shape), "dtype": str(dtype)}
                for name, shape, dtype in arrays
                if len(shape) > 1
            ]
            doubts = [*cube.warnings, *undeclared_nodata(cube.values, summary.min, summary.max)]
            extra = {"format": header.format, "datasets": datasets, "notes": cube.notes, "warnings": doubts}

    report: Report = strict(
        {
            **describe(header),
            "axes_source": header.axes_source,
            "min": summary.min,
            "max": summary.max,
            "mean": summary.mean,
            "missing": summary.missing,
            "missing_share": summary.missing * header.dtype.itemsize / header.nbytes,
            "memory_bytes": memory_needed(header.canonical_shape, settings, resident, float("inf")),
            "least_memory_bytes": memory_needed(header.canonical_shape, settings, resident, 0),
            **extra,
        }
    )
    return report
