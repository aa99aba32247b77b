"""What an archive costs to look into, how it keeps rain, and how it fares beside a video codec."""

import io
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import fctn_cli
from benchmarks.compression import from_sz3, timed, to_sz3
from benchmarks.data import present, usual_clip
from benchmarks.harness import fctn, read, row, table, unit_range
from fctn_cli.arrays import Array

RAIN_BOUND = 0.1  # mm
RATE_FACTORS = (14, 20, 26)  # x265's crf


def run(data: Path) -> None:
    _regions(present(data, "mri_full", "hyperspectral"))
    _rain(data / "rain.nc")
    _video(usual_clip(data))


def _regions(paths: list[Path]) -> None:
    import xarray as xr

    columns = "entries", "open, ms", "a corner of 4×4, ms", "4×4 in the middle, ms", "all, ms"
    table("Reading an archive with a bound of 1% of the range in xarray, in CPU time:", "cube", *columns)
    for path in paths:
        values = unit_range(read(path))
        archive = fctn_cli.compress(values, max_error=0.01, axes=["row", "column", *["other"] * (values.ndim - 2)])
        rows, across = (slice(length // 2, length // 2 + 4) for length in values.shape[:2])
        with tempfile.TemporaryDirectory() as folder:

            def fresh(archive: bytes = archive, folder: str = folder) -> Path:
                """Under a new name, so that nothing is cached."""
                with tempfile.NamedTemporaryFile(dir=folder, suffix=".fctn.h5", delete=False) as file:
                    file.write(archive)
                return Path(file.name)

            xr.load_dataarray(fresh())  # loads the libraries
            times = [timed(partial(xr.open_dataarray, fresh()), 1)[0]]
            for region in np.s_[:4, :4], (rows, across), np.s_[:, :]:
                times.append(min(timed(xr.open_dataarray(fresh())[region].load, 1)[0] for _ in range(3)))
        row(f"`{path.stem}`", f"{values.size:,}", *(f"{1000 * each:.0f}" for each in times))


def _rain(path: Path) -> None:
    import xarray as xr

    if not path.exists():
        return
    before = next(iter(xr.load_dataset(path).data_vars.values())).values
    table(f"Hourly rain within {RAIN_BOUND} mm:", "", "bytes", "dry entries", "entries below 0")
    peer = min((to_sz3(layout, RAIN_BOUND) for layout in (before, np.moveaxis(before, 0, -1))), key=len)
    archive = fctn_cli.compress(before, max_error=RAIN_BOUND, axes="time,row,column")
    whole = fctn("compress", path, "--max-error", RAIN_BOUND)["bytes"]
    for name, size, after in (
        ("the original", before.nbytes, before),
        ("fctn", len(archive), fctn_cli.expand(archive)),
        ("fctn, with each pixel's latitude and longitude", whole, fctn_cli.expand(archive)),
        ("SZ3", len(peer), from_sz3(peer)),
    ):
        row(name, f"{size:,}", f"{np.mean(after == 0):.1%}", f"{np.mean(after < 0):.1%}")


def _video(path: Path) -> None:
    clip = read(path)
    table(f"`{path.stem}` at the PSNR that x265 reaches:", "crf", "PSNR, dB", "x265's bytes", "fctn's", "x265 ÷ fctn")
    for factor in RATE_FACTORS:
        stream, decoded = _through_x265(clip, factor)
        psnr = 20 * np.log10(np.ptp(clip) / np.sqrt(np.mean((decoded - clip.astype(float)) ** 2)))
        archive = fctn_cli.compress(clip, psnr=psnr, axes="row,column,colour,time")
        row(factor, f"{psnr:.1f}", f"{len(stream):,}", f"{len(archive):,}", f"{len(stream) / len(archive):.2f}")


def _through_x265(clip: Array, factor: int) -> tuple[bytes, Array]:
    """Return the bare stream, with colour at full resolution, and the clip that it decodes to."""
    import av

    options = {"crf": str(factor), "preset": "slow", "tune": "psnr", "x265-params": "log-level=none:info=0"}
    with av.open(buffer := io.BytesIO(), "w", format="hevc") as file:
        stream = file.add_stream("libx265", 25, options, height=clip.shape[0], width=clip.shape[1], pix_fmt="yuv444p")
        for frame in np.moveaxis(clip, -1, 0):
            file.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(frame), "rgb24")))
        file.mux(stream.encode())
    with av.open(io.BytesIO(buffer.getvalue()), "r", format="hevc") as file:
        return buffer.getvalue(), np.stack([frame.to_ndarray(format="rgb24") for frame in file.decode(video=0)], -1)
