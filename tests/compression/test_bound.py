"""--max-error: every observed entry, as it is stored again, lies within the bound."""

import tracemalloc

import numpy as np
import pytest
from numpy.random import default_rng

from fctn_cli.compression import synthesis
from fctn_cli.compression.coding.integers import estimate_bits, pack_integers
from fctn_cli.compression.decoder import decode
from fctn_cli.compression.encoder import encode
from fctn_cli.compression.fitting import bound, trial
from fctn_cli.compression.fitting.shared import shared_values
from fctn_cli.files import Header
from tests.compression.cubes import coded_bytes, loaded, low_rank, psnr_of, rain, relative_error, saved, scene

TYPES = ["?", "u1", "i1", "u2", "i2", "i4", "u4", "i8", "f2", "f4", "f4", "f4", "f8", "f8", "f8"]


def random_case(seed):
    """A header, the values that it reads, a bound and a memory cap."""
    rng = default_rng(seed)
    dtype, ndim = np.dtype(rng.choice(TYPES)), rng.integers(2, 7)
    shape = tuple(rng.integers(1, 3 + int(40_000 ** (1 / ndim)), ndim))
    field = low_rank(shape, np.minimum(shape, 3), rng).cumsum(0)
    field = field / np.abs(field).max() + rng.choice([0, 1e-3, 0.1]) * rng.standard_normal(shape)
    storage = {}
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max)
        span = rng.choice([1, 30] if dtype.itemsize == 2 else [1, 1, 1e-30, 1e20])
        field = np.rint(50 * field) / 50 if rng.random() < 0.3 else field
        stored, spikes = span * (field + rng.choice([0, 0, 273, 1e6])), [-largest, largest, 1e4 * span]
    else:
        least, largest = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, min(np.iinfo(dtype).max, 2**48))
        span = min(rng.choice([100, 3e4, 1e9]), largest)
        stored, spikes = np.rint(span * field + rng.choice([0, largest - span])), [max(least, -largest), largest]
        if dtype.kind != "b" and rng.random() < 0.5:
            storage = {"scale": rng.choice([0.01, -0.3, 1e-7, 8]), "offset": rng.choice([0, 273.15]), "fill": 17}
    stored = np.where(rng.random(shape) < rng.choice([0, 0, 5e-4, 0.02]), rng.choice(spikes, shape), stored)
    stored = np.clip(stored, spikes[0], spikes[1]).astype(dtype)
    header = Header("array", shape, (), dtype, **storage)
    values = header.decode(stored)
    values[rng.random(shape) < rng.choice([0, 0, 0.01, 0.6])] = np.nan
    error = rng.choice([span * 10.0 ** rng.choice([0.5, -1, -2, -3, -5, -9, -18]), rng.choice([0, 0.99, 1, 2.5])])
    return header, values, float(error * abs(header.scale)), rng.choice([None, 1])


def largest_error(values, result):
    np.testing.assert_array_equal(np.isnan(result), np.isnan(values))
    return np.nanmax(np.abs(result.astype(np.float64) - values), initial=0)


def round_differently(monkeypatch, size):
    """Make every matrix product err by up to `size` times the sum of its terms' magnitudes."""
    rng, product = default_rng(0), synthesis.mode_product

    def perturbed(tensor, matrix, axis):
        limit = size * product(np.abs(tensor), np.abs(matrix), axis)
        return product(tensor, matrix, axis) + limit * rng.choice([-1, 1], limit.shape)

    monkeypatch.setattr(synthesis, "mode_product", perturbed)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(60))
def test_the_bound_holds_here_and_where_products_round_differently(seed, monkeypatch):
    header, values, error, max_bytes = random_case(seed)
    encoded = encode(values, max_error=error, as_stored=header.as_stored, max_bytes=max_bytes)
    assert encoded.max_error == largest_error(values, header.as_stored(decode(encoded)[()])) <= error
    round_differently(monkeypatch, 4 * np.finfo(float).eps)
    elsewhere = header.as_stored(decode(encoded)[()])
    assert largest_error(values, elsewhere) <= error
    np.testing.assert_array_equal(np.sign(elsewhere), np.sign(values))


@pytest.mark.parametrize(("error", "size"), [(1e-11, 1e-15), (1e-3, 1e-8)])
def test_it_is_the_margin_that_keeps_the_bound_on_another_machine(error, size, monkeypatch):
    values = scene(60, 50, 20).astype(np.float64) + 0.01 * default_rng(0).standard_normal((60, 50, 20))
    with_margin = encode(values, max_error=error)
    for module in bound, trial:
        monkeypatch.setattr(module, "rounding", lambda *_: 0.0)
    monkeypatch.setattr(bound, "SPARE_REACH", 0.0)
    without = encode(values, max_error=error)
    assert largest_error(values, decode(without)[()]) <= error
    round_differently(monkeypatch, 100 * size)
    assert largest_error(values, decode(with_margin)[()]) <= error < largest_error(values, decode(without)[()])


@pytest.mark.parametrize("error", [0, 1e290, 1e306, 1.7e308])
def test_the_bound_holds_at_the_ends_of_float64(error, tmp_path):
    values = 1.7e308 * (2 * scene(30, 20, 4).astype(np.float64) - 1)
    archive = saved(tmp_path / "a.h5", encode(values, max_error=error))
    assert largest_error(values, decode(loaded(archive)[0])[()]) <= error


def noisy_counts():
    return np.rint(3000 * scene(64, 60, 16) + default_rng(0).normal(500, 8, (64, 60, 16))).astype(np.float32)


@pytest.mark.parametrize("error", [0.5, 1, 4])
def test_counts_cost_little_more_than_the_entropy_of_their_noise(error):
    values = noisy_counts()
    entropy = np.log2(8 * np.sqrt(2 * np.pi * np.e) / (2 * int(error) + 1))
    assert (
        8 * coded_bytes(encode(values, max_error=error, as_stored=np.rint)) / values.size < entropy + 1
    )  # the picture takes its share


