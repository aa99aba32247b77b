"""What a file holds, as the other commands would read it."""

from contextlib import ExitStack

from fctn_cli.compression.archive import is_archive
from fctn_cli.compression.decoder import CACHE_BYTES
from fctn_cli.errors import InputError
from fctn_cli.files import list_datasets, summarize, undeclared_nodata
from fctn_cli.files.access.reading import Dataset, Request
from fctn_cli.files.archive.opened import Archive, PackedCube
from fctn_cli.files.archive.reader import chosen, datasets_of
from fctn_cli.files.archive.whole import tree_of
from fctn_cli.files.variables import several_variables
from fctn_cli.jobs.reports.report import Report, describe, strict
from fctn_cli.jobs.single.archiving import describe_cube, describe_size
from fctn_cli.jobs.single.inputs import open_input
from fctn_cli.jobs.single.plan import memory_needed
from fctn_cli.jobs.single.settings import Settings


def inspect(settings: Settings) -> Report:
    if names := several_variables(settings.input, settings.dataset):
        raise InputError(f"info shows one variable at a time. Give --dataset one of {', '.join(names)}.")
    extra: Report
    archive = Archive.open(settings.input) if is_archive(settings.input) else None
    if archive and not isinstance(cube := _shown(archive, settings), str):
        header, summary, resident = cube.header, summarize(cube.values(CACHE_BYTES)), 0
        held = datasets_of(archive) if archive.is_whole_file else []
        extra = {
            "format": "fctn archive",
            "datasets": _listed(held),
            "notes": [],
            "warnings": cube.encoded.notes,
            "promise": cube.encoded.promise.given,
            **describe_cube(cube),
            **describe_size(settings.input, tree_of(archive, 0).nbytes if held else header.nbytes),
        }
    else:
        with open_input(settings) as opened:
            header, summary, resident = opened.header, summarize(opened.values), opened.resident_bytes
            datasets = _listed(list_datasets(settings.input) if header.dataset else [])
            doubts = [*opened.warnings, *undeclared_nodata(opened.values, summary.min, summary.max)]
            extra = {"format": header.format, "datasets": datasets, "notes": opened.notes, "warnings": doubts}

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


def _shown(archive: Archive, settings: Settings) -> PackedCube | str:
    """The variable that --dataset names, or else the first that is compressed."""
    if settings.dataset is None and archive.cubes:
        return archive.cubes[0]
    return chosen(archive, Request(settings.input, ExitStack(), settings.dataset))


def _listed(arrays: list[Dataset]) -> list[Report]:
    return [
        {"name": name, "shape": list(shape), "dtype": str(dtype)} for name, shape, dtype in arrays if len(shape) > 1
    ]
