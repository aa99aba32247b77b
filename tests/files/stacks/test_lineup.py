"""Masks and references lie on the input by place and date, and masks are read as products code them."""

import h5py
import nibabel
import numpy as np
import pytest
import rasterio
from nibabel.orientations import axcodes2ornt
from numpy.testing import assert_array_equal

from fctn_cli.errors import InputError
from fctn_cli.files import open_cube
from fctn_cli.files.opening import lined_up
from tests.products import DATES, DAYS, netcdf, picture, raster

GOOD = np.random.default_rng(0).random((4, 12, 16)) < 0.7


@pytest.fixture
def hidden(read):
    return lambda path, **options: np.moveaxis(np.isnan(read(path, **options)), -1, 0)


@pytest.fixture
def series(tmp_path):
    return raster(tmp_path / "series.tif", picture(0, (4, 12, 16)))


@pytest.fixture
def scenes(tmp_path):
    for day in DATES:
        raster(tmp_path / f"in/S2_{day:%Y%m%d}T100031.tif", picture(0, (4, 12, 16)))
    return tmp_path / "in"


def truth(path, reference, **options):
    with open_cube(path, **options) as cube, open_cube(reference) as other:
        return lined_up(other, cube).values[()], cube.values[()]


@pytest.mark.parametrize(
    ("options", "codes", "missing"),
    [
        ({"mask_classes": "3, 9"}, range(12), [3, 9]),
        ({"mask_classes": "Sentinel-2,11"}, range(12), [0, 1, 3, 8, 9, 10, 11]),
        ({"mask_bits": "1,15"}, [0, 1, 2, 3, 4, 32768], [2, 3, 32768]),
        (
            {"mask_bits": "landsat"},
            [1, 21762, 21824, 21952, 22280, 23888, 30048, 54596],
            [1, 21762, 22280, 23888, 54596],
        ),
        ({"mask_bits": "hls"}, [255, 0, 2, 4, 8, 16, 32, 64], [2, 4, 8, 255]),
    ],
)
@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_classes_and_bits(tmp_path, series, hidden, options, codes, missing, dtype):
    quality = np.resize(codes, GOOD.shape)
    mask = raster(tmp_path / "q.tif", quality.astype(dtype), nodata=codes[0])
    assert_array_equal(hidden(series, mask=mask, **options), np.isin(quality, missing))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "holds classes (4, 9), not zero and non-zero"),
        ({"mask_marks": "missing"}, "--mask-classes"),
        ({"mask_bits": "8"}, "bits 0 to 7"),
        ({"mask_bits": "sentinel2"}, "Give --mask-classes sentinel2"),
        ({"mask_classes": "cloud"}, "has 'cloud'"),
        ({"mask_classes": "9", "mask": None}, "needs a mask"),
    ],
)
def test_codes_that_are_not_explained(tmp_path, series, refusal, options, cause):
    mask = raster(tmp_path / "q.tif", np.where(GOOD, 4, 9).astype("uint8"))
    assert cause in refusal(series, **{"mask": mask} | options)


@pytest.mark.parametrize("count", [3, 4])
def test_bytes_that_gdal_takes_for_colours(tmp_path, hidden, count):
    path = raster(tmp_path / "a.tif", picture(0, (count, 12, 16)))
    classes = raster(tmp_path / "m.tif", np.where(GOOD[:count], 4, 9).astype("uint8"))
    assert_array_equal(hidden(path, mask=classes, mask_classes="9"), ~GOOD[:count])
    drawn = raster(tmp_path / "m.tif", np.uint8(255) * np.stack([*GOOD[[0, 0, 0]], np.ones((12, 16), bool)]))
    assert_array_equal(hidden(path, mask=drawn), ~GOOD[[0] * count])


