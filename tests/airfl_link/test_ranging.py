from contextlib import closing

import numpy as np
import pytest

from airfl_core.seeds import complex_normal, generator
from airfl_link.estimators.ranging import Ranger
from flowgraphs import pilots
from flowgraphs.receiver import Receiver
from flowgraphs.transmitter import Transmitter
from flowgraphs.waveform import Waveform

WAVEFORM, LENGTH = Waveform(carrier_hz=915_000_000), 12_000
TIME = np.arange(LENGTH)


@pytest.fixture(scope="module", params=[0.0, 46e3], ids=["shared", "free"])
def ranger(request):
    with closing(Receiver(WAVEFORM)) as receiver:
        (ranger,) = Ranger.for_each(1, WAVEFORM, receiver, request.param)
        ranger.is_free = bool(request.param)
        yield ranger


@pytest.fixture(scope="module")
def preamble():
    with closing(Transmitter(WAVEFORM)) as transmitter:
        return transmitter.modulate(pilots.preamble(WAVEFORM))


def noise(seed):
    return complex_normal(generator(seed, "noise"), LENGTH)


def tone(cycles):
    return np.exp(2j * np.pi * cycles * TIME)


IMPOSTORS = {
    "noise": lambda seed: 0,
    "dc": lambda seed: 10.0 ** (seed % 6),
    "tone": lambda seed: 10.0 ** (seed % 6) * tone(seed / 41),
    "tone on a subcarrier": lambda seed: 1e3 * tone(seed / 64),
    "tone that comes and goes": lambda seed: 1e3 * tone(seed / 41) * (abs(TIME - 5000) < 99 * seed),
    "click": lambda seed: 1e4 * (seed * 150 + 2000 == TIME),
    "burst of noise": lambda seed: 30 * noise(seed + 99) * (abs(TIME - 5000) < 99 * seed),
}


@pytest.mark.parametrize("name", IMPOSTORS)
def test_nothing_else_is_taken_for_a_frame(ranger, name):
    for seed in range(12 if ranger.is_free else 40):
        assert ranger((noise(seed) + IMPOSTORS[name](seed)).astype(np.complex64)) is None


def test_clean_impostors_and_silence_are_no_frame(ranger):
    for capture in (np.zeros(LENGTH), np.ones(LENGTH), tone(5 / 64), tone(0.123)):
        assert ranger(capture.astype(np.complex64)) is None


@pytest.mark.parametrize("snr_db", [-5, 10, 40])
def test_a_preamble_gives_its_start_carrier_and_power(ranger, preamble, snr_db):
    cfo_hz, amplitude = -31_234.0 * ranger.is_free, 10 ** (snr_db / 20)
    sent = np.zeros(LENGTH, complex)
    sent[3001:][: len(preamble) + 4] = np.convolve(preamble, [0.6, 0, 0, 0, 0.8j])
    arrival = ranger((amplitude * sent * tone(cfo_hz / 1e6) + noise(0) + 0.3).astype(np.complex64))
    assert arrival.start_sample == pytest.approx(3001 + 0.64 * 4, abs=0.6)
    assert arrival.cfo_hz == pytest.approx(cfo_hz, abs=8)
    assert arrival.power == pytest.approx(amplitude**2, rel=0.2)
