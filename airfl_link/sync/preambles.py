"""Ranging on the air: devices send their preambles in turn, and the server finds each one."""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from airfl_core.activity import working_on
from airfl_core.arrays import Complexes
from airfl_link import messages as say
from airfl_link.estimators.clock import Clock
from airfl_link.estimators.ranging import Arrival, Ranger
from airfl_link.frame.check import MOST_CLIPPED, clipped_share, peak_of
from airfl_link.frame.rejection import name_devices
from airfl_link.setup import Setup
from airfl_link.sync.scheduler import Scheduler
from flowgraphs.radios.interface import ReceiveRadio, Slot
from flowgraphs.receiver import Receiver

_SOFTER = (1, 30, 1000)
_MOST_SAMPLES = 2**21  # over which the preambles of one capture are spread


class Heard(NamedTuple):
    """What a device's preamble showed."""

    sample: float
    """Of the server's count, at which the centroid of its paths arrived."""
    sent_at: int
    """The device's own count, at which it was sent."""
    kappa: float
    """The power received for a watt sent. If it `clips`, this is only a lower bound."""
    cfo_hz: float
    clips: bool
    peak: float
    """The largest I or Q value."""


class _Turn(NamedTuple):
    """When a device sent its preamble, and the part of the capture in which it must arrive."""

    sent_at: int
    window: slice


class PreambleListener:
    """Orders and finds preambles. It reads the `clocks` only to guess each device's carrier."""

    def __init__(
        self,
        radio: ReceiveRadio,
        scheduler: Scheduler,
        roster: say.ControlLink,
        receiver: Receiver,
        setup: Setup,
        clocks: Sequence[Clock],
    ) -> None:
        self._radio, self._scheduler, self._roster, self._clocks = radio, scheduler, roster, clocks
        self._settings, self._margin = setup.radio, Ranger.margin_samples(setup.waveform)
        max_cfo_hz = setup.radio.max_offset_ppm * 1e-6 * setup.waveform.carrier_hz
        rangers = partial(Ranger.for_each, len(clocks), setup.waveform, receiver)
        self._rangers = rangers(max_cfo_hz * setup.radio.is_free)
        self._wide_rangers = cache(partial(rangers, max_cfo_hz))
        self.length = self._rangers[0].length
        """Of a preamble, in samples."""

    def listen(
        self, powers_w: Mapping[int, float], slot: Slot, any_carrier: bool
    ) -> dict[int, Heard]:
        """To these devices, each at its power. The result lacks those that were not heard.

        They share one capture, so that they wait for the latency only once. A preamble that is
        missed there is sent again alone, and one that the ADC clips is sent again more softly.
        """
        devices, heard = list(powers_w), dict[int, Heard]()
        hear = partial(self._hear, slot=slot, any_carrier=any_carrier)
        most = max(_MOST_SAMPLES // self._turn_samples(), 1)
        for first in range(0, len(devices), most):
            if len(group := devices[first : first + most]) > 1:
                heard |= hear({device: powers_w[device] for device in group})
        for device, power_w in powers_w.items():
            for softer in _SOFTER[1:] if device in heard else _SOFTER:
                is_done = device in heard and not heard[device].clips
                if is_done or not (again := hear({device: power_w / softer})):
                    break
                heard |= again
        return heard

    def _turn_samples(self) -> int:
        """From one device's preamble to the next. A radio's start is uncertain by a buffer."""
        return self.length + 2 * (self._margin + self._radio.buffer_samples)

    def _hear(
        self, powers_w: Mapping[int, float], slot: Slot, any_carrier: bool
    ) -> dict[int, Heard]:
        who = name_devices(list(powers_w)) if len(powers_w) == 1 else f"{len(powers_w)} devices"
        working_on(f"the timing of {who}")
        first, capture, turns = self._capture(powers_w, slot)
        at_adc, heard = self._scheduler.at_adc(capture), {}
        for device, (sent_at, window) in turns.items():
            if arrival := self._find(device, capture[:, window], any_carrier):
                start, kappa = window.start + arrival.start_sample, arrival.power / powers_w[device]
                preamble = at_adc[:, round(start) :][:, : self.length]
                clips = clipped_share(preamble, self._settings) > MOST_CLIPPED
                heard[device] = Heard(
                    first + start, sent_at, kappa, arrival.cfo_hz, clips, peak_of(preamble)
                )
        # Two preambles that overlap disturb each other's timing, so neither counts.
        samples = np.array([own.sample for own in heard.values()])
        return {
            device: own
            for device, own in heard.items()
            if np.count_nonzero(np.abs(samples - own.sample) < self.length) == 1
        }

    def _capture(
        self, powers_w: Mapping[int, float], slot: Slot
    ) -> tuple[int, Complexes, dict[int, _Turn]]:
        """Returns the capture's first sample, the capture, and each device's turn in it."""
        scheduler = self._scheduler
        queues = {device: scheduler.queues.get(device, 0) for device in powers_w}
        delays = {
            device: turn * self._turn_samples() + max(queues.values()) - queue
            for turn, (device, queue) in enumerate(queues.items())
        }
        orders = {
            device: say.Range(slot=slot, power_w=powers_w[device], delay_samples=delay)
            for device, delay in delays.items()
        }
        wait = scheduler.lead_samples("sounding") * 3 // 2 + 3 * self._margin + self.length
        self._radio.set_slot(slot)
        scheduler.drain()
        first = scheduler.now()
        # If one radio fails now, the others' preambles must still pass before the next attempt.
        scheduler.booked_until = first + max(delays.values()) + wait
        replies = self._roster.ask(orders, say.Ranged)
        wait, turns = wait + scheduler.now() - first, {}
        for device, sent in replies.items():
            ahead = sent.spare_samples if scheduler.adapts else delays[device]
            turns[device] = _Turn(sent.start_sample, slice(delays[device], ahead + wait))
        scheduler.booked_until = first + max(turn.window.stop for turn in turns.values())
        return first, scheduler.receive(first, scheduler.booked_until - first), turns

    def _find(self, device: int, capture: Complexes, any_carrier: bool) -> Arrival | None:
        # A search of every carrier is slow, so the one that the device had before is tried first.
        clock = self._clocks[device]
        carriers_hz = [clock.cfo_hz, None] if clock.tracker else [None]
        searches = [partial(self._rangers[device], near_hz=near_hz) for near_hz in carriers_hz]
        if any_carrier and not self._settings.is_free:
            searches.insert(0, partial(self._wide_rangers()[device]))
        tries = (search(antenna) for search in searches for antenna in capture)
        return next(filter(None, tries), None)
