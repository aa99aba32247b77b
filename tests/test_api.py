"""fctn_cli.restore"""

import inspect
import json
import pydoc
import subprocess
import sys

import numpy as np
import pytest

import fctn_cli
from fctn_cli.cli import run
from fctn_cli.options import COMMAND_OPTIONS, FLAGS, MACHINE, METHOD, PAPER, SIZE
from tests.scenes import psnr, sampled, scene

xr = pytest.importorskip("xarray")

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DAYS = np.array([0, 1, 2, 12, 13, 14, 30, 31, 45, 46])


@pytest.fixture
def series():
    """Drifts with the date. Time lies between the picture's axes, which no guess from the shape would find."""
    values = scene((24, 26))[:, None] + 0.01 * DAYS[:, None] * scene((24, 26))[::-1, None]
    coordinates = {
        "lat": np.linspace(10, 0, 24),
        "when": np.datetime64("2024-01-01", "ns") + DAYS.astype("m8[D]"),
        "lon": np.linspace(0, 12, 26),
    }
    return xr.DataArray(values.astype("f4"), coordinates, list(coordinates), "sst", {"units": "K", "valid_max": 9})


def clouded(series):
    data = series.copy()
    data[4:12, 3, 5:15] = data[10:20, 6, 2:12] = np.nan
    return data


def test_an_array_gives_values_errors_and_a_report():
    truth = scene((30, 34, 6)) + 0.01 * np.random.default_rng(1).standard_normal((30, 34, 6), np.float32)
    data = sampled(truth, 0.5)
    restored, hidden = fctn_cli.restore(data), np.isnan(data)
    assert psnr(truth, restored.values) > 38 and restored.outliers is None
    assert (restored.error[~hidden] == 0).all()
    assert 0.85 < np.mean(np.abs(restored.values - truth)[hidden] < 1.96 * restored.error[hidden]) < 0.995
    report = json.loads(json.dumps(restored.report))
    assert report["missing_share"] == pytest.approx(hidden.mean()) and report["warnings"] == []
    assert report["stages"] and "save_error" not in report["settings"]
    plain = fctn_cli.restore(data, error=False)
    assert plain.error is None and np.array_equal(plain.values, fctn_cli.complete(data))


@pytest.mark.parametrize("asking", [{"command": "robust"}, {"outliers": "entry"}, {"robust": True}])
def test_outliers_come_back_as_a_map(asking):
    truth = scene((30, 34, 6))
    struck = np.random.default_rng(0).random(truth.shape) < 0.05
    restored = fctn_cli.restore(truth + 2 * struck, effort="fast", **asking)
    assert restored.outliers.dtype == bool and np.mean(restored.outliers == struck) > 0.99
    assert psnr(truth, restored.values) > 40


def test_a_data_array_is_restored_as_its_file_is_and_keeps_its_labels(series, tmp_path):
    data = clouded(series)
    restored = fctn_cli.restore(data)
    assert restored.report["axes"] == ["row", "time", "column"]
    xr.testing.assert_identical(restored.values.where(data.notnull()), data)
    assert np.abs(restored.values - series).max() < 0.03
    assert (restored.error.name, restored.error.attrs) == ("sst", {"units": "K"})
    xr.testing.assert_identical(restored.error.coords.to_dataset(), data.coords.to_dataset())

    data.to_netcdf(tmp_path / "in.nc")
    outputs = ["-o", str(tmp_path / "out.nc"), "--save-error", str(tmp_path / "error.nc")]
    assert run(["complete", str(tmp_path / "in.nc"), *outputs]) == 0
    xr.testing.assert_allclose(xr.load_dataarray(tmp_path / "out.nc"), restored.values)
    xr.testing.assert_allclose(xr.load_dataarray(tmp_path / "error.nc"), restored.error)


