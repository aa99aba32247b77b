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


def save(folder, pixels, depth, shift=0.0, private=(), **tags):
    """Write one oblique slice, under a name that says nothing of its place."""
    dataset = pydicom.Dataset()
    dataset.set_pixel_data(np.asarray(pixels, "u2"), "MONOCHROME2", 12)
    dataset.update({"SOPClassUID": uid.MRImageStorage, "SeriesInstanceUID": "1.2.3", "PixelSpacing": [0.5, 0.8]})
    dataset.ImageOrientationPatient = [f"{x:.6f}" for x in (*ACROSS, *DOWN)]
    dataset.ImagePositionPatient = [f"{x:.4f}" for x in ORIGIN + depth * NORMAL + shift * DOWN]
    dataset.update(tags)
    for element in private:
        dataset.add_new(*element)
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


DIRECTIONS = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0.6, 0.8), (0, 0, 0), (0.8, 0, -0.6)], float)
B_VALUES = [0, 1000, 1000, 2000, 0, 1000]


def weighted(maker, volume):
    """The tags in which a maker gives a volume's b-value and direction."""
    b, direction = B_VALUES[volume], DIRECTIONS[volume].tolist()
    counters = [(0x20050014, "LO", "Philips MR Imaging DD 005"), (0x20051413, "IS", 1 + volume)]
    private = {
        "Philips": [
            (0x20011003, "FL", b),
            *((0x200510B0 + axis, "FL", direction[axis]) for axis in range(3)),
            *counters,
        ],
        "SIEMENS": [(0x0019100C, "IS", b), *[(0x0019100E, "UN", np.array(direction).tobytes())] * (b > 0)],
        "UIH": [(0x00651009, "FD", b), (0x00651037, "FD", np.dot([ACROSS, DOWN, NORMAL], direction).tolist())],
    }
    standard = {"DiffusionBValue": b, "DiffusionGradientOrientation": direction, "private": counters}
    return {"Manufacturer": maker} | ({"private": private[maker]} if maker in private else standard)


def tables(path):
    return [np.loadtxt(path.with_name(path.name.split(".")[0] + ending)) for ending in (".bval", ".bvec")]


def assert_tables_fit(path, volumes):
    """FSL's vectors are in the voxel axes, with the first turned round if the affine's determinant is positive."""
    (b_values, vectors), axes = tables(path), nibabel.load(path).affine[:3, :3]
    vectors[0] *= -np.sign(np.linalg.det(axes))
    assert b_values.tolist() == [B_VALUES[volume] for volume in volumes]
    assert_allclose((axes / np.linalg.norm(axes, axis=0) @ vectors).T, DIRECTIONS[volumes] * [-1, -1, 1], atol=1e-4)


