"""What a file holds, as the other commands would read it."""

from fctn_cli.compression.archive import is_archive
from fctn_cli.files import list_datasets, summarize
from fctn_cli.jobs.reports.report import Report, describe, strict
from fctn_cli.jobs.single.archiving import open_archive
from fctn_cli.jobs.single.inputs import open_input
from fctn_cli.jobs.single.plan import BASE_BYTES
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.recovery.blocks import plan_blocks, working_bytes


def inspect(settings: Settings) -> Report:
    extra: Report
    if is_archive(settings.input):
        values, header, _ = open_archive(settings.input, 1 << 28)
        summary, extra = summarize(values), {"format": "fctn archive", "datasets": [], "notes": []}
        resident = 0
    else:
        with open_input(settings) as cube:
            header, summary, resident = cube.header, summarize(cube.values), cube.resident_bytes
            arrays = list_datasets(settings.input) if header.dataset else []
            datasets = [
                {"name": name, "shape": list(shape), "dtype": str(dtype)}
                for name, shape, dtype in arrays
                if len(shape) > 1
            ]
            extra = {"format": header.format, "datasets": datasets, "notes": cube.notes}

    def memory(budget: float) -> int:
        tiling = plan_blocks(header.canonical_shape, settings.damage(), settings.method, budget)
        return BASE_BYTES + resident + working_bytes(tiling.tile_shape, settings.damage(), settings.method)

    report: Report = strict(
        {
            **describe(header),
            "axes_source": header.axes_source,
            "min": summary.min,
            "max": summary.max,
            "mean": summary.mean,
            "missing": summary.missing,
            "missing_share": summary.missing * header.dtype.itemsize / header.nbytes,
            "memory_bytes": int(memory(float("inf")) / 0.89),
            "least_memory_bytes": int(memory(0) / 0.89),
            **extra,
        }
    )
    return report
