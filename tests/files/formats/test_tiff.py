import os

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from fctn_cli.files import open_cube
from fctn_cli.files.formats.tiff import stack as tiff


def test_an_imagej_hyperstack_keeps_its_calibration(tmp_path, ramp, rewrite):
    stack, luts = ramp((4, 5, 2, 9, 8), "u2"), [np.tile(np.arange(256, dtype="u1"), (3, 1))] * 2
    metadata = {"axes": "TZCYX", "spacing": 0.5, "unit": "um", "finterval": 0.1, "LUTs": luts, "Info": "Größe"}
    tifffile.imwrite(
        path := tmp_path / "a.tif", stack, imagej=True, resolution=(4, 4), metadata=metadata, byteorder=">"
    )
    with open_cube(path) as cube:
        assert cube.header.axes == ("time", "depth", "band", "row", "column")
    with tifffile.TiffFile(rewrite(path)) as new, tifffile.TiffFile(path) as old:
        assert_array_equal(new.asarray(), stack)
        np.testing.assert_equal(new.imagej_metadata, old.imagej_metadata)
        assert new.pages[0].resolution == (4, 4)


@pytest.mark.parametrize("as_float", [False, True])
def test_an_ome_image_keeps_its_description(tmp_path, ramp, rewrite, refusal, as_float):
    stack, metadata = ramp((2, 5, 9, 8)), {"axes": "CZYX", "PhysicalSizeX": 0.2, "Channel": {"Name": ["α", "β"]}}
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as file:
        file.write(stack[:, :2], metadata={"axes": "CZYX"})
        file.write(stack, metadata=metadata, compression="zlib")
    assert "series0, series1" in refusal(path)
    with tifffile.TiffFile(rewrite(path, dataset="series1", as_float=as_float)) as new:
        pixels = tifffile.xml2dict(new.ome_metadata)["OME"]["Image"]["Pixels"]
        assert (new.series[0].axes, pixels["PhysicalSizeX"], pixels["Channel"][1]["Name"]) == ("CZYX", 0.2, "β")
        assert_array_equal(new.asarray(), stack)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("shape", [(5, 20, 24), (20, 24, 5), (20, 24, 4), (3, 20, 24), (6, 20, 24, 3), (20, 24, 1)])
@pytest.mark.parametrize("compression", [None, "lzw"])
def test_a_bare_array_from_tifffile(tmp_path, ramp, rewrite, shape, compression):
    tifffile.imwrite(path := tmp_path / "a.tif", ramp(shape), compression=compression)
    with open_cube(path) as cube:
        assert cube.header.shape == shape and cube.values.shape[:2] == (20, 24)
    assert_array_equal(tifffile.imread(rewrite(path)), ramp(shape))


def test_pages_saved_one_by_one_are_a_stack(tmp_path, ramp, rewrite, refusal):
    for page in (stack := ramp((4, 9, 8))):
        tifffile.imwrite(path := tmp_path / "a.tif", page, append=True)
    assert_array_equal(tifffile.imread(rewrite(path)), stack)
    tifffile.imwrite(path, stack[0, :5], append=True)
    assert "unequal size" in refusal(path)


def test_a_large_compressed_stack_streams_by_pages(tmp_path, ramp, monkeypatch):
    monkeypatch.setattr(tiff, "LOADED_BYTES", 0)
    tifffile.imwrite(tmp_path / "a.tif", stack := ramp((5, 2, 9, 8)), compression="zlib", metadata={"axes": "TZYX"})
    with open_cube(tmp_path / "a.tif") as cube:
        assert cube.streams
        assert_array_equal(cube.values[2:4, 1:, 1:, 2:], stack.transpose(2, 3, 1, 0)[2:4, 1:, 1:, 2:])


@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
def test_a_stack_with_pages_cut_off_is_refused(tmp_path, ramp, refusal, read, compression, capfd):
    first, *rest = map(Image.fromarray, ramp((6, 30, 30)))
    first.save(path := tmp_path / "a.tif", save_all=True, append_images=rest, compression=compression)
    assert read(path).shape == (30, 30, 6)
    os.truncate(path, path.stat().st_size * 2 // 3)
    assert "truncated" in refusal(path) and capfd.readouterr().err == ""


@pytest.mark.parametrize("mode", ["1", "P", "LA", "RGBA", "CMYK", "F"])
def test_a_picture_looks_the_same_afterwards(tmp_path, ramp, rewrite, mode):
    pixels = ramp((9, 16, 4))
    pixels[0, 0] = 0
    Image.fromarray(pixels).convert(mode if mode != "P" else "RGB").convert(mode).save(path := tmp_path / "a.tif")
    with Image.open(rewrite(path)) as new, Image.open(path) as old:
        compared = "RGBA" if rewrite.has_source else "RGB"
        assert_array_equal(new.convert(compared), old.convert(compared))
