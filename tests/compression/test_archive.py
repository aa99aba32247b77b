import json
from pathlib import Path

import h5py
import numpy as np
import pytest

from fctn_cli.compression import decode, encode
from fctn_cli.compression.archive import is_archive, read_archive, write_archive
from fctn_cli.errors import InputError
from fctn_cli.files import Header
from tests.compression import plain_reader
from tests.compression.cubes import psnr_of, sample_cube

# Users hold archives like this one. It is never made again: a change that breaks it needs a new version.
VERSION_1 = Path(__file__).with_name("version1.h5")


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
