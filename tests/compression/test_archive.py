import json
from pathlib import Path

import h5py
import numpy as np
import pytest

from fctn_cli.arrays import whole
from fctn_cli.compression import layout
from fctn_cli.compression.archive import is_archive, read_archive
from fctn_cli.compression.decoder import decode
from fctn_cli.compression.encoder import encode
from fctn_cli.errors import InputError
from fctn_cli.files import Header
from tests.compression import plain_reader
from tests.compression.cubes import loaded, psnr_of, rain, sample_cube, saved, spiky_cube

# Users hold archives like these. They are never made again: a change that breaks one needs a new version.
VERSION_1 = Path(__file__).with_name("version1.h5")
VERSION_2 = Path(__file__).with_name("version2.h5")
VERSION_3 = Path(__file__).with_name("version3.h5")


@pytest.fixture(params=[1, 3])
def copy(tmp_path, request):
    path = tmp_path / "copy.h5"
    if request.param == 3:
        return saved(path, encode(sample_cube(), max_error=4), {"dtype": "uint8"})
    path.write_bytes(VERSION_1.read_bytes())
    return path


def test_a_version_1_archive_still_expands():
    encoded, described = loaded(VERSION_1)
    header, values = Header.from_json(json.dumps(described)), decode(encoded)[()]
    assert (header.dataset, header.dtype, header.fill) == ("scene", np.uint8, 255)
    np.testing.assert_array_equal(np.isnan(values), np.isnan(sample_cube()))
    np.testing.assert_allclose(values, plain_reader.read(VERSION_1), atol=1e-4)
    assert psnr_of(sample_cube(), header.as_stored(values)) == pytest.approx(encoded.psnr, abs=1e-3)
    assert encoded.psnr >= 40


def test_a_version_2_archive_still_expands():
    encoded, truth = loaded(VERSION_2)[0], spiky_cube()
    assert (encoded.version, encoded.promise.given) == (2, {"max_error": 0.012})
    assert any(block.corrections.lattice and all(block.streams.lengths[-3:]) for block in encoded.blocks)
    assert {bool(block.corrections.differenced) for block in encoded.blocks} == {True, False}
    for values in decode(encoded)[()], plain_reader.read(VERSION_2):
        np.testing.assert_allclose(values, truth, rtol=0, atol=0.012)


def test_a_version_3_archive_still_expands():
    (showers, scene), arrays, header = plain_reader.read_all(VERSION_3)
    variables, contents = header["file"]["variables"], read_archive(VERSION_3)
    for truth, plain, cube, bound in zip(
        (rain(40, 36, 6), spiky_cube()), (showers, scene), contents.cubes, (0.1, 0.012), strict=True
    ):
        for values in plain, decode(cube)[()]:
            np.testing.assert_allclose(values, truth, rtol=0, atol=bound)
            np.testing.assert_array_equal(np.sign(values), np.sign(truth))
    assert {part.coding for array in contents.arrays for part in array.parts} == {"planes", "integers", "text"}
    assert arrays[variables["station"]["array"]].tolist() == ["Zürich", "", "Oslo"]
    for plain, array in zip(arrays, contents.arrays, strict=True):
        np.testing.assert_array_equal(array[whole(array.shape)], plain)


@pytest.mark.parametrize("target", [{"max_error": 0.1}, {"psnr": 40}])
def test_a_reader_that_follows_the_specification_reads_a_block_of_many_tiles(target, tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "PIECE_ENTRIES", 2000)
    for truth in rain(40, 36, 6), sample_cube() / 25 - 4:
        encoded = encode(truth, **target)
        assert len(decode(encoded).regions) > 3
        np.testing.assert_allclose(plain_reader.read(saved(tmp_path / "a.h5", encoded)), decode(encoded)[()], atol=1e-5)


