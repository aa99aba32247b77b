from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.random import default_rng

from fctn_cli.tensor.sketches import SKETCHES
from fctn_cli.tensor.tucker import Tucker, fixed_accuracy, fixed_rank

every_method = pytest.mark.parametrize("sketch", [None, *SKETCHES])


def synthetic(shape, ranks, rng, decay=1.0):
    """A tensor of the given ranks, whose k-th direction along each axis is scaled by decay**k."""
    factors = [np.linalg.qr(rng.standard_normal((n, r)))[0] for n, r in zip(shape, ranks, strict=True)]
    scaled = tuple(factor * decay ** np.arange(factor.shape[1]) for factor in factors)
    return Tucker(rng.standard_normal(ranks), scaled).expand()


def error(tensor, tucker):
    tensor = tensor.astype(np.float64)
    return np.linalg.norm(tensor - tucker.expand()) / np.linalg.norm(tensor)


def sthosvd_error(tensor, ranks):
    core = tensor = tensor.astype(np.float64)
    for rank in ranks:
        vectors = np.linalg.svd(core.reshape(len(core), -1), full_matrices=False)[0][:, :rank]
        core = np.tensordot(core, vectors, (0, 0))
    return np.sqrt(1 - np.sum(core**2) / np.sum(tensor**2))


@every_method
@pytest.mark.parametrize("decay", [0.9, 0.45])
def test_fixed_rank_in_float32_is_as_good_as_the_exact_svd(sketch, decay):
    tensor = synthetic((60, 50, 40), (40, 40, 40), default_rng(0), decay).astype(np.float32)
    tucker = fixed_rank(tensor, (12, 11, 40), sketch=sketch, rng=default_rng(1))
    assert tucker.ranks == (12, 11, 40)
    assert tucker.expand().dtype == np.float32
    assert tucker.factors[2] is None
    np.testing.assert_allclose(tucker.factors[0].T @ tucker.factors[0], np.eye(12), atol=1e-5)
    assert error(tensor, tucker) < 1.01 * sthosvd_error(tensor, (12, 11, 40))


@every_method
@pytest.mark.parametrize("seed", range(25))
def test_fixed_accuracy_stays_under_its_tolerance(sketch, seed):
    rng = default_rng(seed)
    ndim = rng.integers(2, 7)
    shape = tuple(rng.integers(1, 2 + int(40_000 ** (1 / ndim)), ndim))
    tensor = synthetic(shape, shape, rng, rng.choice([0.1, 0.5, 0.8, 1.0])) * rng.choice([1e-9, 1, 1e9])
    tensor = tensor.astype([np.float32, np.float64][seed % 2])
    options = {"power": rng.integers(5), "block": rng.integers(1, 20), "order": rng.permutation(ndim)}
    for tol in (0.3, 1e-2, 1e-3, 1e-4, 1e-6):
        assert error(tensor, fixed_accuracy(tensor, tol, sketch=sketch, rng=rng, **options)) <= tol


@every_method
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_an_exactly_low_rank_tensor_gets_its_ranks_back(sketch, dtype, tol):
    tensor = synthetic((40, 30, 9, 8), (19, 5, 3, 8), default_rng(0)).astype(dtype)
    assert fixed_accuracy(tensor, tol, sketch=sketch, rng=default_rng(1)).ranks == (19, 5, 3, 8)


@every_method
def test_zeros_and_a_long_thin_matrix(sketch):
    zeros = fixed_accuracy(np.zeros((20, 1, 30), np.float32), 0.1, sketch=sketch, rng=default_rng(0))
    assert zeros.ranks == (1, 1, 1)
    assert not zeros.expand().any()
    thin = default_rng(0).standard_normal((20_000, 3))
    assert error(thin, fixed_rank(thin, (8, 8), sketch=sketch, rng=default_rng(0))) < 1e-12
    assert error(thin, fixed_accuracy(thin, 1e-6, sketch=sketch, rng=default_rng(0))) < 1e-6