def test_classes_with_a_zero_among_them(tmp_path, series, refusal):
    classes = np.resize(np.uint8([0, 4, 9]), GOOD.shape)
    assert "--mask-classes sentinel2" in refusal(series, mask=raster(tmp_path / "x_SCL.tif", classes))
    with open_cube(series, mask=raster(tmp_path / "muscles.tif", classes)) as cube:
        assert "several values (4, 9)" in cube.warnings[0]
    assert "fractions" in refusal(series, mask=raster(tmp_path / "q.tif", classes / 2), mask_classes="2")


def test_a_mask_grows_across_the_edges_of_regions_and_not_across_dates(tmp_path, series):
    good, expected = np.ones((4, 6, 8), "uint8"), np.zeros((12, 16, 4), bool)
    good[1, 2, 0], expected[2:8, :4, 1] = 0, True
    with open_cube(series, mask=raster(tmp_path / "m.tif", good, 20), mask_grow=2) as cube:
        assert_array_equal(np.isnan(np.vstack([cube.values[row : row + 1] for row in range(12)])), expected)


def test_masks_pair_by_date_and_apply_to_every_band(tmp_path, scenes, hidden, refusal):
    for k, day in [(0, "2021-01-01"), *enumerate(DATES)]:
        raster(tmp_path / f"masks/{'BA'[k % 2]}_{day}.tif", GOOD[k].astype("uint8"))
    assert_array_equal(hidden(scenes, mask=tmp_path / "masks"), np.stack([~GOOD] * 4, -1))
    (tmp_path / "masks/B_2022-05-16.tif").unlink()
    assert "has nothing for 2022-05-16" in refusal(scenes, mask=tmp_path / "masks")


def test_a_coarser_mask_may_overhang_the_input(tmp_path, series, hidden):
    mask = raster(tmp_path / "m.tif", GOOD[:, :5, :7].astype("uint8"), 30, west=5e5 - 10)
    assert_array_equal(hidden(series, mask=mask), ~GOOD.repeat(3, 1).repeat(3, 2)[:, :12, 1:17])
    np.save(tmp_path / "m.npy", GOOD[0, :6, :8])
    assert_array_equal(hidden(series, mask=tmp_path / "m.npy")[3], ~GOOD[0, :6, :8].repeat(2, 0).repeat(2, 1))


@pytest.mark.parametrize("odd", [{"west": 500010}, {"west": 499995}, {"size": 15}, {"size": 5}, {"crs": "EPSG:32632"}])
def test_a_mask_or_reference_on_another_grid_is_refused(tmp_path, series, refusal, odd):
    other = raster(tmp_path / "other.tif", GOOD.astype("uint8"), **odd)
    assert "The mask other.tif does not line up with series.tif" in refusal(series, mask=other)
    with pytest.raises(InputError, match=r"The reference other\.tif does not line up with series\.tif"):
        truth(series, other)


def test_a_south_up_raster(tmp_path, series, hidden):
    grid = rasterio.Affine(10, 0, 5e5, 0, 10, 4e6 - 120)
    assert_array_equal(hidden(series, mask=raster(tmp_path / "m.tif", GOOD[:, ::-1] * np.uint8(1), grid=grid)), ~GOOD)
    assert_array_equal(*truth(series, raster(tmp_path / "r.tif", picture(0, (4, 12, 16))[:, ::-1], grid=grid)))


@pytest.mark.parametrize("lat", [np.arange(12.0), np.arange(12.0) ** 1.2], ids=["even", "uneven"])
def test_netcdf_that_is_flipped_transposed_rolled_and_in_another_order_of_dates(tmp_path, hidden, refusal, lat):
    lon, values = 30.0 * np.arange(12), picture(0, (4, 12, 12))
    path = netcdf(tmp_path / "a.nc", values, DAYS, lat, lon)

    def turned(name, array, lat=lat):
        return netcdf(tmp_path / name, np.roll(array, 6, 2)[::-1, ::-1], DAYS[::-1], lat[::-1], lon - 180, True)

    assert_array_equal(hidden(path, mask=turned("m.nc", GOOD[..., :12].astype("i1"))), ~GOOD[..., :12])
    assert_array_equal(*truth(path, turned("r.nc", values)))
    assert "another grid" in refusal(path, mask=turned("m.nc", GOOD[..., :12].astype("i1"), lat + 0.4))


