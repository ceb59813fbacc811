"""Ranging of several devices in one capture, over an air of plain delays and gains."""

from contextlib import ExitStack, closing

import numpy as np
import pytest

from airfl.experiment import Experiment
from airfl_core.seeds import complex_normal, generator
from airfl_link.access.modem import Modem
from airfl_link.estimators.clock import Clock
from airfl_link.sync.preambles import PreambleListener
from airfl_link.sync.scheduler import Scheduler
from flowgraphs.radios.interface import ReceiveRadio, Slot, TransmitRadio
from flowgraphs.receiver import Receiver

SETUP = Experiment().with_overrides({"learning.devices": 4}).setup()
POWERS_W = dict.fromkeys(range(4), 1 / SETUP.drive**2)


class Air(ReceiveRadio):
    """It is also the control link. The noise has the power 1."""

    lead_samples = 20_000

    def __init__(self):
        self.samples = complex_normal(generator(0, "noise"), 400_000)
        self.time, self.modems, self.asked = 0, [], []

    def now(self):
        return self.time

    def receive(self, start, count):
        self.time = start + count
        return self.samples[start : self.time]

    def ask(self, orders, kind):
        self.asked.append(list(orders))
        return {k: self.modems[k].send_preamble(order) for k, order in orders.items()}

    def close(self):
        pass


class Path(TransmitRadio):
    def __init__(self, air, snr_db, delay):
        self.air, self.amplitude, self.delay = air, 10 ** (snr_db / 20), delay

    def earliest(self):
        return self.air.time

    def transmit(self, samples, at):
        self.air.samples[at + self.delay :][: len(samples)] += self.amplitude * samples
        return 0

    def close(self):
        pass


def listen(snrs_db, delays):
    air = Air()
    with ExitStack() as stack:
        for device, path in enumerate(zip(snrs_db, delays, strict=True)):
            air.modems.append(stack.enter_context(closing(Modem(SETUP, device, Path(air, *path)))))
        receiver = stack.enter_context(closing(Receiver(SETUP.waveform)))
        scheduler = Scheduler(air, SETUP.waveform, SETUP.radio)
        clocks = [Clock(SETUP.waveform) for _ in delays]
        listener = PreambleListener(air, scheduler, air, receiver, SETUP, clocks)
        heard = listener.listen(POWERS_W, Slot(), any_carrier=False)
    for device, own in heard.items():
        assert own.sample - own.sent_at == pytest.approx(delays[device], abs=0.3)
        assert 10 * np.log10(own.kappa * POWERS_W[device]) == pytest.approx(
            snrs_db[device], abs=0.5
        )
    return sorted(heard), air.asked


def test_all_devices_are_ranged_with_one_order():
    assert listen([20, 10, 25, 15], [700, 3, 350, 40]) == ([0, 1, 2, 3], [[0, 1, 2, 3]])


def test_a_device_that_a_strong_neighbour_hides_is_ranged_again_alone():
    assert listen([5, 60, 60, 60], [0, 0, 0, 0]) == ([0, 1, 2, 3], [[0, 1, 2, 3], [0]])


def test_preambles_that_overlap_are_sent_again():
    assert listen([20] * 4, [0, 4000, 0, 0]) == ([0, 1, 2, 3], [[0, 1, 2, 3], [1], [2]])


@pytest.mark.parametrize("snr_db", [0, 30, 60])
def test_no_neighbour_is_taken_for_a_silent_device(snr_db):
    assert listen([snr_db, -300, snr_db, snr_db], [9, 9, 9, 9])[0] == [0, 2, 3]
