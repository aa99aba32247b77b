"""--every"""

import json
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import fctn_cli
from fctn_cli.files import open_cube, write_cube
from fctn_cli.files.labels import dates
from fctn_cli.jobs.reports import preview
from fctn_cli.jobs.reports.courses import HEIGHT, LEGEND, REJECTED, RESULT, draw_courses
from tests.products import netcdf, raster
from tests.scenes import scene

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FIRST = 19000.0  # 2022-01-08
GIVEN = FIRST + np.array([0, 4, 9, 13, 20, 24, 31, 36, 42, 47])
REGULAR = FIRST + np.arange(0, 41, 10)
QUICK = "--effort fast --no-preview"


def season(days):
    """time × rows × columns"""
    return (2000 + 500 * scene((20, 22)) * (2 + np.sin((np.reshape(days, (-1, 1, 1)) - FIRST) / 20))).astype("f4")


def opened(path):
    """A result's dates, and its values with time first."""
    with open_cube(path) as cube:
        return cube.axes[-1].coordinates, np.moveaxis(cube.values[()], -1, 0)


@pytest.fixture
def series(fctn):
    netcdf("in.nc", season(GIVEN), GIVEN, others={"w": season(GIVEN)}, units="K")
    with open_cube("in.nc", dataset="v") as cube:
        for name in ("in.tif", "in.h5", "in.zarr", "in.img"):
            write_cube(name, cube.values, cube.header)
    for day, values in zip(GIVEN, season(GIVEN), strict=True):
        raster(f"in/s_{dates.text(day)}.tif", values, tags={"ACQUISITION_DATE": dates.text(day)})
        netcdf(f"daily/{dates.text(day)}.nc", values[None], [day])


@pytest.mark.parametrize(
    ("name", "ending"),
    [
        *(("in.nc --dataset v", ending) for ending in (".nc", ".h5", ".tif", ".zarr", ".img", ".frames")),
        *((f"in{ending}", ending) for ending in (".tif", ".h5", ".zarr", ".img")),
        *((name, ending) for name in ("in", "daily") for ending in ("", ".nc", ".tif")),
    ],
)
def test_the_result_and_its_errors_lie_on_regular_dates(fctn, series, name, ending):
    said = fctn(f"complete {name} --every 10d -o out{ending} --save-error error{ending} {QUICK}").err
    (days, values), (error_days, errors) = opened(f"out{ending}"), opened(f"error{ending}")
    assert days == error_days == tuple(REGULAR) and "nothing to fill" not in said and "the dates" not in said
    assert_allclose(values, season(REGULAR), atol=12)
    assert_array_equal(values[[0, 2]], season(GIVEN)[[0, 4]])
    assert not errors[[0, 2]].any() and errors[[1, 3, 4]].all()
    assert json.loads(Path(f"out{ending}.json").read_text())["dates"][:2] == ["2022-01-08", "2022-01-18"]
    if ending in ("", ".frames"):
        assert min(Path(f"out{ending}").iterdir()).name == f"2022-01-08.{'nc' if name == 'daily' else 'tif'}"


def test_netcdf_keeps_its_names_and_units_though_the_number_of_dates_stays(fctn):
    days = FIRST + np.array([0, 7, 22, 28, 41])
    times = xr.Variable("valid_time", ((days - FIRST) * 24).astype("i4"), {"units": "hours since 2022-01-08"})
    times.attrs["bounds"] = "edges"
    variables = {"t2m": (("valid_time", "y", "x"), season(days)), "edges": (("valid_time", "two"), np.ones((5, 2)))}
    xr.Dataset(variables, {"valid_time": times, "orbit": ("valid_time", np.arange(5))}).to_netcdf("in.nc")
    fctn(f"complete in.nc --every 10d -o out.nc {QUICK}")
    with netCDF4.Dataset("out.nc") as file:
        assert set(file.variables) == {"t2m", "valid_time"} and "coordinates" not in file["t2m"].ncattrs()
        assert vars(file["valid_time"]) == {"units": "hours since 2022-01-08"}
        assert_array_equal(file["valid_time"][:], 240 * np.arange(5))


def test_robust_says_which_samples_it_rejected_at_their_own_dates(fctn):
    values = season(GIVEN[::-1])  # a time axis that runs backwards
    values[5, 8, 9] += 3000
    netcdf("in.nc", values, GIVEN[::-1])
    fctn("robust in.nc --every 10d -o out.nc --save-outliers rejected.nc --save-difference removed.nc --effort fast")
    assert_allclose(opened("out.nc")[1], season(REGULAR), atol=60)
    days, rejected = opened("rejected.nc")
    assert days == tuple(GIVEN[::-1]) and rejected[5, 8, 9] == 1 and rejected.mean() < 0.02
    assert opened("removed.nc")[1][5, 8, 9] == pytest.approx(3000, abs=60)


