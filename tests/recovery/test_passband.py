"""The Wiener filter's short cuts give what the plain filter gives."""

import numpy as np
import pytest

from fctn_cli.recovery.priors.spectral import passband as module
from fctn_cli.recovery.priors.spectral.basis import cosine_basis
from fctn_cli.recovery.priors.spectral.spectrum import Spectrum
from fctn_cli.recovery.solvers import message_passing
from fctn_cli.recovery.solvers.message_passing import WienerFilter


@pytest.mark.parametrize("shape", [(150, 170), (200, 90, 140), (6, 20, 130, 100)])
@pytest.mark.parametrize("noise", [1e-6, 1.0, 30.0])
def test_the_boxes_hold_their_cells_once_and_lose_no_more_than_allowed(shape, noise):
    spectrum = Spectrum.natural(shape, 1.0)
    gain = spectrum.power / (spectrum.power + noise)
    boxes = module.passband(spectrum, gain)
    kept = sum(box.cells for box in boxes)
    assert kept.max() == 1
    for box in boxes:
        held = spectrum.energy(np.ones((1, *box.shape), np.float32))
        np.testing.assert_array_equal(held * box.cells, spectrum.counts * box.cells)
    lost = spectrum.mean((1 - kept) * gain * spectrum.power) / spectrum.mean(gain * noise)
    assert lost.item() <= 1.01 * module.LOSS
    if noise > 1 and len(shape) > 2:
        assert sum(np.prod(box.shape) for box in boxes) < np.prod(shape) / 2


def test_a_list_of_the_samples_changes_nothing(monkeypatch):
    rng, shape = np.random.default_rng(0), (40, 48, 56)
    values = rng.standard_normal((3, *shape)).cumsum(1).cumsum(2).cumsum(3).astype(np.float32) / 100
    weight = (rng.random(values.shape) * (rng.random(values.shape) < [[[[0.0]]], [[[0.03]]], [[[0.1]]]])).astype("f4")

    def filtered():
        spectrum = Spectrum(shape, np.repeat(Spectrum.natural(shape, 1.0).power, 3, 0))
        wiener = WienerFilter(values, weight, np.zeros_like(values), cosine_basis(shape), spectrum, 0)
        for _ in range(4):
            wiener.step(learn=True)
        return np.stack([wiener.prior, wiener.estimate()])

    listed = filtered()
    monkeypatch.setattr(message_passing, "LISTED_RATE", 0)
    assert np.std(listed[1, 2] - values[2]) < np.std(values[2]) / 3
    np.testing.assert_allclose(listed, filtered(), atol=2e-3)


def test_a_filter_that_expects_to_gain_measures_more_cells_at_the_same_noise_level():
    shape = (200, 90, 140)
    values = np.random.default_rng(0).standard_normal((1, *shape), np.float32)

    def cells(outlook):
        weight, spectrum = (values > 2).astype("f4"), Spectrum.natural(shape, 1.0)
        wiener = WienerFilter(values, weight, np.zeros_like(values), cosine_basis(shape), spectrum, 0.1)
        wiener.step(learn=False, adapt=True, outlook=outlook)
        return wiener.gain

    now, ahead = cells(1), cells(0.01)
    assert np.count_nonzero(ahead) > np.count_nonzero(now)
    np.testing.assert_array_equal(ahead[now > 0], now[now > 0])
