import os

import numpy as np
import pyproj
import pytest
import rasterio
from numpy.testing import assert_allclose

from fctn_cli.files import conversion_notes, open_cube
from tests.products import DATES, DAYS, picture

sd = pytest.importorskip("pyhdf.SD")
NDVI = "1 km 16 days NDVI"
SINUSOIDAL = ("GCTP_SNSOID", "(0.000000,5559752.598333)", "(1111950.519667,4447802.078667)")


def modis(path, values, day=DATES[0], grid=SINUSOIDAL, **attributes):
    file = sd.SD(str(path), sd.SDC.WRITE | sd.SDC.CREATE)
    structure = [
        *("GROUP=GridStructure", "GROUP=GRID_1", 'GridName="MODIS_Grid"', "XDim=16", "YDim=12"),
        *(f"Projection={grid[0]}", f"UpperLeftPointMtrs={grid[1]}", f"LowerRightMtrs={grid[2]}"),
        *("ProjParams=(6371007.181000,0,0,0,0,0,0,0,0,0,0,0,0)", "GROUP=DataField"),
        *(f'DataFieldName="{name}"\n\tDataType=DFNT_INT16\n\tDimList=("YDim","XDim")' for name in (NDVI, "clear")),
        *("END_GROUP=DataField", "END_GROUP=GRID_1", "END_GROUP=GridStructure", "END\0\0"),
    ]
    setattr(file, "StructMetadata.0", "\n\t".join(structure))
    core = f'OBJECT = RANGEBEGINNINGDATE\n NUM_VAL = 1\n VALUE = "{day}"\nEND_OBJECT = RANGEBEGINNINGDATE\n'
    setattr(file, "CoreMetadata.0", core)
    for name, content in ((NDVI, values), ("clear", np.eye(12, 16) == 0)):
        layer = file.create(name, sd.SDC.INT16, (12, 16))
        for axis, label in enumerate(("YDim", "XDim")):
            layer.dim(axis).setname(f"{label}:MODIS_Grid")
        layer.setfillvalue(-3000)
        for key, value in attributes.items() if name == NDVI else ():
            setattr(layer, key, value)
        layer[:] = content.astype("i2")
        layer.endaccess()
    file.end()
    return path


@pytest.mark.parametrize(
    ("scale_factor", "add_offset", "of_1000"),
    [(10000.0, 0.0, 0.1), (0.02, 0.0, 20), (0.01, -15000.0, 160), (0.002, 0.49, 2.49)],
    ids=["MOD13 divides", "MOD11 multiplies", "MOD07 subtracts first", "MOD11 adds last"],
)
def test_each_product_s_packing(tmp_path, rewrite, read, scale_factor, add_offset, of_1000):
    values = np.full((12, 16), 1000)
    values[0, :2] = -3000, 10001
    attributes = {"scale_factor": scale_factor, "add_offset": add_offset, "valid_range": [-2000, 10000]}
    path = modis(tmp_path / "größe.hdf", values, **attributes)
    for found in (read(path, dataset=NDVI), read(rewrite(path, dataset=NDVI))):
        assert_allclose(found[0, :3], [np.nan, np.nan, of_1000])


@pytest.mark.parametrize(
    ("grid", "corner"),
    [
        (SINUSOIDAL, (10 / np.cos(np.radians(40)), 40)),
        (("GCTP_GEO", "(-10000000,50000000)", "(20030000,40000000)"), (20.5, 40)),
    ],
)
def test_a_tile_is_on_the_map(tmp_path, rewrite, grid, corner):
    path = modis(tmp_path / "a.hdf", picture(0), grid=grid)
    with open_cube(path, dataset=NDVI) as cube:
        assert cube.header.date == DAYS[0] and conversion_notes("a.nc", cube.header) == []
    with rasterio.open(rewrite(path, ".tif", dataset=NDVI)) as result:
        crs = pyproj.CRS(result.crs.to_wkt())
        degrees = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
        assert_allclose(degrees.transform(result.bounds.right, result.bounds.bottom), corner, atol=1e-6)


def test_a_folder_of_tiles_with_their_own_mask(tmp_path, rewrite, read, refusal):
    (folder := tmp_path / "in").mkdir()
    for k, day in enumerate(DATES):
        path = modis(folder / f"MOD13A2.A{day:%Y%j}.h18v04.061.hdf", picture(k), day)
    assert "--dataset" in refusal(folder)
    expected = np.where(np.eye(12, 16)[..., None], np.nan, np.dstack([picture(k) for k in range(4)]))
    assert_allclose(read(result := rewrite(folder, dataset=NDVI, mask=f"{folder}:clear")), expected)
    assert (result / path.with_suffix(".tif").name).is_file()
    os.truncate(path, path.stat().st_size // 2)
    assert "truncated or damaged" in refusal(path, dataset=NDVI)
