import math

import numpy as np
import pytest
from scipy.fft import dct
from scipy.optimize import minimize_scalar

from fctn_cli.parallel import threads
from fctn_cli.tensor.eigen import LARGE, eigh
from fctn_cli.tensor.gradients import SmoothingSystem, gradient, gradient_adjoint
from fctn_cli.tensor.penalties import PENALTIES
from fctn_cli.tensor.transforms import apply_along, cosine_transform, dct_matrix, transform
from fctn_cli.tensor.unfoldings import balanced_splits, shrink_singular_values, shrink_unfolding

# The textbook forms, written apart from the product's.
FORMS = {
    "l1": lambda x: x,
    "firm": lambda x: np.where(x < 1, x - x * x / 2, 0.5),
    "log": lambda x: np.log(1 + x),
    "lq": np.sqrt,
    "capped-lq": lambda x: np.minimum(np.sqrt(x), 1),
    "scad": lambda x: np.select([x <= 1, x <= 3.7], [x, (2 * 3.7 * x - x * x - 1) / (2 * 2.7)], 4.7 / 2),
    "mcp": lambda x: np.where(x < 3, x - x * x / 6, 1.5),
}
SHAPES = [(5, 7), (4, 1, 6), (3, 4, 5, 2), (2, 3, 2, 3, 2), (2, 2, 3, 2, 2, 3)]


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize(("weight", "scale"), [(0.05, 1), (0.6, 1), (1, 1), (2.7, 1), (5, 1), (0.5, 0.1), (0.5, 30)])
def test_prox_is_the_global_minimiser(name, weight, scale):
    values = np.concatenate([[0], np.random.default_rng(0).uniform(-7, 7, 25)])
    for value, answer in zip(values, PENALTIES[name].prox(values, weight, scale), strict=True):

        def cost(x, value=value):
            return weight * scale * FORMS[name](np.abs(x) / scale) + (x - value) ** 2 / 2

        grid = np.linspace(-8, 8, 4001)
        near = grid[cost(grid).argmin()]
        polished = minimize_scalar(cost, bounds=(near - 0.004, near + 0.004), options={"xatol": 1e-10}).fun
        assert cost(answer) <= min(polished, cost(0.0)) + 1e-9


@pytest.mark.parametrize("shape", SHAPES)
def test_gradient_and_its_adjoint(shape):
    x, y = np.random.default_rng(0).standard_normal((2, *shape))
    for axis in range(len(shape)):
        assert np.array_equal(np.delete(gradient(x, axis), -1, axis), np.diff(x, axis=axis))
        assert np.vdot(gradient(x, axis), y) == pytest.approx(np.vdot(x, gradient_adjoint(y, axis)))


@pytest.mark.parametrize("shape", SHAPES)
def test_smoothing_system_inverts_its_operator(shape):
    x = np.random.default_rng(0).standard_normal(shape, np.float32)
    right = x + sum(gradient_adjoint(gradient(x, axis), axis) for axis in range(x.ndim))
    np.testing.assert_allclose(SmoothingSystem(shape).solve(right), x, atol=1e-5)


@pytest.mark.parametrize("shape", [(700, 3, 400), (2, 701, 5), (800, 650)])
def test_long_axes_get_the_same_cosines_as_from_their_matrix(shape):
    x = np.random.default_rng(0).standard_normal(shape, np.float32)
    for inverse in (False, True):
        expected = transform(x, [dct_matrix(length) for length in shape], transposed=inverse)
        np.testing.assert_allclose(cosine_transform(x, inverse=inverse), expected, atol=2e-5)


@pytest.mark.parametrize("order", range(2, 7))
def test_there_are_as_many_unfoldings_as_in_the_paper(order):
    assert len(set(balanced_splits(order))) == math.comb(order, order // 2) // (1 if order % 2 else 2)


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("shape", [(6, 40), (40, 6), (LARGE + 5, LARGE + 30)])
@pytest.mark.parametrize("weight", [0.5, 6])
def test_gram_shrinkage_equals_that_of_a_full_svd(name, shape, weight):
    matrix = np.random.default_rng(0).standard_normal(shape, np.float32)
    left, values, right = np.linalg.svd(matrix.astype(float), full_matrices=False)
    expected = (left * PENALTIES[name].prox(values, weight, 0.3 * values[0])) @ right
    np.testing.assert_allclose(shrink_singular_values(matrix, PENALTIES[name], weight, 0.3), expected, atol=2e-3)


@pytest.mark.parametrize("shape", SHAPES)
def test_an_unfolding_folds_back(shape):
    tensor = np.random.default_rng(0).standard_normal(shape)
    for rows in balanced_splits(len(shape)):
        np.testing.assert_allclose(shrink_unfolding(tensor, rows, PENALTIES["l1"], 1e-9, 1), tensor, atol=1e-7)


def test_large_eigenproblems_stay_in_single_precision():
    factor = np.random.default_rng(0).standard_normal((LARGE + 1, 50), np.float32)
    matrix = factor @ factor.T
    values, vectors = eigh(matrix)
    assert vectors.dtype == np.float32
    np.testing.assert_allclose((vectors * values) @ vectors.T, matrix, atol=1e-3)


@pytest.mark.parametrize("axis", range(3))
def test_threaded_dct_equals_scipys(axis):
    tensor = np.random.default_rng(0).standard_normal((70, 90, 100), np.float32)
    with threads(2):
        result = apply_along(tensor, dct_matrix(tensor.shape[axis]), axis)
    np.testing.assert_allclose(result, dct(tensor, axis=axis, norm="ortho"), atol=1e-4)