def test_scaled_counts_in_floats_cost_what_the_counts_do():
    counts = noisy_counts()
    as_integers = coded_bytes(encode(counts, max_error=0.5, as_stored=np.rint))
    assert coded_bytes(encode(counts * 1e-4 - 0.1, max_error=1e-6)) < 1.02 * as_integers


@pytest.mark.parametrize("error", [0.03, 0.1, 2])
def test_dry_stays_dry_and_wet_stays_wet(error):
    values = rain(60, 50, 12)
    result = decode(encode(values, max_error=error))[()]
    assert largest_error(values, result) <= error
    np.testing.assert_array_equal(result == 0, values == 0)


def test_rain_is_predicted_from_neighbours_and_a_cube_of_low_rank_is_not(monkeypatch):
    showers, smooth = rain(60, 50, 12), low_rank((60, 50, 40), (4, 4, 3), default_rng(0))
    chosen = encode(showers, max_error=0.05)
    assert (chosen.work.predicted_blocks, encode(smooth, max_error=1e-5).work.predicted_blocks) == (1, 0)
    monkeypatch.setattr(trial._Trial, "bits_from_neighbours", lambda *_: np.inf)
    assert coded_bytes(chosen) < 0.95 * coded_bytes(encode(showers, max_error=0.05))


@pytest.mark.parametrize("target", [{}, {"psnr": 70}])
@pytest.mark.parametrize("max_bytes", [None, 1])
def test_plateaus_stay_exact_and_no_value_crosses_zero(target, max_bytes):
    values = low_rank((50, 40, 12), (3, 3, 2), default_rng(0)).cumsum(0)
    values = np.clip(values / values.std(), -1.8, 1.1).astype(np.float32)  # freezing, and saturation
    values[5:15, 5:15] = 0.37  # a lake
    result = decode(encode(values, max_error=0.05, max_bytes=max_bytes, **target))[()]
    assert largest_error(values, result) <= 0.05
    np.testing.assert_array_equal(np.sign(result), np.sign(values))
    for shared in np.float32([-1.8, 0.37, 1.1]):
        assert np.mean(values == shared) > 0.01
        np.testing.assert_array_equal(result[values == shared], shared)


def test_the_ordinary_levels_of_8_bits_are_not_taken_for_shared_values():
    levels = np.rint(default_rng(0).normal(100, 20, 50_000))
    assert shared_values(levels, 3) == shared_values(levels, 0.1) == (0,)
    assert shared_values(np.minimum(levels, 130), 3) == (130, 0)


def test_a_fill_value_that_nobody_declared_costs_little():
    values = scene(64, 60, 16)
    clean = coded_bytes(encode(values, max_error=1e-3))
    values[:20, :20] = -9.99e33
    assert coded_bytes(encode(values, max_error=1e-3)) < 1.5 * clean


def test_spikes_cost_a_few_bytes_each():
    values = scene(64, 60, 16)
    clean = coded_bytes(encode(values, max_error=1e-3))
    values.reshape(-1)[::9000] = 1e30
    assert coded_bytes(encode(values, max_error=1e-3)) < clean + 1500


def test_repeated_pixels_cost_little_more_than_the_originals():
    coarse = noisy_counts()[:32, :30]
    original, repeated = (encode(each, max_error=1) for each in (coarse, coarse.repeat(3, 0).repeat(3, 1)))
    assert coded_bytes(repeated) < 3 * coded_bytes(original)  # for nine times the entries


def test_a_smooth_cube_of_low_rank_needs_far_less_than_a_bit_for_each_entry():
    values = low_rank((60, 50, 40), (4, 4, 3), default_rng(0))
    assert 8 * coded_bytes(encode(values, max_error=1e-4 * np.ptp(values))) < 0.15 * values.size


@pytest.mark.parametrize("max_bytes", [None, 1])
@pytest.mark.parametrize(("error", "target"), [(2, {"psnr": 30}), (15, {"psnr": 56}), (9, {"tol": 1e-3})])
def test_a_bound_and_a_mean_error_are_both_kept(error, target, max_bytes):
    values = noisy_counts()[:40, :40, :8]
    result = np.rint(decode(encode(values, max_error=error, as_stored=np.rint, max_bytes=max_bytes, **target))[()])
    assert largest_error(values, result) <= error
    assert psnr_of(values, result) >= target.get("psnr", 0)
    assert relative_error(values, result) <= target.get("tol", 1)


@pytest.mark.parametrize("target", [{"psnr": 35}, {"tol": 0.1}, {"rank": (5, 5, 2)}])
def test_the_largest_error_is_measured_for_every_target(target):
    values = scene(70, 60, 5)
    values[:9, :9] = np.nan
    encoded = encode(values, max_bytes=300_000, **target)
    assert encoded.max_error == largest_error(values, decode(encoded)[()]) > 0


@pytest.mark.parametrize("spread", [0.1, 1, 300])
def test_the_estimate_of_a_stream_is_near_its_length(spread):
    integers = np.rint(default_rng(0).laplace(0, spread * np.linspace(0.2, 2, 70), (60, 50, 70))).astype(np.int32)
    assert estimate_bits([integers.astype(np.int64)]) == pytest.approx(8 * len(pack_integers(integers)), rel=0.1)


def test_a_bound_is_met_within_the_memory_cap():
    values, cap = default_rng(0).standard_normal((100, 64, 100)).cumsum(2), 30_000_000
    tracemalloc.start()
    encoded = encode(values, max_error=1e-3, max_bytes=cap)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(encoded.blocks) > 1
    assert peak < cap