@pytest.mark.parametrize("codes", ["LAS", "PIR"])
@pytest.mark.parametrize("axes", [None, "TXY"])
def test_nifti_in_another_orientation(tmp_path, read, refusal, codes, axes):
    affine = np.array([[2, 0.1, 0, -9], [-0.1, 2, 0, 4], [0, 0, 3, 7], [0, 0, 0, 1]])
    values, good = picture(0, (4, 4, 4), "f4"), GOOD[:, :4, :4]
    for name, array in (("a", values), ("r", values), ("m", good.astype("u1"))):
        image = nibabel.Nifti1Image(array, affine)
        (image if name == "a" else image.as_reoriented(axcodes2ornt(codes))).to_filename(tmp_path / f"{name}.nii")
    expected = np.where(good, values, np.nan)
    assert_array_equal(read(tmp_path / "a.nii", mask=tmp_path / "m.nii", axes=axes), expected.T if axes else expected)
    assert_array_equal(*truth(tmp_path / "a.nii", tmp_path / "r.nii", axes=axes))
    nibabel.Nifti1Image(good.astype("u1"), np.eye(4)).to_filename(tmp_path / "m.nii")
    assert "m.nii does not line up with a.nii: it has another affine" in refusal(
        tmp_path / "a.nii", mask=tmp_path / "m.nii"
    )


def test_a_nifti_mask_that_states_no_place_goes_by_position(tmp_path, read):
    nibabel.save(nibabel.Nifti1Image(picture(0, GOOD.shape), np.diag([-2.0, 2, 3, 1])), tmp_path / "scan.nii")
    nibabel.save(nibabel.Nifti1Image(GOOD.astype("uint8"), None), tmp_path / "mask.nii")
    assert_array_equal(np.isnan(read(tmp_path / "scan.nii", mask=tmp_path / "mask.nii")), ~GOOD)


@pytest.mark.parametrize(("y", "x"), [("lat", "lon"), ("y", "x")])
@pytest.mark.parametrize("factor", [1, 2])
def test_bare_lists_of_coordinates_place_a_mask(tmp_path, hidden, refusal, y, x, factor):
    def save(name, values, step, shift=0.0):
        with h5py.File(tmp_path / name, "w") as file:
            file["v"] = values[:, :: np.sign(step)]
            file[y] = (abs(step) * (np.arange(values.shape[1]) + 0.5))[:: np.sign(step)]
            file[x] = abs(step) * (np.arange(values.shape[2]) + 0.5) + shift
        return tmp_path / name

    scene, good = save("a.h5", picture(0, GOOD.shape), 1), GOOD[:, ::factor, ::factor].astype("uint8")
    assert_array_equal(hidden(scene, mask=save("m.h5", good, -factor)), good.repeat(factor, 1).repeat(factor, 2) == 0)
    assert "another grid" in refusal(scene, mask=save("m.h5", good, factor, shift=0.5))


def test_a_plain_array_may_have_its_bands_first_or_last(tmp_path, series, hidden, read):
    np.save(tmp_path / "m.npy", GOOD)
    assert_array_equal(hidden(series, mask=tmp_path / "m.npy"), ~GOOD)
    for day in DATES:
        raster(tmp_path / f"in/{day}.tif", picture(0, (2, 12, 16)))
    np.save(tmp_path / "m.npy", good := np.stack([GOOD, ~GOOD], -1))
    assert_array_equal(np.isnan(read(tmp_path / "in", mask=tmp_path / "m.npy")), ~good.transpose(1, 2, 3, 0))
