import os
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

from fctn_cli.files import Header, write_cube


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("white", [15, 100, 255, 4095, 65535])
@pytest.mark.parametrize(("suffix", "shape"), [(".pgm", (9, 16)), (".ppm", (9, 16, 3))])
def test_netpbm_keeps_its_numbers_and_its_white(tmp_path, rewrite, read, suffix, shape, white, binary):
    values = np.random.default_rng(0).integers(0, white + 1, shape).astype(">u2" if white > 255 else "u1")
    body = values.tobytes() if binary else " ".join(map(str, values.flat)).encode() + b"\n"
    (path := tmp_path / f"a{suffix}").write_bytes(f"P{len(shape) + 3 * binary}\n# 1 2\n16 9\n{white}\n".encode() + body)
    assert_array_equal(read(path), values)
    result = rewrite(path, change=lambda values: values + 1)
    assert result.read_bytes().split()[:4] == [b"P%d" % (len(shape) + 3), b"16", b"9", b"%d" % white]
    assert_array_equal(read(result), np.minimum(values + 1.0, white))


def test_webp_is_written_losslessly_with_its_gaps(tmp_path, rewrite, read):
    pixels = np.random.default_rng(0).integers(0, 255, (9, 12, 4), "u1")
    pixels[..., 3] = np.where(np.eye(9, 12), 0, 255)
    Image.fromarray(pixels).save(path := tmp_path / "a.webp", lossless=True)
    for file in (path, rewrite(path)):
        assert_array_equal(read(file), np.where(pixels[..., 3:], pixels[..., :3], np.nan))


def test_an_animated_webp_is_a_sequence(tmp_path, ramp, read):
    first, *rest = map(Image.fromarray, frames := ramp((3, 9, 12, 3)))
    first.save(tmp_path / "a.webp", save_all=True, append_images=rest, lossless=True)
    assert_array_equal(read(tmp_path / "a.webp"), np.moveaxis(frames, 0, -1))


@pytest.mark.parametrize(("suffix", "mode"), [(".tga", "RGB"), (".tga", "L"), (".pcx", "P"), (".pbm", "1")])
def test_a_picture_that_is_only_read_comes_back_as_png(tmp_path, ramp, rewrite, suffix, mode):
    (image := Image.fromarray(ramp((9, 12, 3))).convert(mode)).save(tmp_path / f"a{suffix}")
    with Image.open(rewrite(tmp_path / f"a{suffix}")) as result:
        assert result.format == "PNG"
        assert_array_equal(result, image.convert({"P": "RGB", "1": "L"}.get(mode, mode)))


def noise(path):
    values = np.random.default_rng(0).integers(0, 255, (32, 40, 3)).astype(float)
    write_cube(path, values, Header("array", values.shape, ("row", "column", "colour"), "u1"))
    return path


@pytest.mark.parametrize("suffix", [".ppm", ".webp", ".jp2", ".mrc"])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.99])
def test_a_cut_file_gets_one_line(tmp_path, refusal, suffix, share, capfd):
    os.truncate(path := noise(tmp_path / f"a{suffix}"), int(path.stat().st_size * share))
    assert "truncated" in refusal(path) and capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("library", "module", "suffix"),
    [("zarr", "zarr", ".zarr"), ("mrcfile", "mrc", ".mrc"), ("rasterio", "jpeg2000", ".jp2"), ("pydicom", "dicom", "")],
)
def test_an_absent_extra_gives_the_command(tmp_path, refusal, monkeypatch, library, module, suffix):
    (tmp_path / "slice").write_bytes(bytes(128) + b"DICM")
    path = noise(tmp_path / f"a{suffix}") if suffix else tmp_path
    monkeypatch.setitem(sys.modules, library, None)
    for name in [name for name in sys.modules if name.startswith(f"fctn_cli.files.formats.{module}")]:
        monkeypatch.delitem(sys.modules, name)
    assert refusal(path).endswith(f"pip install {library}")
