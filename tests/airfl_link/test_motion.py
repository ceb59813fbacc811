"""Motion is told from a drifting clock, from block fading and from noise, in synthetic cells."""

import numpy as np
import pytest

from airfl_core.seeds import complex_normal, generator
from airfl_link.estimators.csi import CsiEstimator
from airfl_link.estimators.motion import MotionMeter, change_within, may_move
from flowgraphs.channel.models import draw_fading
from flowgraphs.channel.settings import ChannelSettings
from flowgraphs.radios.interface import Slot
from flowgraphs.waveform import Waveform

WAVEFORM, DEVICES, SYMBOL_S = Waveform(), 4, 80e-6
ESTIMATOR = CsiEstimator(WAVEFORM, DEVICES)


def sounder(snr_db=20, cfo_hz=0, seed=0, **channel):
    links, rng = draw_fading(ChannelSettings(**channel), WAVEFORM, seed, DEVICES), generator(0, "n")
    paths = WAVEFORM.delay_response(links[0].profile.delays_samples + 4)

    def sound(block, time_s):
        times_s = time_s + SYMBOL_S * np.arange(32)
        cells = complex_normal(rng, 32 * 48).reshape(32, 48) * 10 ** (-snr_db / 20)
        for k, link in enumerate(links):
            turn = np.exp(2j * np.pi * cfo_hz * (k - 1) * times_s)[:, None]
            h = link.gains(Slot((0, block, 0)), times_s) @ paths
            cells = cells + ESTIMATOR.codes.cells(k) * h * turn
        return ESTIMATOR(cells[None], range(DEVICES), np.ones(DEVICES)), cells[None]

    return sound


def suspects(sound, soundings, gap_s, shared_clock):
    heard = [sound(block, block * gap_s) for block in range(soundings)]
    within = [change_within(ESTIMATOR, cells, csi) for csi, cells in heard]
    return may_move([csi for csi, _ in heard], within, shared_clock)


def measured_hz(sound, shared_clock):
    meter, block = MotionMeter(shared_clock), 0
    while not meter.is_done:
        gap_s, block = max(meter.gap_s, 34 * SYMBOL_S), block + 1
        (before, _), (after, _) = sound(block, block / 10), sound(block, block / 10 + gap_s)
        meter.add(before.response, after.response, before.error + after.error, gap_s)
    return meter.doppler_hz


@pytest.mark.parametrize("snr_db", [0, 20, 60])
@pytest.mark.parametrize(
    ("channel", "soundings"),
    [
        ({"fading": "static"}, 4),
        ({"fading": "none"}, 4),
        ({"fading": "rician", "rician_k": 1e3}, 4),
        ({}, 64),
        ({"taps": 1}, 64),
    ],
    ids=str,
)
def test_a_channel_that_holds_still_in_a_block_raises_no_suspicion(channel, soundings, snr_db):
    assert not suspects(sounder(snr_db, **channel), soundings, 0.003, shared_clock=True)
    assert not suspects(sounder(snr_db, 5, **channel), soundings, 0.023, shared_clock=False)


@pytest.mark.parametrize("shared_clock", [True, False])
@pytest.mark.parametrize(
    ("doppler_hz", "soundings", "gap_s"), [(0.5, 4, 0.003), (2, 64, 0.023), (3, 64, 0.2)]
)
def test_slow_and_fast_motion_do(doppler_hz, soundings, gap_s, shared_clock):
    sound = sounder(cfo_hz=0 if shared_clock else 2, doppler_hz=doppler_hz)
    assert suspects(sound, soundings, gap_s, shared_clock)


@pytest.mark.parametrize("shared_clock", [True, False])
@pytest.mark.parametrize(("doppler_hz", "taps"), [(0.5, 8), (5, 8), (5, 1), (30, 8)])
def test_the_doppler_shift_is_measured(doppler_hz, taps, shared_clock):
    sound = sounder(cfo_hz=0 if shared_clock else 1, doppler_hz=(doppler_hz,) * 3 + (0,), taps=taps)
    *moving, still = measured_hz(sound, shared_clock)
    # One path gives an eighth of the samples.
    np.testing.assert_allclose(moving if taps > 1 else np.mean(moving), doppler_hz, rtol=0.15)
    assert still < 0.05 * doppler_hz


@pytest.mark.parametrize("shared_clock", [True, False])
def test_a_drifting_clock_and_block_fading_are_no_motion(shared_clock):
    assert not measured_hz(sounder(cfo_hz=1), shared_clock).any()
