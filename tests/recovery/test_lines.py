"""Stripes, dead lines and stuck pixels; and the lines of a scene, which are none of these."""

import pickle

import numpy as np
import pytest
from skimage import data

import fctn_cli
from fctn_cli.cli import run
from fctn_cli.recovery.calibration.lines import search
from fctn_cli.recovery.calibration.lines.search import find_lines
from fctn_cli.recovery.measurement.mask import find_holes
from tests.scenes import psnr, sampled, scene, unit

TRUTH = 0.2 + 0.6 * scene((72, 80, 8))
NOISE = 0.02 * np.random.default_rng(0).standard_normal(TRUTH.shape, np.float32)
BANDS = {"one band": [3], "all bands": list(range(8))}


def found(values):
    return find_lines(values, float(np.nanmin(values)), float(np.nanmax(values)))


@pytest.mark.parametrize("along", ["column", "row"])
@pytest.mark.parametrize("bands", BANDS)
@pytest.mark.parametrize("stretch", [(0, 72), (20, 60)], ids=["whole", "partial"])
@pytest.mark.parametrize("kind", ["offset", "gain", "dead", "hot"])
@pytest.mark.parametrize("rate", [1, 0.6])
def test_faulty_lines_are_found_and_undone(along, bands, stretch, kind, rate):
    clean, columns = TRUTH + NOISE / 4, [9, 30, 47, 66]
    gain, offset = {"offset": (1, 0.15), "gain": (1.4, 0), "dead": (0, 0), "hot": (0, 1)}[kind]
    struck, observed = np.ix_(range(*stretch), columns, BANDS[bands]), clean.copy()
    observed[struck] = gain * clean[struck] + offset
    observed = sampled(observed, rate)
    turn = (lambda values: values.swapaxes(0, 1)) if along == "row" else (lambda values: values)
    lines = found(turn(observed))
    mended = turn(lines.undone(turn(observed)))
    assert {(line["along"], line["index"]) for line in lines.listed()} == {(along, column) for column in columns}
    assert {band for line in lines.listed() for band in line["bands"]} == set(BANDS[bands])
    if gain:
        assert np.nansum((mended - clean)[:, columns] ** 2) < 0.1 * np.nansum((observed - clean)[:, columns] ** 2)
    else:
        assert np.isnan(mended[struck]).all()


def test_an_offset_in_every_column():
    observed = TRUTH + NOISE + 0.05 * np.random.default_rng(1).standard_normal((80, 8), np.float32)
    assert psnr(TRUTH + NOISE, found(observed).undone(observed)) > psnr(TRUTH + NOISE, observed) + 6


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("feature", ["road", "wide road", "field edge", "frame", "bright frame", "blurred", "band"])
def test_lines_of_the_scene_are_no_stripes(feature, noise):
    values, asphalt = TRUTH.copy(), np.linspace(0.7, 0.85, 8)
    match feature:
        case "road":
            values[:, 40] = values[20] = asphalt
        case "wide road":
            values[:, 40:43] = asphalt
        case "field edge":
            values[:, 40:] += 0.2
        case "frame":
            values[:, :2] = values[-1] = 0
        case "bright frame":
            values[:, 0] += 0.2
        case "blurred":
            values[:, 39:42] += np.array([0.075, 0.3, 0.075])[:, None]
        case "band":
            values[30:37, :, 2] += 0.2
    assert found(values + noise * NOISE).listed() == []


@pytest.mark.parametrize("noise", [0, 0.12])
@pytest.mark.parametrize("name", ["astronaut", "brick", "camera", "page", "coffee", "stereo_motorcycle"])
def test_photographs_have_no_stripes(name, noise):
    photo = getattr(data, name)()
    photo = unit(photo[0] if isinstance(photo, tuple) else photo)
    assert found(photo + noise * np.random.default_rng(0).standard_normal(photo.shape, np.float32)).listed() == []


def test_the_rules_of_a_noisy_chart_are_no_stripes():
    chart = np.full((96, 96, 1), 0.8)
    chart[10::9, 20:70] = chart[15:80, 80] = 0.2
    bands = chart * np.linspace(0.5, 1, 16) + 0.1 * np.random.default_rng(0).standard_normal((96, 96, 16))
    assert found(bands).listed() == []


