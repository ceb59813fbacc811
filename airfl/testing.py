"""The tests that every radio driver must pass, for pytest to run on yours::

    class TestMyRadio(airfl.testing.RadioContract):
        @pytest.fixture
        def radios(self):
            with airfl.testing.open_radios("bench.toml") as pair:
                yield pair

They transmit. Join device 0's radio to the server's by a cable with an attenuator, on one clock.
"""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from airfl.experiment.file import ExperimentSource, load_experiment
from airfl_core.arrays import Complexes
from airfl_core.errors import InputError
from airfl_core.units import to_db
from flowgraphs.radios.driver import Site
from flowgraphs.radios.interface import LateBurst, ReceiveRadio, TransmitRadio
from flowgraphs.radios.registry import load_driver

__all__ = ["RadioContract", "open_radios"]

Radios = tuple[TransmitRadio, ReceiveRadio]
_REACH = 12  # of a cable's and the converters' response, either side of its peak
_RMS = 0.1


@contextmanager
def open_radios(
    experiment: ExperimentSource, overrides: Mapping[str, Any] | None = None
) -> Iterator[Radios]:
    """Device 0's radio and the server's, opened as a run would open them."""
    experiment = load_experiment(experiment, overrides)
    radio, code_dir = experiment.radio, experiment.learning.code_dir
    if not radio.is_real:
        raise InputError("This experiment has no real radios. Name a driver as radio.backend.")
    experiment.check_radios()
    driver = load_driver(radio.backend, code_dir)
    site = Site(radio.device_uris[0], experiment.waveform, radio, code_dir)
    with (
        closing(driver.start_transmitter(site, 0)) as transmitter,
        closing(driver.start_receiver(site._replace(uri=radio.server_uri or ""))) as receiver,
    ):
        yield transmitter, receiver


class RadioContract:
    """A subclass gives the fixture `radios`, which yields a transmitter and a receiver."""

    error_db = -25.0
    """The most by which what arrives may differ from a filtered copy of what was sent."""

    @pytest.mark.parametrize("count", [1, 997, 150_001])
    def test_a_burst_arrives_where_and_as_it_was_sent(self, radios: Radios, count: int) -> None:
        assert _Path.of(radios).error_db([_burst(count)]) < self.error_db

    def test_offset_and_phase_hold_from_burst_to_burst(self, radios: Radios) -> None:
        path, (transmitter, receiver) = _Path.of(radios), radios
        for pause in (1, 1234, 70_001):
            receiver.receive(receiver.now() + pause, 1)
            assert path.error_db([_burst(1000)]) < self.error_db
        transmitter.check()

    def test_the_lead_is_always_enough(self, radios: Radios) -> None:
        path = _Path.of(radios)
        for count in np.random.default_rng(0).integers(100, 3000, 12):
            assert path.error_db([_burst(count)]) < self.error_db

    def test_there_is_silence_round_and_between_bursts(self, radios: Radios) -> None:
        assert _Path.of(radios).error_db([_burst(1000)] * 2, gap=1000) < self.error_db

    def test_a_late_burst_is_an_error_and_is_not_sent(self, radios: Radios) -> None:
        path, (transmitter, receiver) = _Path.of(radios), radios
        with pytest.raises(LateBurst):
            transmitter.transmit(_burst(5000), transmitter.earliest() - 1)
        assert path.level_db(receiver.receive(receiver.now(), 2 * receiver.lead_samples)) < (
            self.error_db
        )
        assert path.error_db([_burst(1000)]) < self.error_db

    def test_bursts_cannot_overlap(self, radios: Radios) -> None:
        transmitter, receiver = radios
        at = transmitter.earliest() + receiver.lead_samples
        assert 0 <= transmitter.transmit(_burst(1000), at) <= at
        assert transmitter.earliest() >= at + 1000
        with pytest.raises(LateBurst):
            transmitter.transmit(_burst(1000), at + 999)

    def test_time_has_passed_the_last_capture(self, radios: Radios) -> None:
        _, receiver = radios
        start = receiver.now() + 500
        heard = receiver.receive(start, 3000)
        assert (heard.shape, heard.dtype) == ((3000,), np.complex64)
        assert receiver.now() >= start + 3000

    def test_radios_close_twice_and_time_goes_on_without_a_sender(self, radios: Radios) -> None:
        path, (transmitter, receiver) = _Path.of(radios), radios
        transmitter.close()
        transmitter.close()
        assert path.level_db(receiver.receive(receiver.now(), 30_000)) < self.error_db
        receiver.close()
        receiver.close()


class _Path(NamedTuple):
    """From a transmitter to a receiver, as one burst has shown it."""

    radios: Radios
    offset: int
    """The transmitter's count less the receiver's."""
    taps: Complexes

    @classmethod
    def of(cls, radios: Radios) -> "_Path":
        (transmitter, receiver), sent = radios, _burst(2048, seed=1)
        start, lead = receiver.now(), receiver.lead_samples
        at = transmitter.earliest() + lead // 2 + _REACH
        transmitter.transmit(sent, at)
        heard = receiver.receive(start, receiver.now() - start + 2 * lead + 2 * len(sent))
        match = np.abs(np.fft.ifft(np.fft.fft(heard) * np.fft.fft(sent, len(heard)).conj()))
        peak = int(match.argmax())
        assert match[peak] > 10 * np.median(match), "no burst arrived: check the cable and gains"
        copies = sliding_window_view(np.pad(sent, 2 * _REACH), 2 * _REACH + 1)[:, ::-1]
        taps = np.linalg.lstsq(copies, heard[peak - _REACH :][: len(copies)], rcond=None)[0]
        return cls(radios, at - start - peak, taps)

    def error_db(self, bursts: list[Complexes], gap: int = 0) -> float:
        """Order the bursts as soon as the receiver allows, and compare what it hears."""
        transmitter, receiver = self.radios
        start, sent = receiver.now() + receiver.lead_samples, np.zeros(_REACH + gap, np.complex64)
        for burst in bursts:
            transmitter.transmit(burst, start + self.offset + len(sent))
            sent = np.concatenate([sent, burst, np.zeros(_REACH + gap, np.complex64)])
        expected = np.convolve(sent, self.taps)[_REACH:-_REACH]
        return self.level_db(receiver.receive(start, len(sent)) - expected)

    def level_db(self, samples: Complexes) -> float:
        """Over that of a burst, as it arrives."""
        return float(to_db(np.var(samples) / np.sum(np.abs(_RMS * self.taps) ** 2)))


def _burst(count: int, seed: int = 0) -> Complexes:
    """Random phases: it correlates like noise, and has no peaks."""
    phases = np.random.default_rng(seed).random(count)
    return (_RMS * np.exp(2j * np.pi * phases)).astype(np.complex64)
