import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from fctn_cli.recovery.priors.gaps.field import DIRECTIONS, LONG_RANGE, fit_field, krige
from fctn_cli.recovery.solvers.multigrid import solve
from tests.recovery.gaps.series import clouds, random_field, rms


def laplacian(shape, edges):
    number = np.arange(np.prod(shape)).reshape(shape)
    padded, adjacency = np.pad(number, 1, constant_values=-1), sparse.lil_array((number.size, number.size))
    for step, weight in zip(DIRECTIONS, edges, strict=True):
        other = np.roll(padded, -step, (0, 1))[1:-1, 1:-1]
        adjacency[number[other >= 0], other[other >= 0]] = weight
    return sparse.csgraph.laplacian((adjacency + adjacency.T).tocsr())


@pytest.mark.parametrize("shape", [(33, 46), (1, 40), (21, 2)])
def test_multigrid_agrees_with_a_direct_solver(shape):
    edges, diagonal = np.array([1, 0.4, 0, 0.5]), 50.0 * ~clouds(shape, 0.6) + 1e-3
    target, operator = diagonal * random_field(shape, 2), laplacian(shape, edges)
    matrix = sparse.diags_array(diagonal.ravel()) + operator + 3 * operator @ operator
    exact = spsolve(matrix.tocsc(), target.ravel()).reshape(shape)
    np.testing.assert_allclose(solve(diagonal, target, edges, 3, 15), exact, atol=2e-3)


def drawn(reach, stiffness, edges, side=160):
    """A draw from the field of those parameters, on a torus."""
    frequencies = 2 * np.pi * np.stack(np.meshgrid(*[np.fft.fftfreq(side)] * 2, indexing="ij"), -1)
    symbol = (2 - 2 * np.cos(frequencies @ DIRECTIONS.T)) @ edges
    white = np.fft.fft2(np.random.default_rng(0).standard_normal((side, side)))
    picture = np.fft.ifft2(white / np.sqrt(reach**-2 + symbol + stiffness * symbol**2)).real
    return (picture - picture.mean()).astype(np.float32)


@pytest.mark.parametrize(("stiffness", "edges"), [(1, (1, 1, 0, 0)), (10, (0.5, 0.5, 0.55, 0)), (3, (2.2, 0.45, 0, 0))])
def test_the_fit_finds_a_fields_smoothness_and_direction_under_clouds(stiffness, edges):
    weight = (~clouds((160, 160))).astype(np.float32)
    field = fit_field(drawn(LONG_RANGE, stiffness, edges) * weight, weight)
    assert field.range >= 32 and stiffness / 3.5 < field.stiffness < 3.5 * stiffness
    np.testing.assert_allclose(field.edges, edges, atol=0.25)


def test_the_fit_finds_a_short_range_and_a_nugget():
    weight, noise = np.ones((160, 160), np.float32), random_field((160, 160), 0, seed=1).astype(np.float32)
    assert fit_field(drawn(2, 0, (1, 1, 0, 0)), weight).range <= 4
    smooth = drawn(LONG_RANGE, 3, (1, 1, 0, 0))
    assert fit_field(smooth, weight).nugget < 0.003 and 0.01 < fit_field(smooth + 0.2 * noise, weight).nugget < 0.16


def test_a_trend_is_carried_across_a_wide_gap():
    picture = (np.indices((60, 60)).T @ (0.3, 0.1) + random_field((60, 60), 0)).astype(np.float32)
    weight = np.ones_like(picture)
    weight[10:50, :45] = 0
    assert rms((krige(picture, weight, 10)[0] - picture)[weight == 0]) < 1.1
