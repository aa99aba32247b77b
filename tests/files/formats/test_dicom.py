import gzip
import os
import shutil
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
from nibabel.nicom.dicomwrappers import wrapper_from_file
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import uid
from scipy.spatial.transform import Rotation

from fctn_cli.cli import run
from fctn_cli.errors import InputError
from fctn_cli.files import check_output, list_datasets, open_cube

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PYDICOM = Path(pydicom.__file__).parent / "data" / "test_files"
NIBABEL = Path(nibabel.__file__).parent / "nicom" / "tests" / "data"
ACROSS, DOWN, NORMAL = Rotation.from_euler("xyz", [100, 20, -30], degrees=True).as_matrix().T
ORIGIN = np.array([-20.0, 31.0, 7.0])


def save(folder, pixels, depth, shift=0.0, **tags):
    """Write one oblique slice, under a name that says nothing of its place."""
    dataset = pydicom.Dataset()
    dataset.set_pixel_data(np.asarray(pixels, "u2"), "MONOCHROME2", 12)
    dataset.update({"SOPClassUID": uid.MRImageStorage, "SeriesInstanceUID": "1.2.3", "PixelSpacing": [0.5, 0.8]})
    dataset.ImageOrientationPatient = [f"{x:.6f}" for x in (*ACROSS, *DOWN)]
    dataset.ImagePositionPatient = [f"{x:.4f}" for x in ORIGIN + depth * NORMAL + shift * DOWN]
    dataset.update(tags)
    folder.mkdir(exist_ok=True, parents=True)
    dataset.save_as(path := folder / f"IM{len(os.listdir(folder)) * 37 % 101}", enforce_file_format=True)
    return path


def flat(value):
    return np.full((4, 5), value)


@pytest.mark.parametrize("tilt", [0, 0.3])
def test_each_voxel_is_rescaled_and_placed_in_ras(tmp_path, ramp, rewrite, tilt):
    stored = ramp((6, 7, 5))
    for k in range(5):
        tags = {"RescaleSlope": 1 + k / 4, "RescaleIntercept": -100 * k, "InstanceNumber": 9 - k}
        save(tmp_path / "scan", stored[..., k], 2.5 * k, tilt * k, **tags)
    (tmp_path / "scan" / "README.txt").write_text("not a picture")
    for path in (tmp_path / "scan", tmp_path / "scan" / "IM*", tmp_path / "sc*"):
        image = nibabel.load(rewrite(path))
        assert_array_equal(image.get_fdata(), stored * (1 + np.arange(5) / 4) - 100 * np.arange(5))
        lps = ORIGIN + 2 * 0.5 * DOWN + 3 * 0.8 * ACROSS + 4 * (2.5 * NORMAL + tilt * DOWN)
        assert_allclose(image.affine @ [2, 3, 4, 1], [-lps[0], -lps[1], lps[2], 1], atol=1e-3)


