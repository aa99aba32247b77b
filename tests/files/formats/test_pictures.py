import imagecodecs
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image, ImageOps, ImageSequence
from PIL.PngImagePlugin import PngInfo

from fctn_cli.errors import InputError
from fctn_cli.files import open_cube


def test_a_png_keeps_16_bits_of_colour(tmp_path, rewrite):
    pixels = np.random.default_rng(0).integers(0, 65536, (9, 8, 3), "u2")
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels))
    assert_array_equal(imagecodecs.png_decode(rewrite(tmp_path / "a.png").read_bytes()), pixels, strict=True)


@pytest.mark.parametrize("channels", [2, 4])
def test_transparent_pixels_are_missing_and_become_opaque(tmp_path, ramp, rewrite, read, channels):
    pixels, text = ramp((9, 8, channels)), PngInfo()
    pixels[..., -1] = 255
    pixels[0, :2, -1] = 0, 100
    text.add_text("Author", "Ada")
    Image.fromarray(pixels).save(path := tmp_path / "a.png", dpi=(254, 254), pnginfo=text)
    assert np.isnan(read(path)).sum() == channels - 1
    assert_array_equal(read(rewrite(path)), read(path))
    with Image.open(rewrite(path, change=np.nan_to_num)) as new:
        assert np.asarray(new)[0, :2, -1].tolist() == [255, 100 if rewrite.has_source else 255]
        assert (new.info["Author"], round(new.info["dpi"][0])) == ("Ada", 254)


@pytest.mark.parametrize("channels", [2, 4])
def test_a_mostly_transparent_picture_converts_to_tiff(tmp_path, ramp, rewrite, read, channels):
    pixels = ramp((9, 8, channels))
    pixels[1:, :, -1] = 0
    Image.fromarray(pixels).save(path := tmp_path / "a.png")
    assert_array_equal(read(rewrite(path, ".tif")), read(path))


def test_a_palette_is_read_as_colours(tmp_path, ramp, read):
    image = Image.fromarray(ramp((9, 8, 3))).quantize(8)
    image.save(tmp_path / "a.png", transparency=2)
    expected = np.where(np.asarray(image)[..., None] == 2, np.nan, image.convert("RGB"))
    assert_array_equal(read(tmp_path / "a.png"), expected)


def test_a_jpeg_is_turned_upright_once(tmp_path, ramp, rewrite, read):
    exif = Image.Exif()
    exif[0x0112], exif[0x010F] = 6, "Maker"
    Image.fromarray(ramp((16, 32, 3))).save(path := tmp_path / "a.jpg", exif=exif)
    with Image.open(rewrite(path)) as new, Image.open(path) as old:
        assert_array_equal(read(path), ImageOps.exif_transpose(old))
        assert np.abs(ImageOps.exif_transpose(new) - read(path)).mean() < 1
        assert new.getexif()[0x010F] == "Maker"


def test_cmyk_is_read_as_the_picture_it_shows(tmp_path, ramp, read):
    Image.fromarray(pixels := ramp((16, 32, 3))).convert("CMYK").save(tmp_path / "a.jpg", quality=98)
    assert np.abs(read(tmp_path / "a.jpg") - pixels).mean() < 1


def test_a_gif_keeps_equal_frames_timing_and_gaps(tmp_path, ramp, rewrite, read):
    first, *rest = map(Image.fromarray, ramp((4, 8, 9, 3)))
    first.save(path := tmp_path / "a.gif", save_all=True, append_images=rest, duration=[50, 100, 50, 200], loop=3)
    values = read(path)
    values[..., 1] = values[..., 0]
    values[2, 3, :, 2] = np.nan
    assert_array_equal(read(result := rewrite(path, change=lambda _: values)), values)
    with Image.open(result) as new:
        assert new.info["loop"] == 3
        assert [frame.info["duration"] for frame in ImageSequence.Iterator(new)] == [50, 100, 50, 200]


@pytest.fixture
def shots(tmp_path, ramp):
    (folder := tmp_path / "take [1]").mkdir()
    for index, frame in enumerate(ramp((12, 9, 8, 3))):
        Image.fromarray(frame).save(folder / f"f{index}.PNG")
    (folder / "._f0.PNG").write_text("left by macOS")
    (folder / "notes.txt").write_text("not a frame")
    return folder


@pytest.mark.parametrize("pattern", ["", "f*.PNG"])
def test_frames_are_stacked_in_natural_order(shots, ramp, pattern):
    with open_cube(shots / pattern) as cube:
        assert_array_equal(cube.values[()], np.moveaxis(ramp((12, 9, 8, 3)), 0, -1))
        assert cube.files[2] == shots / "f2.PNG" and len(cube.files) == 12


def test_frames_are_written_under_their_own_names(shots, rewrite, read):
    rewrite(shots, change=lambda values: values / 2)
    assert_array_equal(read(folder := rewrite(shots)), read(shots))
    assert {path.name for path in folder.iterdir()} == {f"f{index}.PNG" for index in range(12)}
    with pytest.raises(InputError, match="other pictures"):
        rewrite(shots / "f1*")


def test_float_frames_become_tiff(shots, rewrite, read):
    folder = rewrite(shots, as_float=True, change=lambda values: values / 2)
    assert (folder / "f0.tif").exists()
    assert_array_equal(read(folder), read(shots) / 2)


def test_transparency_in_one_frame(shots, rewrite, read):
    Image.new("RGBA", (8, 9)).save(shots / "f5.PNG")
    assert np.isnan(read(rewrite(shots))).all((0, 1, 2)).tolist() == [index == 5 for index in range(12)]


def test_unlike_frames_are_named(shots, refusal):
    assert "matches no file" in refusal(shots / "g*")
    Image.new("RGB", (8, 10)).save(shots / "f7.PNG")
    assert "unequal size: f0.PNG is 9×8×3 and f7.PNG is 10×8×3" in refusal(shots)
    Image.new("RGB", (8, 9)).save(shots / "preview.jpg")
    assert "12 .png, 1 .jpg" in refusal(shots)
