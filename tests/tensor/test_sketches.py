import tracemalloc

import numpy as np
import pytest

from fctn_cli.tensor import fibres, products
from fctn_cli.tensor.sketches import SKETCHES

every_sketch = pytest.mark.parametrize("name", SKETCHES)


def unfold(tensor, axis):
    return np.moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1)


def random_matrix_of(name, other_lengths, width):
    """Sketching a tensor whose unfolding is the identity gives Ω itself."""
    identity = np.eye(np.prod(other_lengths)).reshape(-1, *other_lengths)
    return SKETCHES[name](identity, 0, width, np.random.default_rng(0))


@every_sketch
@pytest.mark.parametrize("axis", range(4))
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_sketch_is_the_unfolding_times_a_matrix_that_depends_on_the_seed_alone(name, axis, dtype):
    tensor = np.random.default_rng(1).standard_normal((5, 4, 1, 6)).astype(dtype)
    sketch = SKETCHES[name](tensor, axis, 9, np.random.default_rng(0))
    matrix = random_matrix_of(name, np.delete(tensor.shape, axis), 9)
    assert sketch.dtype == dtype
    assert np.linalg.matrix_rank(matrix) == 9
    np.testing.assert_allclose(sketch, unfold(tensor, axis) @ matrix, atol=1e-4)


@pytest.mark.parametrize("name", ["kr-gaussian", "kr-uniform", "kronecker-srft"])
def test_structured_columns_are_kronecker_products(name):
    for column in random_matrix_of(name, (7, 6), 10).T:
        assert np.linalg.matrix_rank(column.reshape(7, 6), tol=1e-6) == 1


def test_srft_columns_are_orthogonal():
    matrix = random_matrix_of("kronecker-srft", (8, 9), 12)
    products = matrix.T @ matrix
    np.testing.assert_allclose(products, products[0, 0] * np.eye(12), atol=1e-9)


@every_sketch
def test_the_random_matrix_is_never_held_whole(name):
    tensor, width = np.ones((2, 100, 100, 100), np.float32), 16
    tracemalloc.start()
    SKETCHES[name](tensor, 0, width, np.random.default_rng(0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < tensor[0].nbytes * width / 2


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("batch", [4, 16, 1000])
def test_batched_products_match_the_unfolding(axis, batch, monkeypatch):
    monkeypatch.setattr(fibres, "BATCH_ENTRIES", batch)
    monkeypatch.setattr(fibres, "FEWEST_FIBRES", batch)
    monkeypatch.setattr(products, "LARGE_MATRIX", 1)
    monkeypatch.setattr(products, "THIN_STACK", batch)
    monkeypatch.setattr(products, "GATHERED_FIBRES", batch)
    rng = np.random.default_rng(0)
    tensor = rng.standard_normal((7, 9, 5))
    unfolding, basis = unfold(tensor, axis), rng.standard_normal((tensor.shape[axis], 3))
    np.testing.assert_array_equal(np.hstack(list(fibres.fibre_batches(tensor, axis))), unfolding)
    np.testing.assert_allclose(fibres.gram(tensor, axis), unfolding @ unfolding.T)
    np.testing.assert_allclose(fibres.gram_times(tensor, axis, basis), unfolding @ unfolding.T @ basis)
    np.testing.assert_allclose(unfold(products.mode_product(tensor, basis.T, axis), axis), basis.T @ unfolding)
    assert fibres.energy(tensor) == pytest.approx(np.sum(tensor**2))
