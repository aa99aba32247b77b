import socket

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fctn_cli.files import open_cube

rasterio = pytest.importorskip("rasterio")

PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 1, 384000, 2, -30, 5818000)}


def create(path, bands, **options):
    count, height, width = bands.shape
    raster = rasterio.open(path, "w", "GTiff", width, height, count, dtype=bands.dtype, **(PLACE | options))
    raster.write(bands)
    return raster


def test_gdal_finds_values_and_metadata_intact(tmp_path, ramp, rewrite, read):
    bands = ramp((4, 40, 50), "i2")
    bands[1, 2, 3] = -9999
    options = {"nodata": -9999, "compress": "lzw", "predictor": 2, "tiled": True, "blockxsize": 16, "blockysize": 16}
    with create(path := tmp_path / "a.tif", bands, **options) as raster:
        raster.scales, raster.offsets, raster.units = [0.5] * 4, [1] * 4, ["K"] * 4
        raster.descriptions = list("abcd")
        raster.update_tags(sensor="OLI")
        raster.update_tags(2, wavelength="550")
    assert_array_equal(read(path), np.where(bands == -9999, np.nan, bands / 2 + 1).transpose(1, 2, 0))
    with rasterio.open(rewrite(path)) as new, rasterio.open(path) as old:
        assert_array_equal(new.read(), bands)
        for name in ("profile", "scales", "offsets", "units", "descriptions", "colorinterp"):
            assert getattr(new, name) == getattr(old, name)
        assert (new.tags(), new.tags(2)) == (old.tags(), old.tags(2))


@pytest.mark.parametrize("kind", ["alpha", "internal mask", "mask file"])
def test_masked_pixels_are_missing_until_filled(tmp_path, ramp, rewrite, read, kind):
    valid = np.full((1, 9, 8), 255, "u1")
    valid[0, :2] = 0
    bands = np.concatenate([ramp((3, 9, 8)), valid]) if kind == "alpha" else ramp((3, 9, 8))
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=kind != "mask file"), create(path := tmp_path / "a.tif", bands) as raster:
        if kind != "alpha":
            raster.write_mask(valid[0])
    assert np.isnan(read(path)).sum() == 2 * 8 * 3
    with rasterio.open(rewrite(path)) as new:
        assert_array_equal(new.dataset_mask(), valid[0])
    with rasterio.open(rewrite(path, change=np.nan_to_num)) as new:
        assert new.dataset_mask().all() and new.count == len(bands)


def test_control_points_and_palettes_are_kept(tmp_path, ramp, rewrite):
    points = [rasterio.control.GroundControlPoint(row, col, col * 2, row * 3) for row, col in ((0, 0), (0, 7), (8, 0))]
    with create(path := tmp_path / "a.tif", ramp((1, 9, 8)), transform=None, gcps=points) as raster:
        raster.write_colormap(1, {100: (1, 2, 3, 255)})
    with rasterio.open(rewrite(path)) as new:
        assert (new.gcps[0][1].x, new.gcps[1].to_epsg(), new.colormap(1)[100]) == (14, 32633, (1, 2, 3, 255))


def test_a_world_file_places_a_plain_tiff(tmp_path, ramp, rewrite):
    pytest.importorskip("tifffile").imwrite(tmp_path / "a.tif", ramp((9, 8)))
    (tmp_path / "a.tfw").write_text("2\n0\n0\n-2\n101\n499\n")
    with rasterio.open(rewrite(tmp_path / "a.tif")) as new:
        assert new.transform == rasterio.Affine(2, 0, 100, 0, -2, 500)


def test_a_sidecar_cannot_reach_the_network(tmp_path, ramp, monkeypatch):
    monkeypatch.setenv("GDAL_HTTP_TIMEOUT", "1")
    create(path := tmp_path / "a.tif", ramp((1, 9, 8))).close()
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"/vsicurl/http://127.0.0.1:{server.getsockname()[1]}/a.tif"
        (tmp_path / "a.tif.aux.xml").write_text(
            f'<PAMDataset><Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{url}</MDI></Metadata></PAMDataset>'
        )
        with open_cube(path) as cube:
            assert_array_equal(cube.values[()], ramp((1, 9, 8))[0])
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