def test_a_response_with_both_gain_and_offset_that_clips():
    """As a column of a tomograph's detector: too bright where the scene is bright, and zero where it is dark."""
    angle, place = np.ogrid[:300, :60]
    truth = 0.45 + 0.4 * np.sin(angle / 16 + place / 40) + 0.004 * np.random.default_rng(0).standard_normal((300, 60))
    observed = truth.copy()
    observed[:, 25] = np.maximum(1.8 * truth[:, 25] - 0.36, 0)
    lines = found(observed)
    mended, (dead, stripe) = lines.undone(observed), lines.listed()
    assert (dead["kind"], stripe["kind"], dead["index"], stripe["index"]) == ("dead", "gain", 25, 25)
    assert (*stripe["gain"], *stripe["offset"]) == pytest.approx((1.8, -0.36), abs=0.02)
    assert np.array_equal(np.isnan(mended), observed == 0)
    assert np.nanmax(np.abs(mended - truth)) < 0.01


@pytest.mark.parametrize("value", [0, 1])
def test_a_pixel_that_is_stuck_in_all_bands(value):
    stuck = np.random.default_rng(0).random(TRUTH.shape[:2]) < 0.005
    observed = np.where(stuck[..., None], np.float32(value), TRUTH + 2 * NOISE)
    result = fctn_cli.restore(observed, command="robust", error=False, effort="fast")
    assert result.outliers[stuck].all()
    assert psnr(TRUTH[stuck], result.values[stuck]) > 32


def mixed():
    observed = TRUTH + NOISE * np.linspace(1, 4, 8, dtype=np.float32)
    observed[:, [9, 30, 47, 66], 2] += 0.2
    observed[[12, 50], :, 5] = 0
    return observed


def test_windows_and_blocks_see_the_lines_of_the_whole(monkeypatch):
    observed = mixed()
    whole = found(observed)
    monkeypatch.setattr(search, "WINDOW_ENTRIES", 1)
    assert [line["index"] for line in found(observed).listed()] == [line["index"] for line in whole.listed()]
    index = slice(10, 40), np.r_[60:80, 0:70], slice(1, 6)  # across the date line, with columns taken twice
    part = pickle.loads(pickle.dumps(whole.part(index)))
    np.testing.assert_array_equal(part.undone(observed[index]), whole.undone(observed)[index])


def test_blocks_share_one_sensor_and_leave_no_seam(monkeypatch):
    whole = fctn_cli.restore(mixed(), command="robust", error=False)
    monkeypatch.setattr("fctn_cli.recovery.blocks.LONGEST_SIDE", 50)
    blocks = fctn_cli.restore(mixed(), command="robust", error=False)
    assert blocks.report["blocks"] == 4
    assert {(line["kind"], line["index"]) for line in whole.report["lines"]} == {
        *(("offset", column) for column in (9, 30, 47, 66)),
        *(("dead", row) for row in (12, 50)),
    }
    assert all(blocks.report[key] == whole.report[key] for key in ("lines", "band_noise", "noise_model"))
    assert psnr(TRUTH, whole.values) > 39
    for axes in ((0, 2), (1, 2)):
        errors = [np.sqrt(np.mean((each.values - TRUTH) ** 2, axes)) for each in (blocks, whole)]
        assert np.all(errors[0] < 1.25 * errors[1])


@pytest.mark.parametrize("lines", ["auto", "keep"])
def test_the_closing_line_counts_the_lines_unless_they_are_kept(lines, tmp_path, capsys):
    observed = TRUTH.copy()
    observed[:, [9, 30, 47], 2:4] += 0.1
    np.save(source := tmp_path / "in.npy", observed)
    assert run(["robust", str(source), "-o", str(tmp_path / "out.npy"), "--effort", "fast", "--lines", lines]) == 0
    said, offset = capsys.readouterr().err, np.median((np.load(tmp_path / "out.npy") - TRUTH)[:, 30, 2])
    assert ("Changed 3 faulty lines" in said) == (lines == "auto")
    assert "--lines had no effect" not in said
    assert offset == pytest.approx(0.1 * (lines == "keep"), abs=0.003)


def test_a_pixel_that_chance_left_without_a_sample_is_not_dead():
    known = np.random.default_rng(1).random((60, 144, 176)) < 0.2
    known[:, 11, 12] = False
    assert not find_holes(known).any()
    known[:, [40, 90], [7, 99]] = False
    assert find_holes(known).sum() == 3 * 60
