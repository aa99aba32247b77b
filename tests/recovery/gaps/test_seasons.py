"""Lost dates and heavy clouds borrow from other years, and from pixels of a like course."""

import numpy as np
import pytest

from fctn_cli.cube import DATE_UNITS, Axis
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.priors.gaps import slices
from fctn_cli.recovery.priors.gaps.interpolation import linear_fill
from fctn_cli.recovery.priors.gaps.seasons import seasonal_fit
from fctn_cli.recovery.problem import Problem
from fctn_cli.recovery.validation.dates import whole_dates
from tests.recovery.gaps.series import clouds, fill, random_field, rms


def axes(days):
    return Axis("row"), Axis("column"), Axis("time", tuple(days), DATE_UNITS)


def seasons(days, side=16, noise=0.02):
    phase = 2 * np.pi * days / 365.25 + 0.4 * random_field((side, side, 1), (0.7, 0.7, 0))
    return 0.5 + 0.3 * np.tanh(2 * np.sin(phase)) + noise * random_field((side, side, len(days)), 0, 1)


def krige(values, days, shares):
    pictures = np.moveaxis(values, 2, 0).astype("f4")
    return np.moveaxis(slices.krige_slices(pictures, 0, axes(days)[2], shares, np.flatnonzero(shares == 0)), 0, 2)


@pytest.mark.parametrize("step", [12, 2])
def test_a_lost_summer_is_taken_from_the_other_years(step):
    days = np.arange(0.0, 1461, step)
    truth, lost = seasons(days), (days > 740) & (days < 900)
    observed = np.where(lost, np.nan, truth)
    errors = [
        rms((each - truth)[..., lost]) for each in (fill(observed, axes=axes(days)).values, linear_fill(observed, 2))
    ]
    assert errors[0] < 0.05 and errors[1] > 0.15


def test_the_error_covers_lost_dates_where_most_are_lost_and_uneven():
    rng = np.random.default_rng(0)
    days = np.sort(rng.choice(1100, 200, replace=False)).astype(float)
    truth, lost = seasons(days) + 0.02 * rng.standard_normal(200), rng.random(200) < 0.65
    result = fill(np.where(lost, np.nan, truth), axes=axes(days))
    miss = np.abs(result.values - truth)[..., lost]
    assert rms(miss) < 0.045 and 0.88 < np.mean(miss < 1.96 * result.error[..., lost]) < 0.995


def test_a_date_that_is_odd_or_was_mostly_filled_counts_less():
    days = np.arange(0.0, 400, 10)
    truth, shares = seasons(days), np.where(np.arange(40) == 20, 0.0, 1.0)

    def pull(shift, share):
        doubted = np.where(np.arange(40) == 21, share, shares)
        moved = krige(truth + shift * (np.arange(40) == 21), days, doubted) - krige(truth, days, doubted)
        return moved.mean() / shift

    truth += 0.03 * np.random.default_rng(0).standard_normal(40)
    assert abs(pull(1, 1)) < 0.05 and pull(0.001, 0.05) < 0.8 * pull(0.001, 1)


def test_pixels_of_a_like_course_share_their_change_though_they_are_not_neighbours(monkeypatch):
    rng, days = np.random.default_rng(0), np.arange(0.0, 300, 10)
    truth = rng.choice([-1, 1], (32, 32, 1)) * np.sin(days / 25)
    observed, shares = truth + rng.standard_normal(truth.shape), (np.arange(30) % 5 != 2) * 1.0
    together = rms(krige(observed, days, shares) - truth[..., shares == 0])
    monkeypatch.setattr(slices, "COURSES", 10**6)  # more than there are dates for, so none
    assert together < 0.8 * rms(krige(observed, days, shares) - truth[..., shares == 0])


def test_a_pixel_that_was_never_seen_in_spring_gets_the_spring_of_its_like():
    days, rng = np.arange(0.0, 1100, 10), np.random.default_rng(0)
    course = np.maximum(np.sin(2 * np.pi * days / 365.25), 0) ** 2 + 0.3 * np.cos(2 * np.pi * days / 365.25)
    truth = (course[:, None] * rng.uniform(-1, 1, 300)).astype("f4")
    weight = np.ones_like(truth)
    weight[days % 365.25 < 180, :30] = 0
    assert rms((seasonal_fit(truth * weight, weight, days) - truth)[weight == 0]) < 0.25 * rms(truth[weight == 0])


def test_under_heavy_clouds_the_seasons_win_and_gain():
    days = np.arange(0.0, 1100, 15)
    truth = seasons(days, 32)
    observed = np.where(clouds(truth.shape, 0.8), np.nan, truth)
    dated, undated = (rms(fill(observed, axes=each).values - truth) for each in (axes(days), ()))
    assert dated < 0.8 * undated


def test_hidden_dates_were_well_observed_and_lie_as_far_from_the_rest_as_the_lost_ones():
    days, shares = np.arange(300.0), np.where(np.arange(300) % 2, 0.1, 1)
    observed = np.where((days >= 100) & (days < 120), np.nan, np.ones((4, 4, 300), "f4")).transpose(2, 0, 1)
    problem = Problem(observed, Likelihood(), axes(days)[::-1], (2, 0, 1), shares=shares)
    held = whole_dates(problem, np.random.default_rng(0))
    judged, shown = np.unique(held.index // 16), np.flatnonzero(~held.pictures & np.isfinite(observed[:, 0, 0]))
    assert len(judged) > 3 and (shares[judged] == 1).all()
    assert 4 < np.abs(judged[:, None] - shown).min(1).mean() < 7  # the lost ones: 5.5
