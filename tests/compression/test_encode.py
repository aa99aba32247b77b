import tracemalloc

import numpy as np
import pytest
from numpy.random import default_rng

import fctn_cli
from fctn_cli.compression import decoder, layout
from fctn_cli.compression.coding.integers import IntegerStream
from fctn_cli.compression.decoder import decode
from fctn_cli.compression.encoder import encode
from fctn_cli.errors import InputError
from fctn_cli.tensor.sketches import SKETCHES
from fctn_cli.tensor.tucker import fixed_rank
from tests.compression.cubes import coded_bytes, low_rank, psnr_of, relative_error, scene

every_target = pytest.mark.parametrize("target", [{"tol": 0.01}, {"psnr": 40}, {"rank": (4, 4, 2)}])


def expanded(encoded):
    return decode(encoded)[()]


@pytest.mark.parametrize("seed", range(60))
def test_targets_are_met_over_shapes_types_units_and_gaps(seed):
    rng = default_rng(seed)
    ndim = rng.integers(2, 7)
    shape = tuple(rng.integers(1, 3 + int(8000 ** (1 / ndim)), ndim))
    values = low_rank(shape, np.minimum(shape, 3), rng) + rng.choice([0, 1e-5, 1e-2]) * rng.standard_normal(shape)
    values = (values.cumsum(0) + rng.choice([0, 273])) * rng.choice([1e-9, 1, 1e9])
    values = np.where(rng.random(shape) < rng.choice([0, 0, 0.3]), np.nan, values).astype(rng.choice(["f4", "f8"]))
    tol, psnr, sketch = rng.choice([0.5, 1e-2, 1e-4, 1e-6]), rng.choice([10, 40, 120]), rng.choice([None, *SKETCHES])

    encoded = encode(values, tol=tol, sketch=sketch)
    result = expanded(encoded)
    assert result.dtype == values.dtype
    np.testing.assert_array_equal(np.isnan(result), np.isnan(values))
    assert relative_error(values, result) <= tol
    assert encoded.relative_error == pytest.approx(relative_error(values, result), rel=1e-4, abs=1e-12)
    assert psnr_of(values, expanded(encode(values, psnr=psnr, sketch=sketch))) >= psnr


@pytest.mark.parametrize("psnr", [25, 40, 52, 60, 120])
def test_the_guarantee_holds_after_rounding_to_integers_and_is_not_wasteful(psnr):
    values = np.rint(255 * scene(60, 50, 4))
    encoded = encode(values, psnr=psnr, as_stored=np.rint)
    reached = psnr_of(values, np.rint(expanded(encoded)))
    assert reached >= psnr
    assert reached < psnr + 0.5 or psnr == 120
    assert encoded.psnr == pytest.approx(reached)
    assert coded_bytes(encoded) < values.size


@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e-9, 0), (1e9, 0), (1e200, 0), (1, 273), (1, -1e9)])
def test_units_do_not_change_the_size(scale, offset):
    values = scene(60, 50, 4).astype(np.float64)
    encoded = encode(values * scale + offset, psnr=40)
    assert psnr_of(values * scale + offset, expanded(encoded)) >= 40
    assert coded_bytes(encoded) == pytest.approx(coded_bytes(encode(values, psnr=40)), rel=0.1)


@pytest.mark.parametrize("sketch", [None, *SKETCHES])
@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_an_exactly_low_rank_cube_gets_its_ranks_back(sketch, tol):
    values = low_rank((40, 30, 20), (5, 4, 3), default_rng(0)).astype(np.float32)
    assert encode(values, tol=tol, sketch=sketch).ranks == (5, 4, 3)


def test_a_picture_gets_cosine_bases_and_its_spectra_a_learned_one():
    assert encode(scene(96, 96, 40), psnr=40).bases == ("cosine", "cosine", "learned")


