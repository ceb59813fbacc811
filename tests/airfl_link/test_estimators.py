"""CSI and delivery estimates, from cells whose truth the test knows."""

import numpy as np
import pytest

from airfl_core.seeds import complex_normal, generator
from airfl_link.estimators.csi import CsiEstimator, mean_delay_samples
from airfl_link.estimators.delivery import DeliveryEstimator
from flowgraphs.layout import Layout
from flowgraphs.pilots import check_pilots
from flowgraphs.radios.settings import RadioSettings
from flowgraphs.waveform import Waveform

WAVEFORM, DEVICES = Waveform(carrier_hz=915_000_000), 20


def gaussian(purpose, *shape):
    return complex_normal(generator(0, purpose), int(np.prod(shape))).reshape(shape)


def sounded(delays, powers_w, noise):
    estimator = CsiEstimator(WAVEFORM, DEVICES)
    truth = gaussian("paths", DEVICES, len(delays)) @ WAVEFORM.delay_response(np.array(delays))
    cells = sum(estimator.codes.cells(k) * truth[k] * powers_w[k] ** 0.5 for k in range(DEVICES))
    cells += noise**0.5 * gaussian("noise", *cells.shape)
    return truth, estimator(cells[None], range(DEVICES), powers_w)


def test_csi_is_as_good_as_it_claims_and_better_than_least_squares():
    powers_w = np.geomspace(1, 100, DEVICES)
    truth, csi = sounded([0, 2.3, 7.7, 15.2], powers_w, noise=0.5)
    errors = np.mean(np.abs(csi.response - truth) ** 2, axis=1)
    assert csi.noise == pytest.approx(0.5, rel=0.05)
    assert np.mean(errors / csi.error) == pytest.approx(1, abs=0.15)
    assert np.mean(errors * powers_w) < 0.5 * 0.5 / 80
    assert csi.misfit.max() < 0.005


def test_a_path_outside_the_prefix_shows_as_misfit():
    assert sounded([24], np.ones(DEVICES), noise=1e-4)[1].misfit.min() > 0.5


def test_the_mean_delay_of_one_path_is_its_delay():
    delays = np.array([-3, 0, 5.4, 20])
    np.testing.assert_allclose(
        mean_delay_samples(WAVEFORM, WAVEFORM.delay_response(delays)), delays
    )


def delivered(gains, amplitude, interference=0.0):
    layout = Layout.plan(WAVEFORM, RadioSettings(), 0, 79_510, DEVICES)
    expected = amplitude * (np.abs(gaussian("masks", DEVICES, 48)) > 0.5)
    cells = np.sqrt(1 + interference) * gaussian("noise", layout.burst_symbols, 48)
    for device, gain in enumerate(gains):
        cells[layout.check_rows] += gain * expected[device] * check_pilots(layout, device)
    return DeliveryEstimator(layout, DEVICES)(cells, range(DEVICES), expected, noise=1.0)


def test_check_pilots_give_each_devices_gain_from_the_sum():
    gains = gaussian("gains", DEVICES) * (np.arange(DEVICES) % 3 > 0)
    delivery = delivered(gains, amplitude=10)
    errors = np.abs(delivery.gains - gains[:, None]) ** 2
    assert errors.mean() == pytest.approx(delivery.error.mean(), rel=0.2)
    assert errors.max() < 0.03**2
    assert delivery.residual == 0


def test_power_that_no_device_explains_is_the_residual():
    assert delivered(np.ones(DEVICES), 10, interference=800).residual == pytest.approx(
        0.5, rel=0.25
    )


def test_pilots_too_weak_to_tell_leave_the_gain_at_one():
    np.testing.assert_allclose(delivered(np.zeros(DEVICES), amplitude=1e-4).gains, 1, atol=0.01)


@pytest.mark.parametrize("kept", [0, 1, 48])
def test_more_devices_than_check_cells_still_give_finite_gains(kept):
    """At 80 dB, single precision leaves such a Gram matrix with negative eigenvalues."""
    layout = Layout.plan(WAVEFORM, RadioSettings(), 0, 79_510, DEVICES)
    expected = np.zeros((DEVICES, 48))
    expected[:, :kept] = 1e4
    cells = gaussian("noise", layout.burst_symbols, 48)
    for device in range(DEVICES):
        cells[layout.check_rows] += expected[device] * check_pilots(layout, device)
    delivery = DeliveryEstimator(layout, DEVICES)(cells, range(DEVICES), expected, noise=1.0)
    np.testing.assert_allclose(delivery.gains, 1, atol=0.01)
    assert ((delivery.error > 0) & (delivery.error <= 1)).all()
    assert delivery.residual < 1e-6
