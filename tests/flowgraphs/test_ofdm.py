"""The transmitter and the receiver, against OFDM written as a plain loop."""

from contextlib import closing

import numpy as np
import pytest
from gnuradio import blocks

from airfl_core.errors import RunError
from airfl_core.seeds import complex_normal, generator
from flowgraphs import pipeline
from flowgraphs.precompensation import Precompensation
from flowgraphs.receiver import Receiver
from flowgraphs.transmitter import Transmitter
from flowgraphs.waveform import Waveform

WAVEFORMS = [Waveform(), Waveform(fft_size=256, prefix=20, subcarriers=200, dc_guard=3)]


def random_cells(waveform, symbols):
    return complex_normal(generator(0, "cells"), symbols * waveform.subcarriers).reshape(
        symbols, -1
    )


def by_definition(waveform, cells, delay=0.0):
    time = np.arange(-waveform.prefix, waveform.fft_size) - delay
    tones = np.exp(2j * np.pi * np.outer(waveform.bins, time) / waveform.fft_size)
    return np.concatenate([row @ tones for row in cells]) / np.sqrt(waveform.fft_size)


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_the_transmitter_weights_masks_and_modulates(waveform):
    cells, weights = random_cells(waveform, 9), random_cells(waveform, 10)[-1]
    weights[::3] = 0
    with closing(Transmitter(waveform)) as transmitter:
        for scale in (1, 2):  # the flowgraph stays running, and takes new weights
            samples = transmitter.modulate(cells, scale * weights)
            expected = by_definition(waveform, cells * scale * weights)
            np.testing.assert_allclose(samples, expected, atol=1e-5)


def test_steering_delays_and_turns_the_burst():
    waveform, precompensation = Waveform(), Precompensation(0, 0.3, 0.0, 1.0, 0.02)
    cells = random_cells(waveform, 5)
    with closing(Transmitter(waveform, precompensated=True)) as transmitter:
        samples = transmitter.modulate(cells, precompensation=precompensation)
    expected = by_definition(waveform, cells, 0.3) * np.exp(1j * (1 + 0.02 * np.arange(400)))
    np.testing.assert_allclose(samples, expected, atol=1e-5)


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_the_receiver_sees_multipath_as_one_gain_per_subcarrier(waveform):
    cells, taps = random_cells(waveform, 7), complex_normal(generator(0, "taps"), 8)
    heard = np.convolve(by_definition(waveform, cells), taps)[:-7]
    with closing(Receiver(waveform)) as receiver:
        received = receiver.demodulate(heard)
    response = np.fft.fft(taps, waveform.fft_size)[waveform.bins]
    np.testing.assert_allclose(received, cells * response, atol=1e-4)


@pytest.mark.parametrize("precompensated", [False, True])
def test_chunking_changes_no_bit(precompensated):
    waveform, results = Waveform(), []
    for chunk in (None, 163, 1000):
        with (
            closing(Transmitter(waveform, precompensated, chunk)) as transmitter,
            closing(Receiver(waveform, chunk)) as receiver,
        ):
            samples = transmitter.modulate(
                random_cells(waveform, 300), 0.7j, Precompensation(0, 0.2, 1e-5)
            )
            results.append(receiver.demodulate(samples).tobytes())
    assert len(set(results)) == 1


def test_a_burst_longer_than_every_buffer_passes():
    waveform = Waveform()
    cells = random_cells(waveform, 9000)
    with closing(Transmitter(waveform)) as transmitter, closing(Receiver(waveform)) as receiver:
        np.testing.assert_allclose(
            receiver.demodulate(transmitter.modulate(cells)), cells, atol=1e-5
        )


def test_an_error_in_a_block_reaches_the_caller():
    with (
        closing(pipeline.Pipeline(blocks.copy(8), [1], 1)) as graph,
        pytest.raises(RunError, match=r"stalled.*broadcast"),
    ):
        graph([np.zeros((4, 3), np.complex64)], 4)