def test_an_absent_slice_is_a_gap_that_complete_fills(tmp_path, ramp, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for k in (0, 1, 2, 4, 5):
        save(tmp_path / "scan", ramp((12, 12)) + 10.0 * k, 3 * k)
    with open_cube("scan") as cube:
        assert np.isnan(cube.values[()]).all((0, 1)).tolist() == [False, False, False, True, False, False]
        assert "1 of the 6 slices" in cube.warnings[0]
    assert run(["complete", "scan"]) == 0
    image = nibabel.load("scan_complete.nii.gz")
    assert_allclose(image.header.get_zooms(), (0.5, 0.8, 3), atol=1e-3)
    assert np.abs(image.get_fdata()[..., 3] - ramp((12, 12)) - 30).mean() < 5


def test_uneven_slices_keep_their_depths_and_are_said(tmp_path):
    for depth in (0, 1, 2.5, 6.2):
        save(tmp_path, flat(10 * depth), depth)
    with open_cube(tmp_path) as cube:
        assert_allclose(np.diff(cube.axes[2].coordinates), [1, 1.5, 3.7], atol=1e-3)
        assert cube.values[()][0, 0].tolist() == [0, 10, 25, 62] and "unevenly" in cube.warnings[0]


def test_times_and_echoes_get_their_own_axes(tmp_path):
    clock = [("20201231", "235958"), ("20210101", "000000.0"), ("20210101", "000005")]
    for t, e, k in np.ndindex(3, 2, 2):
        tags = {"AcquisitionDate": clock[t][0], "AcquisitionTime": clock[t][1], "EchoTime": 10 + 20 * e}
        last = save(tmp_path, flat(100 * t + 10 * e + k), k, **tags)
    expected = np.fromfunction(lambda e, k, t: 100 * t + 10 * e + k, (2, 2, 3))
    with open_cube(tmp_path) as cube:
        assert_array_equal(cube.values[()][0, 0], expected)
        assert (cube.axes[2].coordinates, cube.axes[4].coordinates) == ((10, 30), (0, 2, 7))
    (tmp_path / "IM0").unlink()
    shutil.copy(last, tmp_path / "a copy")
    expected[0, 0, 0] = np.nan
    with open_cube(tmp_path) as cube:
        assert_array_equal(cube.values[()][0, 0], expected)


def test_several_series_are_listed_and_chosen(tmp_path, refusal, read):
    for number, k in np.ndindex(2, 3):
        tags = {
            "SeriesInstanceUID": f"1.2.{number}",
            "SeriesNumber": number + 3,
            "SeriesDescription": f"T{number + 1} ax",
        }
        save(tmp_path / "study" / str(k), flat(number), k, **tags)
    assert "2 cubes (3_T1_ax, 4_T2_ax). Choose one with --dataset" in refusal(tmp_path)
    for name in ("4_T2_ax", "4", "T2 ax", "1.2.1"):
        assert_array_equal(read(tmp_path, dataset=name), np.ones((4, 5, 3)))


def test_a_scout_view_in_the_series_is_left_out(tmp_path, read):
    for k in range(3):
        save(tmp_path, flat(k), k)
    save(tmp_path, flat(99), 1, ImageOrientationPatient=[1, 0, 0, 0, 1, 0])
    assert read(tmp_path)[0, 0].tolist() == [0, 1, 2]


def test_phase_is_kept_apart_from_magnitude(tmp_path):
    for k in range(2):
        save(tmp_path, flat(1), k, ImageType="ORIGINAL")
        save(tmp_path, flat(2), k, ImageType=["ORIGINAL", "PRIMARY", "P", "ND"])
    assert {dataset.name: dataset.shape[0] for dataset in list_datasets(tmp_path)} == {"series": 2, "phase": 2}


@pytest.mark.parametrize("implicit", [True, False])
def test_files_without_a_preamble_are_found(tmp_path, read, implicit):
    for k in range(2):
        dataset = pydicom.dcmread(path := save(tmp_path, flat(k), k))
        dataset.preamble, dataset.file_meta = None, pydicom.FileMetaDataset()
        dataset.save_as(path, implicit_vr=implicit, little_endian=True)
    assert b"DICM" not in path.read_bytes() and read(tmp_path)[0, 0].tolist() == [0, 1]


def test_bad_series_get_one_line(tmp_path, refusal):
    paths = [save(tmp_path, flat(k), k) for k in (0, 1, 2, 3, 4)]
    with open_cube(tmp_path) as cube, pytest.raises(InputError, match=r"does not write it.*\.nii\.gz"):
        check_output(tmp_path / "a.dcm", cube.header)
    twice = save(tmp_path, flat(7), 1, InstanceNumber=2)
    assert "from 1 to 2 pictures" in refusal(tmp_path)
    twice.unlink()
    for size in (paths[2].stat().st_size - 10, 400):
        os.truncate(paths[2], size)
        assert f"{paths[2].name} is truncated" in refusal(tmp_path)


@pytest.mark.parametrize("kind", ["RLE", "bigendian", "implicit", "jp2klossless", "jpeg_ls_lossless", "padded"])
def test_every_encoding_of_one_scan_reads_the_same(read, kind):
    assert_array_equal(read(PYDICOM / f"MR_small_{kind}.dcm"), pydicom.dcmread(PYDICOM / "MR_small.dcm").pixel_array)


def test_lossless_jpeg_is_decoded(tmp_path, read):
    dataset = pydicom.dcmread(PYDICOM / "CT_small.dcm")
    stored = dataset.pixel_array - 500  # some below zero
    dataset.PixelData = pydicom.encaps.encapsulate(
        [bytes(imagecodecs.ljpeg_encode(stored.view("u2"), bitspersample=16))]
    )
    dataset["PixelData"].VR, dataset.file_meta.TransferSyntaxUID = "OB", uid.JPEGLosslessSV1
    dataset.save_as(tmp_path / "a.dcm")
    assert_array_equal(read(tmp_path / "a.dcm"), stored - 1024)
    assert_array_equal(read(PYDICOM / "SC_rgb_jpeg_gdcm.dcm"), read(PYDICOM / "SC_rgb_rle.dcm"))


def test_a_disc_is_searched_for_its_series(read):
    names = {dataset.name: dataset.shape for dataset in list_datasets(PYDICOM / "dicomdirtests" / "98892001")}
    assert names["5_SmartScore_-_Gated_0.5_sec"] == (5, 16, 16)
    slices = sorted(
        map(pydicom.dcmread, (PYDICOM / "dicomdirtests/98892001/CT5N").iterdir()), key=lambda d: d.SliceLocation
    )
    expected = np.dstack([each.pixel_array + each.RescaleIntercept for each in slices])
    assert_array_equal(read(PYDICOM / "dicomdirtests" / "98892001"), expected)


@pytest.mark.parametrize("name", ["siemens_dwi_1000.dcm.gz", "philips_mprage.dcm.gz"])
def test_a_mosaic_and_an_enhanced_file_agree_with_nibabel(tmp_path, name):
    (path := tmp_path / "a.dcm").write_bytes(gzip.decompress((NIBABEL / name).read_bytes()))
    if "siemens" in name:  # its pixels are blanked
        dataset = pydicom.dcmread(path)
        dataset.PixelData = np.random.default_rng(0).integers(0, 4000, (dataset.Rows, dataset.Columns), "u2").tobytes()
        dataset.save_as(path)
    wrapper = wrapper_from_file(path)
    theirs = nibabel.Nifti1Image(wrapper.get_data().astype("f4"), np.diag([-1, -1, 1, 1]) @ wrapper.affine)
    with open_cube(path) as cube:
        ours = nibabel.Nifti1Image(cube.values[()], np.reshape(cube.header.metadata["affine"], (4, 4)))
    ours, theirs = map(nibabel.as_closest_canonical, (ours, theirs))
    assert_allclose(ours.affine, theirs.affine, atol=0.01)
    assert np.array_equal(ours.dataobj, theirs.dataobj)