@pytest.mark.parametrize(("shape", "rank"), [((60, 50, 6), (9, 8, 6)), ((60, 50), (7, 7)), ((1100, 9), (1100, 2))])
def test_fixed_ranks_are_kept_and_quantizing_adds_little_error(shape, rank):
    values = default_rng(0).standard_normal(shape).cumsum(0).cumsum(1)
    encoded = encode(values, rank=rank, order=range(len(shape))[::-1])
    ideal = fixed_rank(values, rank, order=range(len(shape))[::-1], rng=default_rng(0)).expand()
    assert encoded.ranks == rank
    assert encoded.notes == ()
    assert relative_error(values, expanded(encoded)) < 1.006 * relative_error(values, ideal)


def test_a_rank_above_the_length_is_lowered_with_a_note():
    encoded = encode(scene(20, 30, 3), rank=(99, 5, 2))
    assert encoded.ranks == (20, 5, 2)
    assert encoded.notes == ("The rank of axis 0 is lowered from 99 to 20, its length.",)


@every_target
@pytest.mark.parametrize("value", [0, 0.1, -1e30, np.nan])
def test_a_constant_cube_comes_back_exactly(target, value):
    values = np.full((9, 8, 7), value, np.float32)
    encoded = encode(values, **target)
    np.testing.assert_array_equal(expanded(encoded), values)
    assert (encoded.relative_error, encoded.psnr) == (0, np.inf)


@every_target
def test_gaps_stay_missing(target):
    values = scene(60, 50, 4)
    values[10:30, 5:25], values[..., 2], values[0, 0, 0] = np.nan, np.nan, np.inf
    before = values.copy()
    encoded = encode(values, **target)
    np.testing.assert_array_equal(values, before)
    np.testing.assert_array_equal(np.isnan(expanded(encoded)), ~np.isfinite(values))
    assert encoded.notes == ("Infinite entries (1) are stored as missing.",)


def test_scattered_gaps_add_little_to_the_core():
    whole = scene(96, 96, 4)
    values = np.where(default_rng(0).random(whole.shape) < 0.1, np.nan, whole)
    cores = [encode(cube, psnr=35).blocks[0].streams.lengths[0] for cube in (whole, values, np.nan_to_num(values))]
    assert cores[1] < 1.5 * cores[0]
    assert cores[1] < 0.3 * cores[2]


@every_target
def test_the_result_depends_on_the_seed_and_not_on_memory_order(target):
    values = scene(30, 20, 4)
    assert encode(values, sketch="uniform", **target) == encode(np.asfortranarray(values), sketch="uniform", **target)


@pytest.mark.parametrize(
    ("options", "flag"),
    [
        ({}, "--psnr"),
        ({"tol": 0.1, "psnr": 40}, "--tol and --psnr"),
        ({"rank": (2, 2)}, "--rank"),
        ({"rank": (2, 0, 2)}, "--rank"),
        ({"tol": 0}, "--tol"),
        ({"tol": 1}, "--tol"),
        ({"tol": np.nan}, "--tol"),
        ({"psnr": -3}, "--psnr"),
        ({"psnr": np.inf}, "--psnr"),
        ({"max_error": -1}, "--max-error"),
        ({"max_error": np.nan}, "--max-error"),
        ({"max_error": np.inf}, "--max-error"),
        ({"max_error": 1, "rank": (2, 2, 2)}, "--rank and --max-error"),
        ({"max_error": 0.01, "as_stored": np.rint}, "--max-error"),
        ({"psnr": 60, "as_stored": np.rint}, "--psnr"),
        ({"tol": 0.1, "order": (0, 1, 1)}, "--mode-order"),
        ({"tol": 0.1, "sketch": "pencil"}, "--sketch"),
        ({"tol": 0.1, "power": -1}, "--power"),
        ({"tol": 0.1, "oversampling": -1}, "--oversampling"),
        ({"tol": 0.1, "block": 0}, "--block"),
    ],
)
def test_bad_options_get_one_line_that_names_the_flag(options, flag):
    with pytest.raises(InputError, match=flag) as caught:
        encode(scene(8, 8, 3), **options)
    assert "\n" not in str(caught.value)


