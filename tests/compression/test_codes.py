import numpy as np
import pytest
from numpy.random import default_rng
from scipy.fft import dct

from fctn_cli.compression.coding.integers import MAGNITUDE_LIMIT, pack_integers, unpack_integers
from fctn_cli.compression.coding.prediction import PREDICTED_LIMIT
from fctn_cli.compression.coding.reflectors import quantize_factor, restore_factor
from fctn_cli.compression.cosines import from_cosines, lapped_basis, to_cosines
from tests.compression import plain_reader


@pytest.mark.parametrize("shape", [(1, 1), (1, 300), (2, 3, 2), (40, 31), (4, 1, 5, 2, 3, 7), (20, 18, 16)])
@pytest.mark.parametrize("octaves", [0, 3, 20, 48])
def test_integers_come_back_exactly_and_as_documented(shape, octaves):
    rng = default_rng(0)
    magnitudes = np.minimum(2 ** (octaves * rng.random(shape)), MAGNITUDE_LIMIT - 1).astype(np.int64)
    integers = magnitudes * rng.integers(-1, 2, shape)
    for tiles in None, [min(2, length) for length in shape]:
        stream = pack_integers(integers, tiles)
        np.testing.assert_array_equal(unpack_integers(stream, shape), integers)
        np.testing.assert_array_equal(plain_reader.read_tiles(stream, shape), integers)


@pytest.mark.parametrize("shape", [(1, 1), (1, 300), (2, 3, 2), (40, 31), (4, 1, 5, 2, 3, 7), (20, 18, 9)])
@pytest.mark.parametrize("size", [1, 1000, PREDICTED_LIMIT - 1])
def test_predicted_integers_come_back_exactly_and_as_documented_unless_they_are_free(shape, size):
    rng = default_rng(0)
    field, free = rng.standard_normal(shape).cumsum(0).cumsum(1), rng.random(shape) < 0.02
    integers = np.rint(size * field / np.abs(field).max()).astype(np.int64)
    stream = pack_integers(integers, [min(2, length) for length in shape], predicted=True, free=free)
    np.testing.assert_array_equal(unpack_integers(stream, shape)[~free], integers[~free])
    np.testing.assert_array_equal(plain_reader.read_tiles(stream, shape), unpack_integers(stream, shape))


def test_a_prediction_leaves_about_the_entropy_of_what_is_new():
    news = np.rint(default_rng(0).laplace(0, 2, (300, 300))).astype(np.int64)
    assert len(pack_integers(news.cumsum(0).cumsum(1), predicted=True)) < 1.03 * len(pack_integers(news))


@pytest.mark.parametrize("spread", [0.2, 1, 30])
def test_independent_integers_cost_about_their_entropy(spread):
    integers = np.rint(default_rng(0).laplace(0, spread, (60, 60, 60))).astype(np.int32)
    counts = np.unique(integers, return_counts=True)[1]
    assert 8 * len(pack_integers(integers)) < 1.04 * -(counts @ np.log2(counts / integers.size))


def test_clustered_integers_cost_less_than_the_same_ones_shuffled():
    rng = default_rng(0)
    spread = np.kron(rng.choice([0.1, 20], (5, 5)), np.ones((40, 40)))
    integers = np.rint(rng.laplace(0, spread)).astype(np.int32)
    shuffled = rng.permutation(integers.ravel()).reshape(integers.shape)
    assert len(pack_integers(integers)) < 0.9 * len(pack_integers(shuffled))


def test_the_cosine_transform_matches_scipy():
    columns = default_rng(0).standard_normal((13, 4))
    np.testing.assert_allclose(to_cosines(columns), dct(columns, axis=0, norm="ortho"), atol=1e-12)
    np.testing.assert_allclose(from_cosines(to_cosines(columns)), columns, atol=1e-12)


@pytest.mark.parametrize(("length", "segments"), [(1, 1), (9, 1), (9, 9), (32, 4), (45, 6), (7, 2)])
def test_a_lapped_basis_is_orthonormal_and_as_documented(length, segments):
    basis = lapped_basis(length, segments)
    np.testing.assert_allclose(basis @ basis.T, np.eye(length), atol=1e-12)
    np.testing.assert_allclose(basis, plain_reader.cosine_basis(length, segments, basis.shape[1]), atol=1e-12)
    np.testing.assert_allclose(basis.sum(axis=0)[segments:], 0, atol=1e-12)  # A constant needs frequency 0 alone.


@pytest.mark.parametrize("rank", [1, 5, 20])
@pytest.mark.parametrize("precision", [0.1, 10, 1e8])
def test_a_rounded_factor_is_orthonormal_and_as_close_as_its_precision(rank, precision):
    factor = np.linalg.qr(default_rng(0).standard_normal((20, rank)))[0]
    integers = quantize_factor(factor, np.full(rank, precision))
    restored = restore_factor(integers)
    np.testing.assert_allclose(restored.T @ restored, np.eye(rank), atol=1e-12)
    np.testing.assert_allclose(restored, plain_reader.learned_factor(integers), atol=1e-12)
    assert np.abs(restored * np.sign(np.sum(restored * factor, axis=0)) - factor).max() < 2 / precision