def test_dates_count_in_any_calendar(series):
    pytest.importorskip("cftime")
    data = series.where(series.when != series.when[3])
    noleap = data.rename(when="time").convert_calendar("noleap").rename(time="when")
    dated, undated, model = (
        fctn_cli.restore(each, error=False).values.values
        for each in (data, data.drop_vars("when").rename(when="time"), noleap)
    )
    assert np.abs(dated - series.values).max() < 0.3 * np.abs(undated - series.values).max()
    np.testing.assert_allclose(model, dated, atol=1e-4)


def test_a_labelled_mask_is_laid_by_its_coordinates(series):
    good = xr.ones_like(series.isel(when=0, drop=True), bool)
    good[:3] = False
    data = series.where(good, 99)
    restored = fctn_cli.restore(data, good.T.isel(lat=slice(None, None, -1)), effort="fast")
    assert restored.values.max() < 9 and np.array_equal(restored.values[3:], series[3:])
    with pytest.raises(ValueError, match="lon coordinates are not the data's"):
        fctn_cli.restore(data, good.assign_coords(lon=good.lon + 0.1))


def test_a_declared_fill_value_is_missing_and_land_may_stay_so(series):
    data = (1000 * clouded(series)).fillna(-9999).astype("i2").assign_attrs(_FillValue=-9999)
    data[:5, :, :5] = -9999
    restored = fctn_cli.restore(data, leave_unobserved=True, effort="fast")
    land = (data == -9999).all("when").broadcast_like(data)
    assert restored.values.dtype == np.int16
    assert ((restored.values == -9999) == land).all() and (restored.error.isnull() == land).all()


def test_doubts_and_idle_options_are_warnings():
    with pytest.warns(UserWarning) as caught:
        restored = fctn_cli.restore(scene((20, 22)), max_iterations=3)
    assert "nothing to fill" in restored.report["warnings"][0]
    assert [str(each.message)[:16] for each in caught] == ["There is nothing", "--max-iterations"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sr": 0.5}, "no option sr"),
        ({"command": "compress"}, "one of"),
        ({"command": "complete", "noise": "rician"}, "not an option"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        fctn_cli.restore(scene((8, 8)), **options)


def test_compress_takes_a_bound():
    data = scene((20, 22, 4))
    assert 0.005 < np.abs(fctn_cli.expand(fctn_cli.compress(data, max_error=0.01)) - data).max() <= 0.01


def test_xarray_is_not_needed():
    code = "import sys; sys.modules['xarray'] = None; import fctn_cli; fctn_cli.restore([[1, 2], [3, float('nan')]])"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("command", ["complete", "robust", "quantize", "compress"])
def test_the_keywords_are_the_flags_that_need_no_file(command):
    function = getattr(fctn_cli, command)
    parameters = inspect.signature(function).parameters
    wanted = {name for name in COMMAND_OPTIONS[command] if FLAGS[name].panel in (SIZE, METHOD, PAPER, MACHINE)}
    assert {*wanted, "axes", "missing"} <= parameters.keys() <= {"array", *COMMAND_OPTIONS[command]}
    assert (parameters["seed"].default, parameters["threads"].default) == (0, None)
    assert "seed: Seeds all that is random" in pydoc.render_doc(function)
    with pytest.raises(TypeError, match="no option overwrite"):
        function(scene((8, 8)), overwrite=True)


def test_keywords_have_their_flags_effect():
    data = scene((20, 22, 4))
    marked = np.where(np.isnan(sampled(data, 0.7)), -9, data)
    marked[:6, :6] = -9
    filled = fctn_cli.complete(marked, missing=-9, leave_unobserved=True, scale="linear", effort="fast")
    assert np.isnan(filled[:6, :6]).all() and np.nanmax(np.abs(filled - data)) < 0.2
    archive = fctn_cli.compress(marked, missing=-9, max_error=0.01)
    assert np.array_equal(np.isnan(fctn_cli.expand(archive)), marked == -9)


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(UserWarning) as caught:
        fctn_cli.restore(scene((8, 8)))
    assert caught[0].filename == __file__
