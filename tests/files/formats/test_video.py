from fractions import Fraction

import av
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fctn_cli.errors import InputError
from fctn_cli.files import Header, check_output, open_cube, write_cube

NTSC = Fraction(30000, 1001)
CODES = {"ITU709": 1, "FCC": 4, "SMPTE240M": 7, "BT2020": 9}


def film(path, frames, codec, pixel_format, matrix=None, rotation=0, mirrored=False, ticks=None):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, NTSC)
        stream.height, stream.width, stream.pix_fmt = *frames.shape[1:3], pixel_format
        if rotation or mirrored:
            stream.set_display_rotation(rotation, hflip=mirrored)
        if matrix:
            stream.codec_context.colorspace = CODES[matrix]
        given = {(3, 1): "gray", (4, 1): "rgb24", (4, 2): "rgb48le"}[frames.ndim, frames.itemsize]
        for tick, pixels in zip(ticks or range(len(frames)), frames, strict=True):
            frame = av.VideoFrame.from_ndarray(pixels, given).reformat(format=pixel_format, dst_colorspace=matrix)
            frame.pts, frame.time_base = tick, 1 / NTSC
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


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("turns", [0, 1, 2, 3])
def test_every_display_matrix_is_applied(tmp_path, ramp, read, turns, mirrored):
    frames = ramp((2, 16, 32, 3))
    path = film(tmp_path / "a.mov", frames, "png", "rgb24", rotation=90 * turns, mirrored=mirrored)
    turned = np.rot90(np.moveaxis(frames, 0, -1), turns)
    assert_array_equal(read(path), turned[:, ::-1] if mirrored else turned)


@pytest.mark.parametrize(("codec", "pixel_format"), [("ffv1", "gray"), ("mjpeg", "yuvj420p"), ("mpeg4", "yuv420p")])
def test_the_frames_that_an_avi_dropped_are_gaps(tmp_path, rewrite, read, codec, pixel_format):
    ticks = [0, 1, 2, 5, 6, 8]
    frames = np.broadcast_to(np.array(ticks, "u1")[:, None, None] * 20 + 40, (6, 16, 16)).copy()
    path = film(tmp_path / "a.avi", frames, codec, pixel_format, ticks=ticks)
    assert_allclose(read(path).reshape(-1, 9)[0], [40, 60, 80, np.nan, np.nan, 140, 160, np.nan, 200], atol=2)
    with av.open(str(rewrite(path, change=np.nan_to_num))) as container:
        assert (container.streams.video[0].frames, container.streams.video[0].average_rate) == (9, NTSC)


def test_an_avi_with_two_ticks_for_each_frame_has_no_gaps(tmp_path, ramp):
    with open_cube(film(tmp_path / "a.avi", ramp((4, 8, 8)), "ffv1", "gray", ticks=[0, 2, 4, 6])) as cube:
        assert cube.values.shape == (8, 8, 4) and cube.header.metadata["frame_rate"] == pytest.approx(NTSC / 2)


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_frames_at_uneven_times_keep_them(tmp_path, ramp, rewrite, suffix):
    ticks = [0, 1, 2, 5, 6, 11]
    path = film(tmp_path / f"a{suffix}", ramp((6, 16, 16, 3)), "libx264", "yuv420p", ticks=ticks)
    with open_cube(path) as cube, av.open(str(rewrite(path))) as container:
        for seconds in (cube.axes[-1].coordinates, [frame.time for frame in container.decode(video=0)]):
            assert_allclose(seconds, np.array(ticks) / float(NTSC), atol=0.001)


@pytest.mark.parametrize("pixel_format", ["yuv420p", "yuv420p10le"])
@pytest.mark.parametrize("matrix", [*CODES, None])
def test_a_result_has_the_matrix_of_its_input(tmp_path, rewrite, read, matrix, pixel_format):
    red = np.full((2, 16, 16, 3), [200, 40, 60], "u1")
    path = film(tmp_path / "a.mp4", red, "libx264", pixel_format, matrix)
    assert np.abs(read(path)[0, 0, :, 0] / (257 if "10" in pixel_format else 1) - red[0, 0, 0]).max() <= 3
    with av.open(str(path)) as old, av.open(str(rewrite(path))) as new:
        before, after = next(old.decode(video=0)), next(new.decode(video=0))
        assert after.colorspace == before.colorspace == CODES.get(matrix, 2)
        for planes in zip(before.planes, after.planes, strict=True):
            first = [int(np.frombuffer(plane, "u2" if "10" in pixel_format else "u1")[0]) for plane in planes]
            assert abs(first[0] - first[1]) <= 1


def y4m(path, luma, tag=""):
    path.write_bytes(f"YUV4MPEG2 W16 H16 F25:1 C420jpeg{tag}\nFRAME\n".encode() + luma.tobytes() + b"\x80" * 128)
    return path


def test_untagged_full_range_is_not_clipped(tmp_path, rewrite):
    luma = np.arange(256, dtype="u1").reshape(16, 16)
    with open_cube(path := y4m(tmp_path / "a.y4m", luma)) as cube:
        assert_array_equal(cube.values[()][:, :, 1, 0], luma)
        assert "read as full range" in cube.warnings[0]
    assert rewrite(path).read_bytes().endswith(luma.tobytes() + b"\x80" * 128)


def test_limited_range_is_stretched_and_any_clipping_is_said(tmp_path):
    with open_cube(y4m(tmp_path / "a.y4m", np.linspace(16, 235, 256).astype("u1"))) as cube:
        assert (cube.values[()].min(), cube.values[()].max(), cube.warnings) == (0, 255, [])
    with open_cube(y4m(tmp_path / "b.y4m", np.arange(256, dtype="u1"), " XCOLORRANGE=LIMITED")) as cube:
        assert "is clipped" in cube.warnings[0]


def at_rate(rate):
    return Header("array", (8, 8, 9), ("row", "column", "time"), "u1", metadata={"frame_rate": rate})


@pytest.mark.parametrize("suffix", [".avi", ".mkv", ".mp4", ".y4m"])
@pytest.mark.parametrize("rate", [1 / 3600, 1001, 2000, 25_000])
def test_slow_and_fast_rates_are_kept(tmp_path, ramp, suffix, rate):
    write_cube(tmp_path / f"a{suffix}", ramp((8, 8, 9), float), at_rate(rate))
    with open_cube(tmp_path / f"a{suffix}") as cube:
        assert cube.values.shape[-1] == 9 and cube.header.metadata["frame_rate"] == pytest.approx(rate, rel=1e-3)


@pytest.mark.parametrize(("name", "rate"), [("a.mkv", 100_000), ("a.mp4", 1e-9), ("a.avi", 1e12)])
def test_an_impossible_rate_is_refused_beforehand(tmp_path, name, rate):
    with pytest.raises(InputError, match="a second"):
        check_output(tmp_path / name, at_rate(rate))