@pytest.mark.parametrize("sketch", [None, "gaussian"])
@pytest.mark.parametrize("warm_rank", [4, 10, 30])
def test_warm_factors_of_any_rank_follow_a_changing_tensor(sketch, warm_rank):
    rng = default_rng(0)
    before, change = (synthetic((300, 200, 4), (60, 60, 4), rng, 0.85).astype(np.float32) for _ in range(2))
    warm = fixed_rank(before, (warm_rank, warm_rank, 4), rng=rng).factors
    after = before + np.float32(0.1) * change
    tucker = fixed_rank(after, (10, 10, 4), sketch=sketch, rng=rng, warm=warm)
    assert tucker.ranks == (10, 10, 4)
    assert error(after, tucker) < 1.05 * sthosvd_error(after, (10, 10, 4))
    assert error(after, fixed_accuracy(after, 0.05, sketch=sketch, rng=rng, warm=warm)) <= 0.05


def test_warm_factors_that_miss_the_tensor_altogether_do_not_trap_it():
    tensor = np.zeros((400, 300), np.float32)
    tensor[100:, 100:] = synthetic((300, 200), (3, 3), default_rng(0))
    warm = (np.eye(400, 3), np.eye(300, 3))
    assert error(tensor, fixed_rank(tensor, (3, 3), rng=default_rng(0), warm=warm)) < 1e-4


@pytest.mark.parametrize("axis", range(3))
def test_a_folded_gram_matrix_is_nearly_as_good_as_the_exact_one(axis):
    tensor = synthetic((130, 150, 140), (60, 60, 60), default_rng(0), 0.95).astype(np.float32)
    ranks = np.where(np.arange(3) == axis, 20, 150)
    exact = sthosvd_error(np.moveaxis(tensor, axis, 0), (20,))
    assert exact * (1 + 1e-5) < error(tensor, fixed_rank(tensor, ranks, rng=default_rng(0))) < exact * 1.01


def test_strong_fibres_that_fold_together_are_not_lost():
    tensor = 1e-3 * default_rng(0).standard_normal((128, 10_000), np.float32)
    tensor[np.arange(4), 2048 * np.arange(4)] = 10
    tucker = fixed_rank(tensor, (4, 10_000), rng=default_rng(0))
    assert error(tensor, tucker) < 1.01 * sthosvd_error(tensor, (4,))


def test_a_named_sketch_is_used_even_where_the_gram_matrix_is_cheaper(monkeypatch):
    axes = []

    def recording(tensor, axis, width, rng):
        axes.append(axis)
        return SKETCHES["gaussian"](tensor, axis, width, rng)

    monkeypatch.setitem(SKETCHES, "recording", recording)
    tensor = default_rng(0).standard_normal((6, 7, 8))
    fixed_rank(tensor, (2, 2, 2), sketch="recording", order=(2, 0, 1), rng=default_rng(0))
    fixed_accuracy(tensor, 0.5, sketch="recording", rng=default_rng(0))
    assert axes == [2, 0, 1, 0, 1, 2]


def test_the_same_seed_gives_the_same_result_from_several_threads():
    tensor = default_rng(0).standard_normal((40, 30, 20), np.float32)

    def compress(_):
        return fixed_rank(tensor, (5, 5, 5), sketch="kr-uniform", rng=default_rng(3)).expand()

    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(compress, range(8)):
            np.testing.assert_array_equal(result, compress(None))


@pytest.mark.parametrize("ranks", [(3, 9, 2), (9, 9, 9)])
def test_expand_fills_a_given_array(ranks):
    tucker = fixed_rank(default_rng(0).standard_normal((6, 7, 8)), ranks, rng=default_rng(0))
    out = np.empty((6, 7, 8))
    assert tucker.expand(out) is out
    np.testing.assert_array_equal(out, tucker.expand())
