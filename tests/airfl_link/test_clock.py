"""The tracker against emulated oscillators, and against a Kalman filter that is told the truth."""

import numpy as np
import pytest

from airfl_core.units import to_db
from airfl_link.estimators.clock import Correction
from airfl_link.estimators.tracker import PhaseTracker
from flowgraphs.channel.oscillators import Oscillators
from flowgraphs.channel.settings import ChannelSettings
from flowgraphs.waveform import Waveform

CARRIER_HZ, RATE_HZ, CFO_HZ = 915e6, 1e6, 9150.0
STEP_S, NOISE_RAD, STEPS = 0.03, 0.01, 800
TIMES_S = STEP_S * np.arange(STEPS)


def true_phases(**channel):
    oscillators = Oscillators(np.array([10.0]), ChannelSettings(**channel), RATE_HZ, seed=3)
    return 2 * np.pi * CARRIER_HZ / RATE_HZ * oscillators.lead_samples(0, TIMES_S * RATE_HZ)


def follow(phases, jumps=0.0, **told):
    """The tracker, and the error of each phase that it predicted one step ahead."""
    tracker = PhaseTracker(CARRIER_HZ, 0, CFO_HZ + 1, 2, **told)
    noise, errors = NOISE_RAD * np.random.default_rng(0).standard_normal(STEPS), []
    for step, (time_s, phase) in enumerate(zip(TIMES_S, phases + jumps, strict=True)):
        errors.append(np.angle(np.exp(1j * (tracker.predict(time_s)[0] - phase))))
        tracker.observe(time_s, (phase + noise[step]) % (2 * np.pi), NOISE_RAD**2, linked=step > 0)
    return tracker, np.array(errors)


def error_db(errors):
    return to_db(np.mean(errors[STEPS // 8 :] ** 2))


@pytest.mark.parametrize(("white", "walk"), [(1e-10, 1e-9), (1e-10, 1e-8), (6e-10, 1e-10)])
def test_the_tracker_learns_the_noise_and_does_as_well_as_one_that_was_told(white, walk):
    phases = true_phases(white_fm=white, random_walk_fm=walk)
    tracker, errors = follow(phases)
    _, least = follow(phases, white_fm=[white], random_walk_fm=[walk])
    assert error_db(errors) < error_db(least) + 0.5
    stronger = int(walk * STEP_S > white / 4)
    assert 1 / 2.2 < tracker.noise[stronger] / (white, walk)[stronger] < 2.2  # the bank's spacing


def test_a_tracker_with_the_wrong_noise_would_be_noticed():
    phases = true_phases(white_fm=6e-10, random_walk_fm=1e-10)
    _, mistaken = follow(phases, white_fm=[1e-11], random_walk_fm=[1e-8])
    assert error_db(mistaken) > error_db(follow(phases)[1]) + 2


def test_warm_up_drift_costs_nothing():
    steady, warming = true_phases(), true_phases(drift_ppm_per_s=0.02)
    assert abs(np.diff(warming - steady)[-1]) / (2 * np.pi * STEP_S) > 30  # Hz
    assert error_db(follow(warming)[1]) < error_db(follow(steady)[1]) + 0.3


def test_a_phase_jump_leaves_the_frequency_and_a_frequency_step_is_followed():
    phases, later = true_phases(), np.arange(STEPS) >= 400
    plain = follow(phases)[1]
    jumped = follow(phases, jumps=later * np.pi / 2)[1]
    assert np.abs(jumped - plain)[401:].max() < 0.1
    stepped = follow(phases, jumps=later * 2 * np.pi * 8 * (TIMES_S - TIMES_S[400]))[1]
    assert np.abs(stepped - plain)[410:].max() < 0.15


def test_a_long_wait_after_ranging_does_not_shut_the_tracker_out():
    """While the other devices are ranged, the doubt in the drift makes every phase ambiguous."""
    tracker = PhaseTracker(CARRIER_HZ, 0, CFO_HZ + 5, 2)
    for step, time_s in enumerate(3 + np.cumsum([0, 0.005, 0.006, 0.011, 0.022])):
        tracker.observe(time_s, 2 * np.pi * CFO_HZ * time_s, NOISE_RAD**2, linked=step > 0)
    assert tracker.predict(time_s)[1] == pytest.approx(CFO_HZ, abs=0.3)


def test_precompensation_cancels_the_offsets_of_a_fast_clock():
    offset, sample = 20e-6, 3_000_017
    correction = Correction(0, 0.0, offset * CARRIER_HZ, 500.25)
    sent = correction.precompensation(Waveform(carrier_hz=915_000_000), sample)
    count = sent.start_sample + sent.delay_samples
    assert count == pytest.approx(500.25 + sample * (1 + offset), abs=1e-6)
    own = np.array([0, 9999])
    heard_at = (sent.start_sample + own - 500.25) / (1 + offset)
    turn = sent.phase_rad + sent.step_rad * own + 2 * np.pi * offset * 915 * heard_at
    np.testing.assert_allclose(np.exp(1j * turn), 1, atol=1e-5)
