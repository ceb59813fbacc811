"""A device's side of the paper's Algorithm 1: one step for each order, in the order of a round."""

import os
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from airfl_link import messages as say
from airfl_link.setup import Setup
from devices.modem import Modem
from fl.fleet import Deliver
from flowgraphs.radios.backends import open_transmitter
from flowgraphs.radios.faded import FadedTransmitter

if TYPE_CHECKING:
    from devices.learner import Learner

_NICENESS = 10


class Device:
    """Without a `learner` it only sends the vectors that it is given, and needs no PyTorch."""

    def __init__(self, setup: Setup, number: int, learner: "Learner | None") -> None:
        self.setup, self.number, self._learner = setup, number, learner
        self._modem: Modem | None = None
        self._open = ExitStack()

    def obey(self, order: say.Order) -> say.Reply | None:
        """None for an order that this device has no part for."""
        learner, modem = self._learner, self._modem
        match order:
            case say.Train() if learner:
                x = learner.train(order)
                if modem:
                    modem.load(x, order.round)
                norm = learner.update_norm() if order.polled else 0
                return say.Trained(buffers=learner.buffers, update=x[:0] if modem else x, norm=norm)
            case say.Sound() if modem:
                return modem.send_pilots(order)
            case say.Invert() if modem:
                return modem.offer(order)
            case say.Transmit() if modem:
                return modem.transmit(order)
            case say.Remember() if learner:
                deliver: Deliver = partial(modem.deliver, order.gains) if modem else np.array
                return say.Remembered(memory_norm=learner.remember(deliver))

            # Outside the algorithm: alignment, scoring, and a sum with no learning.
            case say.Range() if modem:
                return modem.send_preamble(order)
            case say.Poll() if modem:
                return modem.status(order)
            case say.Report() if modem:
                return modem.report()
            case say.Load() if modem:
                modem.load(np.ravel(order.vector), order.round)
                return say.Done()
        return None

    def open_radio(self, welcome: say.Welcome) -> None:
        """Each session of the server starts with a fresh radio."""
        setup, radio = self.setup, self.setup.radio
        self.close()
        if self._learner and not self._learner.uses_channel:
            return
        uri = radio.device_uris[self.number] if radio.is_real else welcome.uri
        transmitter = open_transmitter(
            radio, setup.waveform, setup.network, uri, welcome.air_port, self.number
        )
        self._open.callback(transmitter.close)
        if radio.is_real:
            _give_way()
        if radio.emulated_fading:
            transmitter = FadedTransmitter(transmitter, setup.waveform, setup.seed, self.number)
            self._open.callback(transmitter.close)
        self._modem = Modem(setup, self.number, transmitter)
        self._open.callback(self._modem.close)

    def close(self) -> None:
        self._modem = None
        self._open.close()


def _give_way() -> None:
    """Training and modulating can wait for a core. A stream that has no `rtprio` cannot."""
    os.nice(max(_NICENESS - os.nice(0), 0))