def test_a_block_is_read_and_checked_only_when_it_is_needed(tmp_path):
    encoded = encode(sample_cube(), psnr=40, max_bytes=1)
    data = saved(path := tmp_path / "a.h5", encoded).read_bytes()
    last = encoded.blocks[-1].streams.read()[0]
    path.write_bytes(data.replace(last, last[::-1]))
    grid, first = decode(read_archive(path).cubes[0]), encoded.blocks[0].region
    np.testing.assert_array_equal(grid[first], decode(encoded)[first])
    with pytest.raises(InputError, match="cut short or altered"):
        grid[()]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("bound", [0, 1e-4, 0.02])
def test_a_reader_that_follows_the_specification_keeps_the_bound(dtype, bound, tmp_path):
    truth = np.sqrt(np.abs(spiky_cube().astype(dtype)))
    encoded = encode(truth, max_error=bound, max_bytes=600_000)
    assert len(encoded.blocks) > 1
    assert loaded(saved(tmp_path / "a.h5", encoded))[0] == encoded
    np.testing.assert_allclose(plain_reader.read(tmp_path / "a.h5").astype(float), truth, rtol=0, atol=bound)


@pytest.mark.parametrize("target", [{"psnr": 35, "max_bytes": 1}, {"tol": 1e-6}, {"rank": (9, 99, 2)}])
def test_an_archive_reads_back_and_follows_its_specification(target, tmp_path):
    encoded, header = encode(sample_cube(), **target), {"units": "°C" * 500}
    saved(tmp_path / "a.h5", encoded, header)
    assert is_archive(tmp_path / "a.h5")
    assert loaded(tmp_path / "a.h5") == (encoded, header)
    np.testing.assert_allclose(plain_reader.read(tmp_path / "a.h5"), decode(encoded)[()], atol=1e-4)


def test_an_archive_with_no_payload_reads_back(tmp_path):
    encoded = encode(np.zeros((4, 1, 3)), psnr=40)
    assert loaded(saved(tmp_path / "a.h5", encoded)) == (encoded, {})


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9999])
def test_a_truncated_archive_is_recognised_and_refused(share, copy):
    copy.write_bytes(copy.read_bytes()[: int(share * copy.stat().st_size)])
    assert is_archive(copy)
    with pytest.raises(InputError, match="cut short or altered"):
        read_archive(copy)


def test_a_changed_byte_never_changes_the_result_unnoticed(copy):
    original, expected, refusals = copy.read_bytes(), loaded(copy), 0
    positions = range(original.index(b"\x89HDF"), len(original), 13)
    for position in positions:
        copy.write_bytes(original[:position] + bytes([original[position] ^ 4]) + original[position + 1 :])
        try:
            assert loaded(copy) == expected
        except InputError:
            refusals += 1
    assert refusals > 0.9 * len(positions)


@pytest.mark.parametrize(("name", "old", "new"), [("header", b"uint8", b"int16"), ("manifest", b"float32", b"float64")])
def test_edited_text_is_refused(name, old, new, copy):
    with h5py.File(copy, "r+") as file:
        file[name][0] = file[name][0].replace(old, new)
    with pytest.raises(InputError, match="altered"):
        read_archive(copy)


def test_a_newer_version_asks_for_an_upgrade(copy):
    with h5py.File(copy, "r+") as file:
        file.attrs["version"] = 4
        del file["manifest"]
    assert is_archive(copy)
    with pytest.raises(InputError, match=r"version 4.*Upgrade"):
        read_archive(copy)


def test_other_files_are_not_archives(tmp_path):
    with h5py.File(tmp_path / "cube.h5", "w") as file:
        file["data"], file.attrs["format"] = np.ones((3, 3)), [1, 2]
    (tmp_path / "text.h5").write_text("rows,columns")
    for name, message in ("cube.h5", "not an fctn"), ("text.h5", "not an fctn"), ("absent.h5", "Cannot read"):
        assert not is_archive(tmp_path / name)
        with pytest.raises(InputError, match=message):
            read_archive(tmp_path / name)
