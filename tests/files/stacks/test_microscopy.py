"""Folders in which a microscope has saved one file for each plane."""

import os
import uuid

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from fctn_cli.files import Header, cropped, open_cube, write_cube
from tests.products import picture


def planes(folder, name, shape, **options):
    """Write a file for each index, and return the canonical cube: its axes are in the reverse order of `shape`."""
    values = np.array([picture(k) for k in range(np.prod(shape))]).reshape(*shape, 12, 16)
    for index in np.ndindex(shape):
        (path := folder / name(*index)).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(path, values[index], **options)
    return values.T.swapaxes(0, 1)


@pytest.mark.parametrize(
    "name",
    [
        "cells_t{t:02}_ch{c:02}.tif",
        "exc1_t{t}c{c}.tif",
        "C{c}-well_B02_{t:04}.tif",
        "TSeries-05012022_Cycle00001_Ch{c}_{t:06}.tif",
        "img_channel{c:03}_position000_time{t:09}_z000.tif",
        "r01c01f01-ch{c}sk{t}.tif",
        "2022-05-01_w{c}_t{t}.tif",
        "2022-05-{day:02}_ch{c}.tif",
        "ch{c}/img_ch{c}_{t}.tif",
        "f{t}_{dye}.tif",
        "Chan{letter}_001_{t:03}.tif",
    ],
)
def test_channels_in_names_are_bands(tmp_path, rewrite, read, name):
    def spelled(t, c):
        return name.format(t=t + 8, c=c + 9, day=t + 1, dye=["DAPI", "GFP"][c], letter="AB"[c])

    expected = planes(tmp_path / "in", spelled, (3, 2))
    with open_cube(tmp_path / "in") as cube:
        assert_array_equal(cube.values[()], expected)
        assert cube.header.canonical_axes[2:] == ("band", "time") and cube.warnings == []
    assert_array_equal(read(rewrite(tmp_path / "in")), expected)


def test_a_channel_is_chosen_by_its_word(tmp_path, read):
    expected = planes(tmp_path, "t{}c{}.tif".format, (3, 3))
    assert_array_equal(read(tmp_path, bands="c2,c0"), expected[:, :, [2, 0]])


def test_slices_in_names_are_depth_and_an_absent_plane_is_a_gap(tmp_path, rewrite, read):
    expected = planes(tmp_path / "in", "s_t{}_z{}_ch{}.tif".format, (2, 3, 2)).astype(float)
    (tmp_path / "in/s_t1_z2_ch0.tif").unlink()
    filled = expected.copy()
    expected[:, :, 0, 2, 1] = np.nan
    with open_cube(tmp_path / "in") as cube:
        assert_array_equal(cube.values[()], expected)
        assert cube.header.canonical_axes[2:] == ("band", "depth", "time") and "ch0 z2 of scene 2" in str(cube.notes)
        part = Header.from_json(cropped(cube.header, np.s_[0:2, 1:2, 1:3, 0:12, 0:4]).to_json())
        write_cube(tmp_path / "part.frames", filled[:, :4, 1:, 1:], part)
    assert_array_equal(
        tifffile.imread(rewrite(tmp_path / "in", change=lambda _: filled) / "s_t1_z2_ch0.tif"), picture(10)
    )
    assert len(os.listdir(tmp_path / "part.frames")) == 4
    assert_array_equal(tifffile.imread(tmp_path / "part.frames/s_t1_z2_ch1.tif"), picture(11)[:, :4])
    assert read(tmp_path / "in/*_ch1.tif").shape == (12, 16, 3, 2)


def test_channels_that_were_taken_in_turn_share_their_time(tmp_path):
    for t, c in np.ndindex(3, 2):
        stamp = {"AcquisitionDate": f"2022-05-01T10:0{t}:0{5 * c}"}
        tifffile.imwrite(tmp_path / f"t{t}_ch{c}.ome.tif", picture(2 * t + c), metadata=stamp)
    with open_cube(tmp_path) as cube:
        assert cube.values[()][0, 0].tolist() == [[1, 2001, 4001], [1001, 3001, 5001]]
        assert np.diff(cube.axes[3].coordinates) * 1440 == pytest.approx([1, 1])


@pytest.mark.parametrize("name", ["c{1}{0}.tif", "tile_r{}_c{}.tif", "z{}{}.tif"])
def test_other_numbers_stay_a_sequence(tmp_path, read, name):
    planes(tmp_path, name.format, (3, 2))
    assert read(tmp_path).shape == (12, 16, 6)


@pytest.mark.parametrize(
    ("name", "words"), [("pos{1}_t{0}.tif", "stage positions"), ("id{0}{1}_ch{1}.tif", "channels")]
)
def test_what_else_the_names_count_is_said(tmp_path, name, words):
    planes(tmp_path, name.format, (3, 2))
    with open_cube(tmp_path) as cube:
        assert words in cube.warnings[0]


def ome_files(folder, stem, truth):
    """Write time × channel × rows × columns as a file for each plane, with the OME-XML of the whole."""
    files = {at: (f"{stem}_Ch{at[1]}_{at[0]:03}.ome.tif", uuid.uuid4().urn) for at in np.ndindex(truth.shape[:2])}
    parts = "".join(
        f'<TiffData FirstT="{t}" FirstC="{c}" IFD="0" PlaneCount="1"><UUID FileName="{name}">{urn}</UUID></TiffData>'
        for (t, c), (name, urn) in files.items()
    )
    sizes = " ".join(f'Size{letter}="{n}"' for letter, n in zip("TCYXZ", (*truth.shape, 1), strict=True))
    folder.mkdir(exist_ok=True)
    for at, (name, urn) in files.items():
        xml = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{urn}">'
            f'<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" {sizes}>{parts}'
            "</Pixels></Image></OME>"
        )
        tifffile.imwrite(folder / name, truth[at], description=xml, metadata=None)


def test_an_ome_tiff_of_many_files_is_read_once(tmp_path, rewrite):
    truth = np.array([picture(k) for k in range(6)]).reshape(3, 2, 12, 16)
    ome_files(tmp_path / "in", "a", truth)
    for path in (tmp_path / "in", tmp_path / "in/*Ch1*"):
        assert_array_equal(tifffile.imread(rewrite(path)), truth)
    ome_files(tmp_path / "in", "b", truth + 7)
    assert_array_equal(np.load(rewrite(tmp_path / "in", ".npy")), [truth, truth + 7])
