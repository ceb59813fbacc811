"""Moving channels and delay profiles against closed forms, mostly as the air applies them."""

from contextlib import closing
from typing import get_args

import numpy as np
import pytest
from scipy.special import j0

from airfl_core.seeds import complex_normal, generator
from airfl_core.units import to_db
from flowgraphs.channel.air import Air
from flowgraphs.channel.interpolation import REACH_SAMPLES
from flowgraphs.channel.models import delay_profile, draw_fading
from flowgraphs.channel.profiles import PROFILES
from flowgraphs.channel.scene import Link, Scene
from flowgraphs.channel.settings import ChannelSettings
from flowgraphs.radios.interface import Slot
from flowgraphs.receiver import Receiver
from flowgraphs.transmitter import Transmitter
from flowgraphs.waveform import Waveform
from tests.flowgraphs.channel.test_air import QUIET, sending

WAVEFORM = Waveform()


def scene_of(devices=1, free=False, **channel):
    links = [Link(QUIET, 0, 0)] * devices
    return Scene(links, np.ones(devices), ChannelSettings(**channel), WAVEFORM, free, seed=2)


def carrier(start, count):
    return np.ones(count, np.complex64)


def test_one_link_has_the_autocorrelation_j0_and_rayleighs_law():
    (link,) = draw_fading(ChannelSettings(doppler_hz=10), WAVEFORM, 0, 1)
    h = link.gains(Slot(), np.arange(8000) * 0.005).sum(axis=1)
    lags = np.arange(30)
    measured = [np.vdot(h[: len(h) - lag], h[lag:]) / (len(h) - lag) for lag in lags]
    np.testing.assert_allclose(measured, j0(2 * np.pi * 10 * 0.005 * lags), atol=0.06)
    for threshold in (0.1, 0.5, 2.0):
        assert np.mean(np.abs(h) ** 2 > threshold) == pytest.approx(np.exp(-threshold), abs=0.025)


def test_a_carrier_through_the_air_has_the_autocorrelation_j0():
    with closing(Air(scene_of(doppler_hz=100, taps=1))) as air:
        h = air.render([carrier], 0, 500_000)[::500] / np.sqrt(air.scene.kappa[0])
    lags = np.arange(20)
    measured = [np.vdot(h[: len(h) - lag], h[lag:]) / (len(h) - lag) for lag in lags]
    np.testing.assert_allclose(measured, j0(2 * np.pi * 100 * 5e-4 * lags), atol=0.1)


@pytest.mark.parametrize("free", [False, True])
def test_fading_follows_the_sample_count_and_not_the_slot(free):
    steady = {"white_fm": 0.0, "random_walk_fm": 0.0, "pll_error_ppm": 0.0}
    scene = scene_of(2, free, doppler_hz=(50, 0), **steady)
    silence = sending([0])
    with closing(Air(scene)) as air:
        for attempt, start in enumerate((1000, 9001, 700_000)):
            air.set_slot(Slot((1, 0, attempt), summing=attempt == 1), start)
            moving = air.render([carrier, silence], start, 8000)[::100]
            exact = [scene.taps(0, Slot(), start + n).sum() for n in range(0, 8000, 100)]
            assert to_db(np.mean(np.abs(moving - exact) ** 2) / scene.kappa[0]) < -50
            assert np.abs(moving[-1] - moving[0]) ** 2 > 0.01 * scene.kappa[0]
        still = air.render([silence, carrier], 710_000, 2000)
    np.testing.assert_allclose(still, scene.taps(1, Slot()).sum(), rtol=1e-3)


def test_a_line_of_sight_turns_at_seven_tenths_of_the_largest_shift():
    channel = ChannelSettings(fading="rician", rician_k=1e6, doppler_hz=10)
    (link,) = draw_fading(channel, WAVEFORM, 0, 1)
    before, after = link.gains(Slot(), np.array([3.0, 3.01])).sum(axis=1)
    assert after / before == pytest.approx(np.exp(2j * np.pi * 0.07), abs=0.005)


def test_the_key_names_every_profile():
    assert set(get_args(ChannelSettings.model_fields["profile"].annotation)) == PROFILES.keys()


