"""The commands of docs/scenes.md run, and fill the clouds."""

import re
import shlex
from datetime import timedelta
from pathlib import Path

import netCDF4
import numpy as np
from PIL import Image

from fctn_cli.cli import run
from fctn_cli.files import open_cube
from tests.products import DATES, picture, pixels, raster
from tests.scenes import scene

GUIDE = Path(__file__).parents[3] / "docs" / "scenes.md"


def test_the_guide(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth = (1000 + 2000 * scene((24, 24, 4, 4))).astype("uint16")
    Path("take1").mkdir()
    for k, day in enumerate(DATES):
        coarse = np.zeros((12, 12), bool)
        coarse[2 * k : 2 * k + 3, 3 * k : 3 * k + 3] = True
        cloud = coarse.repeat(2, 0).repeat(2, 1)
        stamp = f"{day:%Y%m%d}T100031"
        sentinel = f"sentinel/S2A_MSIL2A_{stamp}_N0400_R122_T33UUP_{stamp}.SAFE/GRANULE/L2A/IMG_DATA"
        landsat = f"landsat/LC08_L2SP_191026_{day:%Y%m%d}_20220601_02_T1"
        for index, band in enumerate((2, 3, 4, 8)):
            cloudy = np.where(cloud, 9000, truth[..., index, k])
            raster(f"{sentinel}/R10m/T33UUP_{stamp}_B0{band}_10m.jp2", cloudy)
            raster(f"{landsat}_SR_B{index + 2}.TIF", cloudy, 30, nodata=0)
        raster(f"{sentinel}/R20m/T33UUP_{stamp}_B05_20m.jp2", picture(0, (12, 12)), 20)
        raster(f"{sentinel}/R20m/T33UUP_{stamp}_SCL_20m.jp2", np.where(coarse, 9, 4).astype("uint8"), 20)
        raster(f"{landsat}_QA_PIXEL.TIF", np.where(cloud, 22280, 21824).astype("uint16"), 30, nodata=1)
        raster(f"weather/tmax_{day:%d%m%y}.tif", picture(k))
        Image.fromarray(truth[..., 0, k]).save(f"take1/f{k}.png")
    Image.fromarray(np.eye(24, dtype=bool)).save("scratches.png")

    lines = re.findall(r"^\$ fctn (.*)", GUIDE.read_text(), re.M)
    assert [run(shlex.split(line)) for line in lines] == [0] * 6

    green = np.dstack([pixels(f"filled.frames/T33UUP_{day:%Y%m%d}T100031_B03_10m.jp2") for day in DATES])
    with netCDF4.Dataset("filled.nc") as file:
        assert file["data"].dimensions[:2] == ("time", "band")
        also_green = np.moveaxis(file["data"][:, 1], 0, -1)
    for filled in (green, also_green):
        error = filled.astype(float) - truth[:, :, 1]
        assert np.sqrt(np.mean(error**2)) < 0.25 * truth.std() and not error[20:, :8].any()


def test_from_a_download_to_a_ten_day_series(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def truth(days):
        """Rows × columns × red and near infrared."""
        green = scene((24, 24))[..., None] * np.sin(np.pi * days / 200)
        return [900, 2000] + green * [-600, 2500]

    for k, days in enumerate(np.delete(np.arange(0, 121, 5), [2, 3, 8, 14, 15, 16, 20])):
        classes = np.full((12, 12), 4, "uint8")
        classes[k % 9 : k % 9 + 3, 5 * k % 8 : 5 * k % 8 + 4] = 9
        cloudy = np.where(classes.repeat(2, 0).repeat(2, 1)[..., None] == 9, 9000, truth(days)).astype("uint16")
        stamp = f"{DATES[0] + timedelta(int(days)):%Y%m%d}T100031"
        folder = f"sentinel/S2A_MSIL2A_{stamp}_N0400_R122_T33UUP_{stamp}.SAFE/GRANULE/L2A/IMG_DATA"
        for index, band in enumerate(("B04", "B08")):
            raster(f"{folder}/R10m/T33UUP_{stamp}_{band}_10m.jp2", cloudy[..., index])
        raster(f"{folder}/R20m/T33UUP_{stamp}_SCL_20m.jp2", classes, 20)

    (line,) = re.findall(r"^\$ fctn (.*--every 10d.*)", GUIDE.read_text(), re.M)
    assert run(shlex.split(line)) == 0
    with open_cube("series.nc") as series, open_cube("series_error.nc") as error:
        assert series.axes == error.axes and series.header.metadata["band_names"] == ["B04", "B08"]
        assert np.allclose(np.diff(series.axes[3].coordinates), [10] * 12)
        wanted = np.stack([truth(days) for days in range(0, 121, 10)], -1)
        assert np.sqrt(np.mean((series.values[()] - wanted) ** 2)) < 25
