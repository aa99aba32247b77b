"""A stack through compress and expand."""

import os
from pathlib import Path

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from fctn_cli.cli import run
from tests.products import DATES, netcdf, picture, pixels, raster


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fctn(command):
    assert run(command.split()) == 0


@pytest.mark.parametrize("bound", [0.3, 1.0, 2.9])
def test_the_bound_holds_in_files_that_each_have_their_own_packing(bound, capsys):
    noise, scales = np.random.default_rng(0).integers(0, 40, (4, 12, 16), "uint16"), (0.25, 0.75, 1.25, 1.5)
    for k, day in enumerate(DATES):
        raster(f"in/{day}.tif", picture(1) + noise[k], scales=[scales[k]], offsets=[k / 7])
    fctn(f"compress in --max-error {bound} -o a.h5 --no-preview")
    fctn("expand a.h5 -o out.frames")
    for scale, day in zip(scales, DATES, strict=True):
        assert scale * np.abs(pixels(f"out.frames/{day}.tif") - pixels(f"in/{day}.tif").astype(int)).max() <= bound
    assert "adds its own error" not in capsys.readouterr().err
    fctn("compress in --psnr 60 -o b.h5 --no-preview")
    fctn("expand b.h5 -o other.frames")
    assert "adds its own error" in capsys.readouterr().err


def test_a_region_keeps_the_names_tags_and_places_of_its_files():
    for k, day in enumerate(DATES):
        for b, band in enumerate(("B02", "B03", "B04")):
            raster(f"in/{day}_{band}.tif", picture(3 * k + b), tags={"ORBIT": k})
    fctn("compress in --max-error 0 -o a.h5 --no-preview")
    fctn("expand a.h5 --region 1:3,1:,2:9,4:10 -o out.frames")
    assert sorted(os.listdir("out.frames")) == [f"{day}_{band}.tif" for day in DATES[1:3] for band in ("B03", "B04")]
    with rasterio.open(f"out.frames/{DATES[2]}_B03.tif") as file:
        assert (file.tags()["ORBIT"], file.xy(0, 0)) == ("2", (500045, 3999975))
        assert_array_equal(file.read(1), picture(7)[2:9, 4:10])


def test_a_region_cuts_files_that_are_flipped_or_hold_several_dates(read):
    series = np.array([picture(k, dtype="float32") for k in range(6)])
    netcdf("in/a.nc", series[:3], [0, 1, 2])
    netcdf("in/b.nc", series[3:, ::-1], [3, 4, 5], lat=np.arange(12)[::-1] / 2)
    fctn("compress in --max-error 0 -o a.h5 --no-preview")
    fctn("expand a.h5 --region 1:5,:5 -o out.frames")
    assert_array_equal(read("out.frames/a.nc"), series[1:3, :5].transpose(1, 2, 0))
    assert_array_equal(read("out.frames/b.nc"), series[3:5, 4::-1].transpose(1, 2, 0))


def test_the_first_releases_archive_of_a_folder_expands():
    """It holds f1.png, f2.png and f10.png, at a tolerance so fine that the values are exact."""
    archive = Path(__file__).with_name("released_folder.h5")
    for flags, rows in (("-o out.frames", slice(None)), ("-o out.npy --region :,2:5", slice(2, 5))):
        assert run(["expand", str(archive), *flags.split()]) == 0
        names = ("f1.png", "f2.png", "f10.png")
        values = np.load("out.npy") if "npy" in flags else [Image.open(f"out.frames/{name}") for name in names]
        assert_allclose(np.array(values), [picture(k)[rows] for k in range(3)])