@pytest.mark.parametrize(
    ("name", "paths", "first_path_k_db"),
    [
        ("exponential", 29, -np.inf),
        ("tdl-a", 23, -np.inf),
        ("tdl-b", 23, -np.inf),
        ("tdl-c", 24, -np.inf),
        ("tdl-d", 13, 13.3),
        ("tdl-e", 14, 22.0),
    ],
)
def test_a_profile_has_its_spread_and_its_correlation_in_frequency(name, paths, first_path_k_db):
    scene = scene_of(profile=name, delay_spread_s=0.7e-6)
    profile = scene.fading[0].profile
    assert len(profile.shares) == paths
    assert profile.spread_samples == pytest.approx(0.7, rel=0.01)
    assert to_db(profile.rician_k / profile.shares[0]) == pytest.approx(first_path_k_db)

    taps = np.array([scene.taps(0, Slot((n, 0, 0))) for n in range(1500)]) / scene.kappa[0] ** 0.5
    h = taps @ WAVEFORM.delay_response(np.arange(taps.shape[1]) - REACH_SAMPLES)
    paths = WAVEFORM.delay_response(profile.delays_samples)
    expected = (profile.powers * paths[:, 0].conj()) @ paths
    np.testing.assert_allclose(h[:, 0].conj() @ h / len(h), expected, atol=0.07)


def test_fractional_delays_are_exact_in_the_band():
    profile = delay_profile(ChannelSettings(profile="tdl-c", delay_spread_s=1e-6), WAVEFORM)
    filters = profile.taps(np.eye(len(profile.shares)))
    response = filters @ WAVEFORM.delay_response(np.arange(filters.shape[1]) - REACH_SAMPLES)
    np.testing.assert_allclose(response, WAVEFORM.delay_response(profile.delays_samples), atol=2e-3)


@pytest.mark.parametrize(("name", "spread_s"), [("tdl-c", 4e-6), ("exponential", 8e-6)])
def test_paths_beyond_the_prefix_interfere_as_much_as_is_said(name, spread_s):
    scene = scene_of(profile=name, delay_spread_s=spread_s)
    profile = scene.fading[0].profile
    cells = complex_normal(generator(0, "cells"), 40 * 48).reshape(40, 48)
    start = 100 + REACH_SAMPLES + round(profile.powers @ profile.delays_samples - 8)
    with closing(Transmitter(WAVEFORM)) as transmitter:
        signal = sending(transmitter.modulate(cells))
    stray = []
    with closing(Air(scene)) as air, closing(Receiver(WAVEFORM)) as receiver:
        for number in range(40):
            air.set_slot(Slot((number, 0, 0)), 0)
            heard = receiver.demodulate(air.render([signal], start, 40 * 80))
            h = np.sum(heard * cells.conj(), axis=0) / np.sum(np.abs(cells) ** 2, axis=0)
            stray.append(np.mean(np.abs(heard - h * cells) ** 2) / scene.kappa[0])
    assert to_db(np.mean(stray)) == pytest.approx(to_db(profile.interference(WAVEFORM)), abs=1.5)


def test_each_antenna_fades_on_its_own():
    def gains(antenna):
        links = draw_fading(ChannelSettings(doppler_hz=1), WAVEFORM, 0, 100, antenna)
        return np.ravel([link.gains(Slot(), np.zeros(1)) for link in links])

    assert abs(np.vdot(gains(0), gains(1))) < 0.1 * np.vdot(gains(0), gains(0)).real


@pytest.mark.parametrize(("fading", "k"), [("rayleigh", 0.0), ("rician", 4.0), ("static", 0.0)])
def test_the_first_releases_draws_keep_every_bit(fading, k):
    scene, block = scene_of(2, fading=fading, taps=7, csi_error=0.1), (3, 1, 2)
    rng = generator(2, "fading", 1, *(() if fading == "static" else block))
    taps = complex_normal(rng, 7) / np.sqrt(7 * (k + 1))
    taps[0] += np.sqrt(k / (k + 1))
    taps = taps * np.exp(1j * generator(2, "carrier phases").uniform(0, 2 * np.pi, 2)[1])
    change = np.sqrt(0.1) * (complex_normal(generator(2, "mishaps", 1, *block), 7) / np.sqrt(7.0))
    for summing, expected in ((False, taps), (True, np.sqrt(0.9) * taps + change)):
        expected = np.sqrt(scene.kappa[1]) * expected
        assert scene.taps(1, Slot(block, summing)).tobytes() == expected.tobytes()
