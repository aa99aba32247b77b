"""Synthetic cubes for the compression tests."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from fctn_cli.compression.archive import Contents, read_archive, write_archive
from fctn_cli.compression.encoded import Held
from fctn_cli.tensor.tucker import Tucker


def scene(rows, columns, bands):
    """Discs with sharp edges on a smooth ground, in two materials with jagged spectra. Values lie in 0 to 1."""
    y, x, band = np.ogrid[:rows, :columns, :bands]
    discs = sum((y - 37 * k % rows) ** 2 + (x - 53 * k % columns) ** 2 < 8 + 9 * k for k in range(1, 5)) > 0
    ground = 0.5 + 0.4 * np.sin(y / 7 + x * y / 300)
    return (0.5 * discs * (band * 7 % 11) / 10 + 0.5 * ground * (1 + band**2 % 5) / 5).astype(np.float32)


def sample_cube():
    """What version1.h5 was made from: 8-bit levels with a gap."""
    cube = np.rint(255 * scene(45, 38, 6))
    cube[5:12, 20:31, 1:4] = np.nan
    return cube


def spiky_cube():
    """What version2.h5 was made from, with a bound of 0.012: scaled counts with a gap, spikes and repeats."""
    cube = (sample_cube() / 200).astype(np.float32)
    y, x, band = np.ogrid[:22, :38, :6]
    cube[:22] = np.rint(np.sin(y) * np.cos(x) * (band + 9) * 9 + (y * x + band) ** 2 % 7) / 200
    cube[5:12, 20:31, 1:4] = np.nan
    cube[22:] = cube[22::4, ::4].repeat(4, 0).repeat(4, 1)[:23, :38]
    cube[30, 4, 0], cube[2, 35, 5] = 1e20, -9999
    return cube


def rain(rows, columns, hours):
    """Showers in hundredths of a millimetre, with half of the entries dry."""
    field = gaussian_filter(np.random.default_rng(0).standard_normal((rows, columns, hours)), (1.5, 1.5, 0.5))
    return np.round(np.expm1(np.maximum(field, 0) / field.std()), 2).astype(np.float32)


def saved(path, encoded, header=None):
    write_archive(path, Contents([encoded], {"cubes": [header or {}]}))
    return path


def loaded(path):
    """An archive's cube, with its streams in memory, and its header."""
    contents = read_archive(path)
    (cube,), (header,) = contents.cubes, contents.header["cubes"]
    blocks = tuple(replace(block, streams=Held(block.streams.read())) for block in cube.blocks)
    return replace(cube, blocks=blocks), header


def low_rank(shape, ranks, rng):
    factors = (np.linalg.qr(rng.standard_normal(size))[0] for size in zip(shape, ranks, strict=True))
    return Tucker(rng.standard_normal(ranks), tuple(factors)).expand()


def relative_error(truth, result):
    truth = truth.astype(np.float64)
    peak = np.nanmax(np.abs(truth))
    return np.sqrt(np.nansum(((truth - result) / peak) ** 2) / np.nansum((truth / peak) ** 2))


def psnr_of(truth, result):
    truth = truth.astype(np.float64)
    with np.errstate(divide="ignore"):
        return -10 * np.log10(np.nanmean(((truth - result) / (np.nanmax(truth) - np.nanmin(truth))) ** 2))


def coded_bytes(encoded):
    return sum(sum(block.streams.lengths) for block in encoded.blocks)


def weather():
    """Measurements, one of them packed and with a gap, beside classes, text, bounds and a calendar of 360 days."""
    cube, (y, x) = ("time", "y", "x"), np.mgrid[:36, :40]
    noise = np.random.default_rng(0).normal(0, 0.02, (5, 36, 40))
    field = (scene(36, 40, 5).transpose(2, 0, 1) + noise).astype(np.float32)
    days = {"units": "days since 2001-02-28", "calendar": "360_day", "bounds": "time_bounds"}
    data = xr.Dataset(
        {
            "u": (cube, 9 * field - 3, {"units": "m s-1"}),
            "t": (cube, np.where(y * x < 1200, 270 + 30 * field.astype(float), np.nan), {"units": "K"}),
            "rain": (cube, rain(36, 40, 5).transpose(2, 0, 1)),
            "land": (cube[1:], np.int8(x > y), {"flag_values": np.int8([0, 1]), "flag_meanings": "sea land"}),
            "soil": (cube[1:], np.int16(y // 5 * 10)),
            "time_bounds": (("time", "end"), np.arange(5.0)[:, None] + [0, 1]),
            "station": ("place", ["Zürich", "", "Oslo"]),
        },
        {
            "time": ("time", np.arange(5.0), days),
            "x": ("x", 1e3 * np.arange(40), {"units": "m"}),
            "lat": (cube[1:], np.float32(50 + y / 7 + x**2 / 900), {"units": "degrees_north"}),
        },
        {"title": "Weather", "run": np.int32(7)},
    )
    data.t.encoding = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32768}
    return data
