"""Synthetic cubes for the compression tests."""

import numpy as np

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
    return sum(len(stream) for block in encoded.blocks for stream in block.streams)