@every_target
def test_blocks_keep_the_guarantee_and_any_region_matches_the_whole(target):
    values = scene(70, 60, 5)
    values[:35, :30], values[40:, 30:] = np.nan, 0.25
    shares = []
    encoded = encode(values, max_bytes=300_000, progress=shares.append, **target)
    whole = expanded(encoded)
    assert len(encoded.blocks) == len(shares) > 3
    assert shares[-1] == 1
    np.testing.assert_array_equal(np.isnan(whole), np.isnan(values))
    assert relative_error(values, whole) <= target.get("tol", 0.5)
    assert psnr_of(values, whole) >= target.get("psnr", 15)
    grid = decode(encoded, cache_bytes=0)
    for region in np.s_[3:4,], np.s_[20:50, 25:99], np.s_[:, -9:, 2:3], np.s_[5:5,]:
        np.testing.assert_array_equal(grid[region], whole[region])


def test_one_large_block_expands_in_bands_and_is_unpacked_once(monkeypatch):
    monkeypatch.setattr(layout, "PIECE_ENTRIES", 240)
    values = scene(50, 21, 5)
    values[default_rng(0).random(values.shape) < 0.1] = np.nan
    encoded, unpacked, unpack = encode(values, rank=(9, 9, 2)), [], decoder.Unpacked
    monkeypatch.setattr(decoder, "Unpacked", lambda *block: unpacked.append(block) or unpack(*block))
    grid = decode(encoded, cache_bytes=0)
    result = np.concatenate([grid[region] for region in grid.regions])
    assert (len(grid.regions), len(unpacked)) == (6, 1)
    np.testing.assert_array_equal(np.isnan(result), np.isnan(values))
    assert relative_error(values, result) == pytest.approx(encoded.relative_error)


@pytest.mark.parametrize("target", [{"psnr": 45}, {"max_error": 0.004}])
def test_a_corner_decodes_few_tiles_and_equals_the_whole_bit_for_bit(target, monkeypatch):
    monkeypatch.setattr(layout, "PIECE_ENTRIES", 4000)
    encoded, decoded, tile = encode(scene(160, 160, 6).astype(np.float64), **target), [], IntegerStream.tile
    monkeypatch.setattr(IntegerStream, "tile", lambda *given: decoded.append(tile(*given)) or decoded[-1])
    corner = decode(encoded)[:4, :4]
    for_corner = sum(each.size for each in decoded)
    np.testing.assert_array_equal(corner, expanded(encoded)[:4, :4])
    assert len(encoded.blocks) == 1
    assert 0 < for_corner < (sum(each.size for each in decoded) - for_corner) / 8


@pytest.mark.parametrize("target", [{"psnr": 40}, {"max_error": 0.004}, {"rank": (30, 30, 3)}])
def test_an_archive_and_its_values_do_not_depend_on_the_threads(target):
    values = scene(190, 180, 24) + 0.003 * default_rng(0).standard_normal((190, 180, 24))
    archives = {fctn_cli.compress(values, threads=count, **target) for count in (1, 2, 3)}
    assert len(archives) == 1
    np.testing.assert_array_equal(*(fctn_cli.expand(next(iter(archives)), threads=count) for count in (1, 2)))


def test_a_cube_larger_than_the_memory_cap_streams_within_it():
    values, cap = np.broadcast_to(scene(100, 64, 1).astype(np.float64)[..., None], (100, 64, 20, 20)), 16_000_000
    tracemalloc.start()
    grid = decode(encode(values, psnr=40, max_bytes=cap), cache_bytes=cap // 4)
    squared_error = sum(np.sum((grid[region] - values[region]) ** 2) for region in grid.regions)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < cap < values.nbytes
    assert squared_error / values.size <= 1e-4 * np.ptp(values) ** 2
