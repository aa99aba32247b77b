"""Data of low rank and without noise comes back all but exactly."""

import numpy as np
import pytest

import fctn_cli
from fctn_cli.recovery.priors.components.model import _inverses
from tests.scenes import low_fctn_rank, psnr, sampled, scene, unit

RNG = np.random.default_rng(0)
CUBES = {
    "three smooth materials": (scene((60, 60, 3)) @ RNG.random((3, 80), np.float32), 0.04),
    "three rough materials": (RNG.random((32, 32, 3), np.float32) @ RNG.random((3, 40), np.float32), 0.35),
    "matrix": (unit(RNG.standard_normal((70, 3)) @ RNG.standard_normal((3, 60))), 0.5),
    "tensor network": (low_fctn_rank((30, 30, 12)), 0.3),
}


@pytest.mark.parametrize("name", CUBES)
def test_enough_samples_give_60_db(name):
    truth, rate = CUBES[name]
    assert psnr(truth, fctn_cli.complete(sampled(truth, rate))) > 60


def test_the_inverses_at_all_pixels_agree_with_numpy():
    factors = np.random.default_rng(1).standard_normal((20, 5, 7))
    matrices = factors @ factors.mT
    found = _inverses(np.moveaxis(matrices, 0, 2).copy())
    np.testing.assert_allclose(np.moveaxis(found, 2, 0), np.linalg.inv(matrices), atol=1e-10)
