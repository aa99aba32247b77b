import json
from pathlib import Path

import h5py
import numpy as np
import pytest

from fctn_cli.compression.archive import is_archive, read_archive, write_archive
from fctn_cli.compression.decoder import decode
from fctn_cli.compression.encoder import encode
from fctn_cli.errors import InputError
from fctn_cli.files import Header
from tests.compression import plain_reader
from tests.compression.cubes import psnr_of, sample_cube, spiky_cube

# Users hold archives like these. They are never made again: a change that breaks one needs a new version.
VERSION_1 = Path(__file__).with_name("version1.h5")
VERSION_2 = Path(__file__).with_name("version2.h5")


@pytest.fixture
def copy(tmp_path):
    path = tmp_path / "copy.h5"
    path.write_bytes(VERSION_1.read_bytes())
    return path


def test_a_version_1_archive_still_expands():
    encoded, header_json = read_archive(VERSION_1)
    header, values = Header.from_json(header_json), decode(encoded)[()]
    assert (header.dataset, header.dtype, header.fill) == ("scene", np.uint8, 255)
    np.testing.assert_array_equal(np.isnan(values), np.isnan(sample_cube()))
    np.testing.assert_allclose(values, plain_reader.read(VERSION_1), atol=1e-4)
    assert psnr_of(sample_cube(), header.as_stored(values)) == pytest.approx(encoded.psnr, abs=1e-3)
    assert encoded.psnr >= 40


def test_a_version_2_archive_still_expands():
    encoded, truth = read_archive(VERSION_2)[0], spiky_cube()
    assert (encoded.version, encoded.promise.given) == (2, {"max_error": 0.012})
    assert any(block.corrections.lattice and all(block.streams[-3:]) for block in encoded.blocks)
    assert {bool(block.corrections.differenced) for block in encoded.blocks} == {True, False}
    for values in decode(encoded)[()], plain_reader.read(VERSION_2):
        np.testing.assert_allclose(values, truth, rtol=0, atol=0.012)


@pytest.mark.parametrize(
    ("target", "version"),
    [({"psnr": 40}, 1), ({"rank": (4, 4, 2)}, 1), ({"max_error": 200, "tol": 0.01}, 1), ({"max_error": 1.5}, 2)],
)
def test_only_an_archive_with_corrections_is_version_2(target, version, tmp_path):
    write_archive(tmp_path / "a.h5", encode(sample_cube(), **target), "{}")
    with h5py.File(tmp_path / "a.h5") as file:
        assert file.attrs["version"] == version
        assert (b"corrections" in file["manifest"][0]) == (version == 2)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("bound", [0, 1e-4, 0.02])
def test_a_reader_that_follows_the_specification_keeps_the_bound(dtype, bound, tmp_path):
    truth = np.sqrt(np.abs(spiky_cube().astype(dtype)))
    encoded = encode(truth, max_error=bound, max_bytes=600_000)
    write_archive(tmp_path / "a.h5", encoded, "{}")
    assert len(encoded.blocks) > 1
    assert read_archive(tmp_path / "a.h5")[0] == encoded
    np.testing.assert_allclose(plain_reader.read(tmp_path / "a.h5").astype(float), truth, rtol=0, atol=bound)


@pytest.mark.parametrize("target", [{"psnr": 35, "max_bytes": 1}, {"tol": 1e-6}, {"rank": (9, 99, 2)}])
def test_an_archive_reads_back_and_follows_its_specification(target, tmp_path):
    encoded, header = encode(sample_cube(), **target), json.dumps({"units": "°C" * 500}, ensure_ascii=False)
    write_archive(tmp_path / "a.h5", encoded, header)
    assert is_archive(tmp_path / "a.h5")
    assert read_archive(tmp_path / "a.h5") == (encoded, header)
    np.testing.assert_allclose(plain_reader.read(tmp_path / "a.h5"), decode(encoded)[()], atol=1e-4)


def test_an_archive_with_no_payload_reads_back(tmp_path):
    encoded = encode(np.zeros((4, 1, 3)), psnr=40)
    write_archive(tmp_path / "a.h5", encoded, "{}")
    assert read_archive(tmp_path / "a.h5") == (encoded, "{}")


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9999])
def test_a_truncated_archive_is_recognised_and_refused(share, copy):
    copy.write_bytes(copy.read_bytes()[: int(share * copy.stat().st_size)])
    assert is_archive(copy)
    with pytest.raises(InputError, match="cut short or altered"):
        read_archive(copy)


def test_a_changed_byte_never_changes_the_result_unnoticed(copy):
    original, expected, refusals = copy.read_bytes(), read_archive(copy), 0
    positions = range(0, len(original), 13)
    for position in positions:
        copy.write_bytes(original[:position] + bytes([original[position] ^ 4]) + original[position + 1 :])
        try:
            assert read_archive(copy) == expected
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
        file.attrs["version"] = 3
        del file["manifest"]
    assert is_archive(copy)
    with pytest.raises(InputError, match=r"version 3.*Upgrade"):
        read_archive(copy)


def test_other_files_are_not_archives(tmp_path):
    with h5py.File(tmp_path / "cube.h5", "w") as file:
        file["data"], file.attrs["format"] = np.ones((3, 3)), [1, 2]
    (tmp_path / "text.h5").write_text("rows,columns")
    for name, message in ("cube.h5", "not an fctn"), ("text.h5", "not an fctn"), ("absent.h5", "Cannot read"):
        assert not is_archive(tmp_path / name)
        with pytest.raises(InputError, match=message):
            read_archive(tmp_path / name)