def test_blocks_stream_and_a_batch_knows_that_it_is_done(fctn):
    wide = np.tile(season(GIVEN), (1, 3, 3))
    for day, values in zip(GIVEN, wide, strict=True):
        raster(f"in/s_{dates.text(day)}.tif", values)
    keys = 'every = "10 days"\neffort = "fast"\nmax-memory = "146M"\noutput = "out"\nsave-error = true'
    Path("jobs.toml").write_text(f'command = "complete"\ninput = "in"\n{keys}')
    fctn("batch jobs.toml")
    (result,) = Path("out").glob("*.frames")
    assert json.loads(Path(f"{result}.json").read_text())["blocks"] > 1
    assert_allclose(opened(result)[1], np.tile(season(REGULAR), (1, 3, 3)), atol=25)
    assert "1 skipped" in fctn("batch jobs.toml").err


@pytest.mark.parametrize(
    ("every", "calendar", "first", "wanted"),
    [
        ("1M", "standard", "2023-12-31", ["2023-12-31", "2024-01-31", "2024-02-29", "2024-03-31"]),
        ("2months", "360_day", "2023-12-30", ["2023-12-30", "2024-02-30"]),
        ("6w", "noleap", "2024-01-20", ["2024-01-20", "2024-03-03", "2024-04-14"]),
        ("1206h", "standard", "2024-01-01", ["2024-01-01", "2024-02-20T06:00"]),
    ],
)
def test_steps_follow_the_calendar_in_files_and_in_python(fctn, every, calendar, first, wanted):
    offsets = np.array([0, 9, 30, 44, 70, 95])
    attributes = {"units": f"days since {first}", "calendar": calendar}
    data = xr.Dataset({"v": (("time", "y", "x"), season(FIRST + offsets))}, {"time": ("time", offsets, attributes)})
    data.to_netcdf("in.nc")
    fctn(f"complete in.nc --every {every} -o out.nc {QUICK}")
    restored = fctn_cli.restore(xr.load_dataarray("in.nc"), every=every, effort="fast")
    for result in (xr.load_dataarray("out.nc"), restored.values, restored.error):
        assert [text.removesuffix("T00:00") for text in result.time.dt.strftime("%Y-%m-%dT%H:%M").values] == wanted
    assert_allclose(restored.values, xr.load_dataarray("out.nc"), rtol=1e-4)
    assert_allclose(fctn_cli.complete(xr.load_dataarray("in.nc"), every=every, effort="fast"), restored.values)


def test_a_pass_some_seconds_off_is_that_date(fctn):
    days = FIRST + 0.4 + np.arange(0, 26, 5) + np.array([0, 3, -2, 5, 4, 1]) / 86400
    netcdf("in.nc", season(days), days)
    fctn(f"complete in.nc --every 10d -o out.nc {QUICK}")
    assert_array_equal(opened("out.nc")[1], season(days)[::2])
    assert (np.diff(xr.load_dataset("out.nc").time) == np.timedelta64(10, "D")).all()


def test_what_has_no_regular_dates_is_refused(fctn):
    netcdf("in.nc", season(GIVEN), GIVEN), netcdf("twice.nc", season(GIVEN), np.r_[GIVEN[:-1], FIRST])
    for line, words in {
        "scan.h5 --every 10d": "scan.h5 has none",
        "twice.nc --every 10d": "each date once",
        "in.nc --every 1y": "longer than the series",
        "in.nc --every 1min": "67,681 dates",
        **{f"in.nc --every {step}": "such as 10d" for step in ("10", "1m", "0d", "1.5M", "nand")},
    }.items():
        assert words in fctn(f"complete {line}", code=2).err, line
    with pytest.raises(ValueError, match="the array has none"):
        fctn_cli.complete(season(GIVEN), every="10d")


def test_the_preview_follows_pixels_through_time(fctn, monkeypatch):
    values, drawn = season(GIVEN), []
    values[np.random.default_rng(0).random(values.shape) < 0.03] = values[5, 10, 11] = 20000
    values[2, 10, 11] = np.nan
    netcdf("in.nc", values, GIVEN)
    monkeypatch.setattr(preview, "draw_courses", lambda them, width: drawn.extend(them) or draw_courses(them, width))
    fctn("robust in.nc --every 10d -o out.nc --save-error error.nc --effort fast")
    course = drawn[1]
    sampled, regular = np.isin(course.dates, GIVEN), np.isin(course.dates, REGULAR)
    assert course.pixel == (10, 11) and np.array_equal(course.rejected, course.samples == 20000)
    assert_array_equal(course.samples[sampled], values[:, 10, 11])
    assert_array_equal(course.result[regular], opened("out.nc")[1][:, 10, 11])
    assert_array_equal(course.error[regular], opened("error.nc")[1][:, 10, 11])

    picture = np.asarray(Image.open("out.nc.png"))
    plots = np.split(picture[-3 * HEIGHT - LEGEND : -LEGEND], 3)
    assert [(plot == REJECTED).all(2).any() for plot in plots] == [each.rejected.any() for each in drawn]
    assert all((plot == RESULT).all(2).any() for plot in plots)
    fctn("complete scan.h5 --sr 0.9 -o undated.h5 --effort fast")
    assert len(drawn) == 3
