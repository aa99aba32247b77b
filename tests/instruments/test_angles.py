import json
import math
from pathlib import Path

import nibabel
import numpy as np
import pytest
import xarray as xr

import fctn_cli
from fctn_cli.jobs.single.plan import make_plan, resumed
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.recovery.calibration.wraps import circle_of, looks_wrapped
from fctn_cli.recovery.measurement.circle import Circle
from fctn_cli.recovery.measurement.instrument import Instrument
from tests.scenes import scene

UNWRAPPED = 3 * (scene((40, 44, 6)) - 0.5)  # in turns


def apart(angles, others, period):
    return np.abs((angles - others + period / 2) % period - period / 2)


def clouded(values):
    cover = np.stack([scene(values.shape[:2], seed) for seed in range(values.shape[2])], 2)
    return np.where(cover > np.quantile(cover, 0.75), np.nan, values)


def series(values, **attributes):
    return xr.DataArray(values.astype("f4"), dims=("y", "x", "time"), name="v", attrs=attributes)


@pytest.mark.parametrize("attributes", [{"standard_name": "wind_from_direction"}, {"units": "degrees true"}])
def test_a_direction_is_filled_across_north(fctn, read, attributes):
    truth = (120 * UNWRAPPED % 360).astype("f4")
    given = clouded(truth)
    series(given, **attributes).to_netcdf("in.nc")
    assert "from 0 to 360" in fctn("complete in.nc -o out.nc --save-error error.nc --effort fast").err
    result, error, gaps = *(xr.load_dataarray(name).values for name in ("out.nc", "error.nc")), np.isnan(given)
    misses, report = apart(result, truth, 360)[gaps], read("out.nc.json")
    assert misses.max() < 45 and result.min() >= 0 and result.max() <= 360
    assert np.array_equal(result[~gaps], truth[~gaps]) and not error[~gaps].any()
    assert np.mean(misses < 1.96 * error[gaps]) > 0.85
    assert (report["scale"], report["period"]) == ("angle", 360)
    # The errors are stated in degrees, and as boldly as those of the same field without its wraps.
    plain = fctn_cli.restore(np.where(gaps, np.nan, 120 * UNWRAPPED), axes="YXT", effort="fast")
    worse = misses.mean() / np.abs(plain.values - 120 * UNWRAPPED)[gaps].mean()
    assert 0.5 < error[gaps].mean() / plain.error[gaps].mean() / worse < 2
    assert 0.5 < report["held_out_error"] / plain.report["held_out_error"] / worse < 2


@pytest.mark.parametrize(
    ("name", "sidecar", "period"),
    [
        ("sub-01_part-phase_T2starw", {"Units": "rad"}, math.tau),
        ("sub-01_phasediff", None, 8192),
        ("gre", {"ImageType": ["ORIGINAL", "PRIMARY", "P", "ND"]}, 8192),
    ],
)
def test_a_phase_is_denoised_on_the_circle(fctn, read, name, sidecar, period):
    noise = 0.03 * np.random.default_rng(0).standard_normal(UNWRAPPED.shape)
    given = period * ((UNWRAPPED + noise) % 1 - 0.5)
    nibabel.Nifti1Image(given.astype("f4"), np.eye(4)).to_filename(f"{name}.nii.gz")
    if sidecar:
        Path(f"{name}.json").write_text(json.dumps(sidecar))
    fctn(f"robust {name}.nii.gz -o out.nii --save-difference taken.nii --effort fast")
    result, taken = (nibabel.load(each).get_fdata() / period for each in ("out.nii", "taken.nii"))
    assert np.sqrt(np.mean(apart(result, UNWRAPPED - 0.5, 1) ** 2)) < 0.02
    assert np.abs(result).max() <= 0.5001 and taken.std() < 0.04
    assert read("out.nii.json")["noise"] / period == pytest.approx(0.03, rel=0.3)


def test_blocks_are_joined_on_the_circle():
    """Around north, two blocks that differ by a degree would otherwise be blended to south."""
    truth = 20 * (scene((700, 24)) - 0.5) % 360
    seen = np.random.default_rng(0).random(truth.shape) < 0.5
    with pytest.warns(UserWarning, match="guess"):
        restored = fctn_cli.restore(truth, seen, scale="angle", effort="fast")
    assert restored.report["blocks"] == 2 and apart(restored.values, truth, 360).max() < 5


def test_blocks_that_were_restored_as_plain_numbers_are_not_resumed():
    settings = Settings.parse(command="complete", input="in.nc")
    plan = make_plan(UNWRAPPED, settings, 0, Instrument(circle=Circle(0, 360)))
    assert resumed(plan, settings, (40, 30, 6), None).tiling.tile_shape == (40, 44, 6, 2)


def test_a_data_array_says_that_it_is_a_direction():
    given = series(clouded(120 * UNWRAPPED % 360), standard_name="sea_surface_wave_to_direction")
    with pytest.warns(UserWarning, match="standard name"):
        assert fctn_cli.restore(given, effort="fast", error=False).report["scale"] == "angle"


@pytest.mark.parametrize(("values", "units"), [(math.tau * UNWRAPPED, "rad"), (45 + 20 * UNWRAPPED, "degree")])
def test_an_unwrapped_phase_and_a_slope_stay_linear(fctn, read, values, units):
    series(clouded(values), units=units).to_netcdf("in.nc")
    fctn("complete in.nc -o out.nc --effort fast")
    assert read("out.nc.json")["scale"] == "linear"


def test_wrapped_values_without_a_label_get_a_warning(fctn):
    np.save("in.npy", clouded(UNWRAPPED % 1 * 360))
    assert "--scale angle" in fctn("complete in.npy -o out.npy --effort fast").err
    assert "--scale angle" not in fctn("complete in.npy -o linear.npy --effort fast --scale linear").err
    assert "quantizer" in fctn("quantize in.npy --scale angle", code=2).err


def test_two_tones_and_outliers_do_not_look_wrapped():
    rng, smooth = np.random.default_rng(0), scene((80, 80))
    tones = (smooth > 0.5) + 0.01 * rng.standard_normal(smooth.shape)
    salted = np.where(rng.random(smooth.shape) < 0.3, rng.integers(0, 2, smooth.shape), smooth)
    for values in (tones, 360 * salted, 360 * smooth):
        assert not looks_wrapped(values, values.min(), values.max())


@pytest.mark.parametrize(("start", "period"), [(0, 180), (-180, 360), (0, 24), (0, 4096), (-math.pi, math.tau)])
def test_the_turn_is_found_from_the_values(start, period):
    values = start + period * (UNWRAPPED % 1)
    circle = circle_of(values, values.min(), values.max(), None)
    assert (circle.start, circle.period) == (start, period)
