"""compress, expand and info as commands."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
from numpy.random import default_rng

from fctn_cli.compression import decoder, encoder
from fctn_cli.compression.fitting import bound
from fctn_cli.files import open_cube
from tests.compression.cubes import loaded, low_rank, scene


def save(values, **attributes):
    with h5py.File("in.h5", "w") as file:
        file["data"] = values
        file["data"].attrs.update(attributes)


def physical(path):
    with open_cube(Path(path)) as cube:
        return cube.values[()]


def report():
    return json.loads(Path("a.h5.json").read_text())


def kelvin():
    """Packed temperatures as days × rows × columns, with a gap."""
    stored = np.rint(900 * scene(40, 36, 5)).astype(np.int16).transpose(2, 0, 1).copy()
    stored[1, 4:9, 4:9] = -32768
    save(stored, scale_factor=0.01, add_offset=285.0, _FillValue=np.int16(-32768), units="K")
    return stored


def test_a_bound_is_in_physical_units_and_is_reported_and_shown(fctn):
    kelvin()
    fctn("compress in.h5 --max-error 0.035 --psnr 30 -o a.h5")
    fctn("expand a.h5 -o back.h5")
    np.testing.assert_array_equal(np.isnan(physical("back.h5")), np.isnan(physical("in.h5")))
    assert report()["max_error"] == np.nanmax(np.abs(physical("back.h5") - physical("in.h5"))) == pytest.approx(0.03)
    stages = {stage["name"]: stage for stage in report()["stages"]}
    assert list(stages) == ["Tucker decomposition", "quantization", "corrections", "entropy coding", "check"]
    assert stages["corrections"]["settings"]["step"] == pytest.approx(0.07, rel=0.01)
    assert 0 < sum(stage["seconds"] for stage in stages.values()) <= report()["seconds"]

    facts, text = json.loads(fctn("info a.h5 --json")), fctn("info a.h5")
    assert (facts["promise"], facts["archive_version"]) == ({"psnr": 30, "max_error": 0.035}, 3)
    assert all(facts[key] == report()[key] for key in ("max_error", "psnr", "relative_error", "bytes"))
    assert "every entry within 0.035 K" in text
    assert "largest error 0.03 K" in text


def test_info_says_what_an_older_archive_does_not_record(fctn):
    shutil.copy(Path(__file__).with_name("version1.h5"), "old.h5")
    text = fctn("info old.h5")
    assert "not recorded" in text
    assert "PSNR 40." in text


@pytest.mark.parametrize("suffix", ["h5", "nc", "tif", "hdr", "npy", "nii"])
def test_masked_integers_that_use_their_whole_range_come_back_exactly(suffix, fctn):
    stored, seen = default_rng(0).integers(0, 256, (30, 28, 3), np.uint8), default_rng(1).random((30, 28)) < 0.9
    save(stored)
    np.save("seen.npy", seen)
    fctn("compress in.h5 --axes row,column,band --mask seen.npy --max-error 0.9 -o a.h5")
    fctn(f"expand a.h5 -o back.{suffix}")
    with open_cube(Path(f"back.{suffix}")) as cube:
        back = cube.values[()].transpose(np.argsort(cube.header.order)) if suffix == "npy" else cube.values[()]
    np.testing.assert_array_equal(back, np.where(seen[..., None], stored, np.nan))


def test_integers_too_wide_for_float64_keep_the_bound_or_are_refused(fctn):
    stored = 2**60 + default_rng(0).integers(0, 10**5, (20, 20))
    save(stored)
    assert "Give a larger --max-error" in fctn("compress in.h5 --max-error 0.5 -o a.h5", code=2)
    fctn("compress in.h5 --max-error 520 -o a.h5")
    fctn("expand a.h5 -o back.npy")
    assert np.abs(np.load("back.npy") - stored).max() <= 520


def test_an_archive_that_fails_its_check_is_not_written(fctn, monkeypatch):
    kelvin()
    pack = bound.pack_integers
    monkeypatch.setattr(bound, "pack_integers", lambda counts, *tiles, **_: pack(counts[::-1], *tiles))
    assert "fails its check" in fctn("compress in.h5 --max-error 0.02 -o a.h5", code=1)
    assert [path.name for path in Path().iterdir()] == ["in.h5"]


def test_a_tolerance_that_an_offset_makes_coarse_gets_a_warning(fctn):
    kelvin()
    assert "standard deviation" in fctn("compress in.h5 --tol 0.002 -o a.h5")
    assert len(report()["warnings"]) == 1
    fctn("compress in.h5 --tol 0.0001 -o a.h5")
    assert report()["warnings"] == []
    save(scene(40, 36, 5))
    fctn("compress in.h5 --tol 0.1 -o a.h5")
    assert report()["warnings"] == []


def test_an_undeclared_sentinel_gets_a_warning(fctn):
    values = scene(40, 36, 5)
    values[:8, :8] = -9999
    save(values)
    assert "--missing" in fctn("compress in.h5 --psnr 40 -o a.h5")
    assert "-9999" in report()["warnings"][0]


def test_classes_are_compressed_only_exactly(fctn):
    classes = default_rng(0).choice(np.uint8([1, 4, 9]), (20, 20))
    save(classes, flag_values=np.uint8([1, 4, 9]))
    for target in "--psnr 60", "--max-error 1":
        assert "--max-error 0" in fctn(f"compress in.h5 {target} -o a.h5", code=2)
    fctn("compress in.h5 --max-error 0.5 -o a.h5")
    fctn("expand a.h5 -o back.h5")
    np.testing.assert_array_equal(physical("back.h5"), classes)


def test_a_bound_on_bands_with_gains_says_which_units_it_is_in(fctn):
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 500_000, 0, -30, 4_000_000)}
    with rasterio.open("in.tif", "w", width=9, height=9, count=2, dtype="int16", **place) as file:
        file.write(default_rng(0).integers(1, 99, (2, 9, 9), np.int16))
        file.scales = 2.0, 5.0
    fctn("compress in.tif --max-error 3 -o a.h5")
    assert "before the gains" in report()["warnings"][0]


def test_a_format_that_rounds_the_values_again_gets_a_warning(fctn):
    kelvin()
    fctn("compress in.h5 --max-error 0 -o a.h5")
    assert "adds its own error" in fctn("expand a.h5 -o back.mrc")
    assert "adds its own error" not in fctn("expand a.h5 -o back.npy")


@pytest.mark.parametrize(
    ("name", "misleads"), [("a.nc", 1), ("a.TIF", 1), ("a.zarr", 1), ("a.h5", 0), ("a.fctn.h5", 0), ("a.v2", 0)]
)
def test_an_archive_under_another_format_s_name_gets_a_warning_and_still_opens(name, misleads, fctn):
    kelvin()
    assert fctn(f"compress in.h5 --psnr 40 -o {name}").count("other programs will misread it") == misleads
    assert "fctn archive" in fctn(f"info {name}")
    fctn(f"compress {name} --psnr 30 -o again.h5")


@pytest.mark.parametrize("command", ["complete", "robust --effort fast", "compress --max-error 0"])
def test_a_command_gives_for_an_archive_what_it_gives_for_the_expanded_file(command, fctn):
    kelvin()
    fctn("compress in.h5 --max-error 0.02 -o a.fctn.h5")
    fctn("expand a.fctn.h5")
    results = []
    for name in "a.fctn.h5", "a_expand.h5":
        fctn(f"{command} {name} -o from_{name[:2]}.h5")
        results.append(physical(f"from_{name[:2]}.h5"))
    np.testing.assert_array_equal(*results)
    if command == "complete":
        with h5py.File("from_a..h5") as file:
            assert (list(file), file["data"].dtype, file["data"].attrs["units"]) == (["data"], np.int16, "K")


def test_archives_serve_as_masks_references_and_scenes_of_a_folder(fctn):
    truth = scene(30, 28, 3)
    Path("days").mkdir()
    for day in range(3):
        np.save("day.npy", truth[..., day])
        fctn(f"compress day.npy --max-error 0 -o days/2020-01-0{day + 1}.fctn.h5 --report r.json")
    np.save("seen.npy", default_rng(0).random((30, 28)) < 0.7)
    fctn("compress seen.npy --max-error 0 -o seen.fctn.h5")
    fctn("compress days --max-error 0 -o all.fctn.h5")
    np.testing.assert_array_equal(physical("all.fctn.h5"), truth)
    fctn("complete all.fctn.h5 --mask seen.fctn.h5 --reference all.fctn.h5 --missing 0.5 --report a.h5.json")
    assert report()["missing_share"] == pytest.approx(0.3, abs=0.05)
    assert report()["mpsnr"] > 25


def test_a_region_decodes_only_its_blocks(fctn, monkeypatch):
    stored, unpacked, unpack = kelvin(), [], decoder.Unpacked
    monkeypatch.setattr(encoder, "LONGEST_SIDE", 20)
    fctn("compress in.h5 --axes time,row,column --max-error 0 -o a.h5")
    monkeypatch.setattr(decoder, "Unpacked", lambda block, *more: unpacked.append(block.start) or unpack(block, *more))
    fctn("expand a.h5 --region 1,:12,3:-2 -o part.h5")
    assert (report()["blocks"], sorted(unpacked)) == (4, [(0, 0, 0), (0, 18, 0)])
    with h5py.File("part.h5") as file:
        np.testing.assert_array_equal(file["data"], stored[1:2, :12, 3:-2])


def test_a_region_keeps_its_place_on_the_map(fctn):
    stored = np.rint(900 * scene(40, 36, 3)).astype(np.int16).transpose(2, 0, 1)
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 500_000, 0, -30, 4_000_000)}
    with rasterio.open("in.tif", "w", width=36, height=40, count=3, dtype="int16", **place) as file:
        file.write(stored)
    fctn("compress in.tif --max-error 0 -o a.h5")
    ranges = {"row": "10:30", "column": "5:", "band": ":"}
    fctn(f"expand a.h5 -o part.tif --region {','.join(map(ranges.get, report()['axes']))}")
    with rasterio.open("part.tif") as file:
        assert file.transform == rasterio.Affine(30, 0, 500_150, 0, -30, 3_999_700)
        np.testing.assert_array_equal(file.read(), stored[:, 10:30, 5:])


@pytest.mark.parametrize("region", ["0:46", "9:9", "45", "-46:", "0:9:2", "a", ":,:,:,:", "1,,2"])
def test_a_bad_region_is_refused_in_one_line(region, fctn):
    shutil.copy(Path(__file__).with_name("version2.h5"), "a.h5")
    text = fctn(f"expand a.h5 --region={region} -o part.h5", code=2)
    assert (text.count("\n"), "--region" in text, Path("part.h5").exists()) == (1, True, False)


@pytest.mark.parametrize(
    ("target", "flag", "has_effect"),
    [
        ("--rank 5,5,4 --power 0 --oversampling 1", "--sketch gaussian", True),
        ("--rank 5,5,4", "--mode-order 2,1,0", True),
        ("--rank 5,5,4 --sketch gaussian", "--power 0", True),
        ("--rank 5,5,4 --sketch gaussian", "--oversampling 1", True),
        ("--rank 5,5,4 --sketch gaussian --power 0", "--seed 1", True),
        ("--rank 5,5,4 --sketch gaussian", "--block 2", False),
        ("--rank 5,30,12", "--mode-order 2,1,0", False),
        ("--rank 32,30,12", "--sketch gaussian", False),
        ("--rank 32,30,4", "--power 3", False),
        ("--rank 32,30,4", "--oversampling 11", False),
        ("--tol 0.05 --power 0 --block 2", "--sketch gaussian", True),
        ("--tol 0.05", "--mode-order 2,1,0", True),
        ("--tol 0.05 --sketch gaussian --block 2", "--power 0", True),
        ("--tol 0.05 --sketch gaussian --power 0", "--block 2", True),
        ("--tol 0.05 --sketch gaussian", "--oversampling 1", False),
        ("--max-error 0.001 --sketch gaussian --block 2", "--power 0", True),
    ],
)
def test_a_flag_changes_the_archive_or_is_said_to_have_no_effect(target, flag, has_effect, fctn):
    rng = default_rng(0)
    save(sum(0.6**term * low_rank((32, 30, 12), (1, 1, 1), rng) for term in range(30)))
    command = f"compress in.h5 --axes row,column,band {target} -o a.h5"
    fctn(command)
    plain = loaded("a.h5")[0].blocks
    text = fctn(f"{command} {flag}")
    assert (loaded("a.h5")[0].blocks != plain) == has_effect
    assert (f"{flag.split()[0]} had no effect" not in text) == has_effect