@pytest.mark.parametrize("maker", ["Standard", "Philips", "SIEMENS", "UIH"])
def test_a_volume_has_one_direction_whatever_the_instance_numbers(tmp_path, rewrite, maker):
    volumes = [0, 1, 2, 3, 4, 5] if maker in ("Standard", "Philips") else [0, 1, 2, 3, 5]  # which tell repeats apart
    numbers = iter(np.random.default_rng(0).permutation(18).tolist())
    for volume in volumes:
        for k in range(3):
            save(tmp_path / "dwi", flat(10 * volume + k), k, InstanceNumber=next(numbers), **weighted(maker, volume))
    values = nibabel.load(path := rewrite(tmp_path / "dwi")).get_fdata()[0, 0].astype(int)
    found = (values[0] // 10).tolist()
    assert_array_equal(values, np.add.outer(range(3), 10 * np.array(found)))
    assert (found if len(volumes) == 6 else sorted(found)) == volumes
    assert_tables_fit(path, found)


def test_a_sound_order_is_kept_and_an_absent_file_is_a_gap(tmp_path, rewrite, read):
    volumes = [3, 0, 5, 1, 4, 2]
    for place, k in np.ndindex(6, 3):
        if (place, k) != (2, 0):
            tags = weighted("Philips", volumes[place])
            save(tmp_path / "dwi", flat(volumes[place]), k, InstanceNumber=6 * k + place, **tags)
    assert_array_equal(read(tmp_path / "dwi")[0, 0], [[3, 0, np.nan, 1, 4, 2], volumes, volumes])
    assert_tables_fit(rewrite(tmp_path / "dwi", ".nii"), volumes)


@pytest.mark.parametrize(
    "derived",
    [
        {"DiffusionBValue": 1000, "DiffusionGradientOrientation": [0, 0, 0]},
        {"DiffusionBValue": 1000, "DiffusionDirectionality": "ISOTROPIC"},
        {"ImageType": ["DERIVED", "PRIMARY", "ADC"]},
    ],
)
def test_a_volume_that_the_scanner_computed_is_left_out(tmp_path, read, derived):
    for k in range(2):
        save(tmp_path, flat(99), k, **derived)
        for volume in range(3):
            save(tmp_path, flat(volume), k, InstanceNumber=volume, **weighted("Standard", volume))
    with open_cube(tmp_path) as cube:
        assert cube.values[()][0, 0].tolist() == [[0, 1, 2]] * 2 and "--dataset derived" in cube.notes[0]
    assert read(tmp_path, dataset="derived")[0, 0].tolist() == [99, 99]


def test_ge_s_directions_are_turned_or_their_lack_is_said(tmp_path):
    for phase in ("COL", "ROW"):
        for volume, k in np.ndindex(2, 2):
            vector = [(0x001910BB + axis, "DS", volume * part) for axis, part in enumerate((0.24, 0.18, 0.4))]
            tags = {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "ImagePositionPatient": [0, 0, k]}
            tags |= {"Manufacturer": "GE MEDICAL SYSTEMS", "InPlanePhaseEncodingDirection": phase}
            private = [(0x00431039, "IS", [10**9 + 4000 * volume, 8, 0, 0]), *vector]
            save(tmp_path / phase, flat(volume), k, InstanceNumber=volume, private=private, **tags)
    with open_cube(tmp_path / "COL") as cube:  # the directions are those that dcm2niix finds
        assert cube.header.metadata["sidecars"] == {".bval": "0 1000\n", ".bvec": "0 -0.36\n0 -0.48\n0 0.8\n"}
    with open_cube(tmp_path / "ROW") as cube:
        assert list(cube.header.metadata["sidecars"]) == [".bval"] and "no .bvec" in cube.warnings[0]


def test_a_siemens_mosaic_has_its_weighting(tmp_path):
    (path := tmp_path / "a.dcm").write_bytes(gzip.decompress((NIBABEL / "siemens_dwi_1000.dcm.gz").read_bytes()))
    dataset = pydicom.dcmread(path)
    del dataset[0x00190000:0x001A0000]  # which leaves the header of older scanners
    dataset.save_as(tmp_path / "b.dcm")
    for name in ("a.dcm", "b.dcm"):
        with open_cube(tmp_path / name) as cube:
            b, vector = (np.array(text.split(), float) for text in cube.header.metadata["sidecars"].values())
        assert b == 1000 and abs(vector @ wrapper_from_file(path).b_vector) > 0.999


def test_ge_s_phase_is_no_second_time(tmp_path, read, refusal):
    for part, k in np.ndindex(2, 2):
        private = [(0x00430011, "LO", "GEMS_PARM_01"), (0x0043112F, "SS", part)]
        save(tmp_path, flat(part), k, ImageType=["ORIGINAL", "PRIMARY", "OTHER"], SeriesNumber=5, private=private)
    assert "2 cubes" in refusal(tmp_path)
    assert [read(tmp_path, dataset=name)[0, 0].tolist() for name in ("5", "5_phase")] == [[0, 0], [1, 1]]


def test_a_uih_mosaic_is_cut_into_its_slices(tmp_path, ramp, refusal):
    slices, items = ramp((6, 4, 5)), [pydicom.Dataset() for _ in range(5)]
    for k, item in enumerate(items):
        item.ImagePositionPatient = [f"{x:.4f}" for x in ORIGIN - 3 * k * NORMAL]
    picture = np.block([list(slices[:3]), list(slices[3:])])
    tags = {"Manufacturer": "UIH", "ImageType": ["ORIGINAL", "PRIMARY", "VFRAME"]}
    path = save(tmp_path / "a", picture, 40, private=[(0x00651050, "DS", 5), (0x00651051, "SQ", items)], **tags)
    with open_cube(path) as cube:
        assert_array_equal(cube.values[()], slices[4::-1].transpose(1, 2, 0))
        assert_allclose(cube.header.metadata["affine"][3:12:4], (ORIGIN - 12 * NORMAL) * [-1, -1, 1], atol=1e-3)
    assert "mosaic without the private tags" in refusal(save(tmp_path / "b", picture, 0, **tags))


@pytest.mark.parametrize(("slope", "expected", "words"), [(1, 4085, "4095 − v"), (2, 20, "as a negative")])
def test_monochrome1_is_no_negative_in_silence(tmp_path, slope, expected, words):
    with open_cube(save(tmp_path, flat(10), 0, PhotometricInterpretation="MONOCHROME1", RescaleSlope=slope)) as cube:
        assert cube.values[()][0, 0] == expected and words in cube.warnings[0]


def test_a_tilted_gantry_has_a_qform_without_shear(tmp_path, rewrite):
    for k in range(3):
        save(tmp_path / "ct", flat(k), 2 * k, k)
    with open_cube(tmp_path / "ct") as cube:
        assert "tilted by 26.6°" in cube.warnings[0]
    header = nibabel.load(rewrite(tmp_path / "ct")).header
    upright = np.transpose([0.5 * DOWN, 0.8 * ACROSS, 2 * NORMAL, ORIGIN]) * [[-1], [-1], [1]]
    assert header["qform_code"] > 0
    assert_allclose(header.get_qform()[:3], upright, atol=1e-3)
