import numpy as np
import pytest

import fctn_cli
from fctn_cli.tensor.penalties import PENALTIES
from tests.scenes import psnr, sampled, scene

TRUTH = scene()
SEEN = np.random.default_rng(1).random(TRUTH.shape) < 0.15


@pytest.fixture(scope="module")
def baseline():
    return fctn_cli.complete(TRUTH, mask=SEEN)


def test_it_restores_and_keeps_the_samples(baseline):
    assert psnr(TRUTH, baseline) > 40
    assert np.array_equal(baseline[SEEN], TRUTH[SEEN])
    assert baseline.dtype == TRUTH.dtype


@pytest.mark.parametrize("hidden", [np.nan, np.inf, -1e30, 0])
def test_values_under_the_mask_never_matter(baseline, hidden):
    assert np.array_equal(fctn_cli.complete(np.where(SEEN, TRUTH, np.float32(hidden)), mask=SEEN), baseline)


def test_nan_and_masked_arrays_are_masks_too(baseline):
    assert np.array_equal(fctn_cli.complete(np.where(SEEN, TRUTH, np.nan)), baseline)
    assert np.array_equal(fctn_cli.complete(np.ma.array(TRUTH, mask=~SEEN)), baseline)


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (1, 273), (1e-60, 0), (1e60, -1e61)])
def test_units_do_not_matter(scale, offset):
    data = TRUTH.astype(np.float64) * scale + offset
    result = fctn_cli.complete(data, mask=SEEN)
    assert np.array_equal(result[SEEN], data[SEEN])
    np.testing.assert_allclose((result - offset) / scale, fctn_cli.complete(TRUTH.astype(float), mask=SEEN), atol=1e-6)


def test_the_seed_decides_the_result_and_the_threads_do_not():
    observed = sampled(scene((96, 100, 3, 16)), 0.05)
    one, two = (fctn_cli.complete(observed, seed=3, threads=count) for count in (1, 2))
    assert np.array_equal(one, two)
    assert not np.array_equal(one, fctn_cli.complete(observed, seed=4))


def test_time_first_is_time_last():
    observed = sampled(scene((24, 26, 3, 5)), 0.2)
    assert np.array_equal(
        np.moveaxis(fctn_cli.complete(np.moveaxis(observed, 3, 0)), 0, 3), fctn_cli.complete(observed)
    )


def test_integers_are_rounded_and_never_wrap():
    data = np.round(np.clip(400 * TRUTH - 70, 0, 255)).astype(np.uint8)
    result = fctn_cli.complete(np.asfortranarray(data), mask=SEEN)
    assert result.dtype == np.uint8
    assert np.abs(result.astype(int) - data).max() < 60


@pytest.mark.parametrize(
    "options", [{"effort": "fast"}, {"effort": "best"}, *({"penalty": name} for name in PENALTIES)]
)
def test_every_effort_and_penalty_restores(baseline, options):
    result = fctn_cli.complete(TRUTH, mask=SEEN, **options)
    assert psnr(TRUTH, result) > (35 if options.get("effort") == "fast" else 40)
    assert np.array_equal(result, baseline) == (options == {"penalty": "log"})


@pytest.mark.parametrize("preset", [None, "paper"])
@pytest.mark.parametrize(
    "shape", [(40, 44), (30, 32, 1), (1, 40, 30), (1, 300), (20, 1, 22, 4), (10, 9, 2, 3, 2), (8, 8, 2, 2, 2, 2)]
)
def test_any_order_and_axes_of_length_one(shape, preset):
    truth = scene(shape)
    observed = sampled(truth, 0.4)
    flat = np.where(np.isnan(observed), np.nanmean(observed), observed)
    assert psnr(truth, fctn_cli.complete(observed, preset=preset)) > psnr(truth, flat) + (3 if shape == (1, 300) else 8)


@pytest.mark.parametrize("function", [fctn_cli.complete, fctn_cli.robust, fctn_cli.quantize])
def test_a_constant_cube(function):
    assert np.all(function(np.full(TRUTH.shape, 7.5), mask=SEEN) == 7.5)


def test_nothing_missing():
    assert np.array_equal(fctn_cli.complete(TRUTH), TRUTH)


@pytest.mark.parametrize("function", [fctn_cli.complete, fctn_cli.robust, fctn_cli.quantize])
@pytest.mark.parametrize("preset", [None, "paper"])
@pytest.mark.parametrize("seed", range(20))
def test_tiny_and_odd_inputs_give_sane_values(function, preset, seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.choice([1, 2, 3, 5, 9], rng.integers(2, 5)))
    data = rng.integers(0, 4, shape).astype(float)
    seen = np.broadcast_to(rng.random([n if rng.random() < 0.7 else 1 for n in shape]) < rng.random(), shape).copy()
    seen.ravel()[rng.integers(seen.size)] = True
    result = function(data, mask=seen, preset=preset)
    assert result.shape == shape
    assert np.all((result > -6) & (result < 9))


@pytest.mark.parametrize(
    ("array", "options", "words"),
    [
        (TRUTH, {"mask": np.zeros(TRUTH.shape)}, "no observed entry"),
        (TRUTH, {"mask": np.ones((3, 3))}, "mask has shape"),
        (TRUTH, {"penalty": "l2"}, "one of l1"),
        (TRUTH + 0j, {}, "real numbers"),
        (np.ones(5), {}, "rows and columns"),
        (np.ones([2] * 7), {}, "up to 6"),
    ],
)
def test_bad_input_is_a_value_error(array, options, words):
    with pytest.raises(ValueError, match=words):
        fctn_cli.complete(array, **options)


@pytest.mark.parametrize("rate", [0.3, 0.5])
def test_dead_pixels_among_random_samples_fill_as_well_as_by_the_papers_model(rate):
    truth = scene((36, 36, 3, 6))
    observed = sampled(truth, rate)
    observed[np.random.default_rng(1).random(truth.shape[:2]) < 0.19] = np.nan
    assert psnr(truth, fctn_cli.complete(observed)) > psnr(truth, fctn_cli.complete(observed, preset="paper")) - 0.3
