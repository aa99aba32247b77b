from fractions import Fraction

import av
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fctn_cli.files import open_cube

NTSC = Fraction(30000, 1001)


def film(path, frames, codec, pixel_format, matrix=None, rotation=0):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, NTSC)
        stream.height, stream.width, stream.pix_fmt = *frames.shape[1:3], pixel_format
        if rotation:
            stream.set_display_rotation(rotation)
        if matrix:
            stream.codec_context.colorspace = 1
        given = {(3, 1): "gray", (4, 1): "rgb24", (4, 2): "rgb48le"}[frames.ndim, frames.itemsize]
        for pixels in frames:
            frame = av.VideoFrame.from_ndarray(pixels, given).reformat(format=pixel_format, dst_colorspace=matrix)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


@pytest.mark.parametrize(
    ("name", "codec", "pixel_format", "height"),
    [
        ("a.mp4", "libx264", "yuv420p", 1080),
        ("a.mp4", "libx264", "yuv444p", 33),
        ("a.avi", "mjpeg", "yuvj420p", 32),
        ("a.mkv", "ffv1", "yuv420p", 33),
        ("a.y4m", "wrapped_avframe", "yuv420p", 33),
    ],
)
def test_size_rate_and_picture_are_kept(tmp_path, ramp, rewrite, read, name, codec, pixel_format, height):
    path = film(tmp_path / name, ramp((5, height, 32, 3)), codec, pixel_format)
    with av.open(str(result := rewrite(path))) as container:
        stream = container.streams.video[0]
        assert (stream.height, stream.width, stream.average_rate) == (height, 32, NTSC)
    error = read(result) - read(path)
    assert error.shape == (height, 32, 3, 5) and np.abs(error).mean() < 1.5 and abs(error.mean()) < 0.3


def test_sharp_colours_survive_a_round_trip(tmp_path, rewrite, read):
    patches = np.random.default_rng(0).integers(60, 200, (3, 8, 8, 3), "u1").repeat(4, 1).repeat(4, 2)
    path = film(tmp_path / "a.mp4", patches, "libx264", "yuv420p")
    assert np.abs(read(rewrite(path)) - read(path)).mean() < 1


def test_a_phone_video_is_turned_upright(tmp_path, ramp, read):
    frames = ramp((3, 16, 32, 3))
    path = film(tmp_path / "a.mov", frames, "png", "rgb24", rotation=90)
    assert_array_equal(read(path), np.rot90(np.moveaxis(frames, 0, -1)))


def test_the_colour_matrix_is_honoured(tmp_path, rewrite, read):
    red = np.full((2, 16, 16, 3), [200, 40, 60], "u1")
    path = film(tmp_path / "a.mp4", red, "libx264", "yuv420p", "ITU709")
    for video in (path, rewrite(path), rewrite(path, ".y4m")):
        assert np.abs(np.moveaxis(read(video), 3, 0) - red).max() <= 3


@pytest.mark.parametrize(
    ("shape", "dtype", "pixel_format"), [((4, 9, 8), "u1", "gray"), ((4, 9, 8, 3), "u2", "gbrp16le")]
)
def test_grey_and_deep_video_are_exact(tmp_path, rewrite, shape, dtype, pixel_format):
    frames = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, shape, dtype)
    with open_cube(rewrite(film(tmp_path / "a.mkv", frames, "ffv1", pixel_format))) as cube:
        assert cube.resident_bytes == frames.nbytes
        assert_array_equal(np.moveaxis(cube.values[()], -1, 0), frames)


def test_grey_frames_keep_their_levels_in_mp4(tmp_path, ramp, rewrite, read):
    path = film(tmp_path / "a.mkv", ramp((4, 17, 16)), "ffv1", "gray")
    assert np.abs(read(rewrite(path, ".mp4")).reshape(17, 16, -1, 4) - read(path)[:, :, None]).max() <= 1
