"""The server's timetable: it books slots of airtime far enough ahead, and captures them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from airfl_core.arrays import Complexes
from airfl_core.errors import RunError
from airfl_core.tap import Tap
from airfl_link.frame.rejection import SERVER, RadioFaults
from airfl_link.messages import Fault, Queued
from airfl_link.sync.latency import AnswerTimes
from flowgraphs.radios.interface import RadioFault, ReceiveRadio
from flowgraphs.radios.settings import RadioSettings
from flowgraphs.waveform import Waveform

Step = Literal["sounding", "burst"]
Q = TypeVar("Q", bound=Queued)

_GUARD_SAMPLES = 160
_HEADROOM = {"shared": 2.0, "free": 1.1}  # only with free clocks does waiting cost accuracy
_UNTRIED_BURST = 3  # times a sounding's answer, until a burst's has been measured
_FIRST_BURST = {"shared": 3, "free": 1}  # times that guess, since a long burst can take far longer
_LONGEST_ANSWER_S = 2.0


class Booking(NamedTuple):
    """A slot in the timetable. All times are counts of the server's samples."""

    step: Step
    start_sample: int
    booked_at: int
    lead_samples: int
    samples: int


class Scheduler:
    """All times are counts of the server's samples."""

    def __init__(self, radio: ReceiveRadio, waveform: Waveform, settings: RadioSettings) -> None:
        self._radio, self._waveform, self._antennas = radio, waveform, settings.antennas
        self.adapts = settings.measures_latency and not radio.lossless
        rate_hz, headroom = waveform.sample_rate_hz, _HEADROOM[settings.clock]
        self.answers: dict[Step, AnswerTimes] = {
            "sounding": AnswerTimes(rate_hz, headroom),
            "burst": AnswerTimes(rate_hz, headroom),
        }
        self._untried, self._first_burst = _UNTRIED_BURST * headroom, _FIRST_BURST[settings.clock]
        self.queues: dict[int, int] = {}
        """The samples in each device's transmit queue."""
        self.booked_until = 0
        self.tap: Tap | None = None
        self._sent_samples, self._sent_j = 0, 0.0

    def lead_samples(self, step: Step) -> int:
        """The latency in use: from the newest sample heard to the first that can answer it."""
        radio, planned = self._radio, self.answers[step].planned
        if not self.adapts:
            return radio.lead_samples
        if planned is None:
            planned = round(self._untried * self.answers["sounding"].typical) or radio.lead_samples
        planned = min(planned, round(_LONGEST_ANSWER_S * self._waveform.sample_rate_hz))
        return max(self.queues.values(), default=0) + radio.buffer_samples + planned

    def slot_samples(self, symbols: int) -> int:
        """What a slot takes of the timetable, with the guard before it."""
        length = self._waveform.symbol_samples
        return symbols * length + max(2 * length, _GUARD_SAMPLES) + self._radio.guard_samples

    def book(self, symbols: int, step: Step = "sounding", not_before: int = 0) -> Booking:
        """The first slot that devices can still be told of, after all booked ones."""
        now, lead = self.now(), self.lead_samples(step)
        if self.adapts and step == "burst" and self.answers[step].planned is None:
            lead *= self._first_burst
        soonest = max(now + lead - self._radio.guard_samples, self.booked_until)
        start = max(soonest + self.slot_samples(0), not_before)
        self.booked_until = start + symbols * self._waveform.symbol_samples
        return Booking(step, start, now, lead, self.booked_until - start)

    def confirm(self, booking: Booking, ask: Callable[[], dict[int, Q]]) -> dict[int, Q]:
        """`ask` gives the orders for a slot. Learn from how early or late each device was."""
        try:
            answers = ask()
        except RadioFaults as rejection:
            late = {
                device: fault.late_samples or booking.lead_samples // 2
                for device, fault in rejection.faults.items()
                if fault.kind == "late"
            }
            if late:
                self._learn(booking, ((device, -samples) for device, samples in late.items()))
                after = booking.start_sample + max(late.values())
                self.booked_until = max(self.booked_until, after)
            raise
        self._sent_samples += booking.samples
        self._sent_j += sum(answer.energy_j for answer in answers.values())
        self.queues |= {device: answer.queue_samples for device, answer in answers.items()}
        self._learn(booking, ((device, a.spare_samples) for device, a in answers.items()))
        return answers

    def take_costs(self) -> dict[str, float]:
        """The airtime and the energy of the slots that were confirmed since the last call."""
        airtime_s, energy_j = self._sent_samples / self._waveform.sample_rate_hz, self._sent_j
        self._sent_samples, self._sent_j = 0, 0.0
        return {"airtime_s": airtime_s, "energy_j": energy_j}

    def now(self) -> int:
        with self.listening():
            return self._radio.now()

    def receive(self, start: int, count: int) -> Complexes:
        """(antennas, count)."""
        with self.listening():
            heard = np.atleast_2d(self._radio.receive(start, count))
        if heard.shape != (self._antennas, count):
            raise RunError(
                f"The server's radio gave samples of the shape {heard.shape}, but the expected "
                f"(antennas, count) is {(self._antennas, count)}. Correct its driver's `receive`."
            )
        if self.tap:
            self.tap.samples(heard[0])
        return heard

    def at_adc(self, heard: Complexes) -> Complexes:
        """What `receive` has just returned, as it was before any ``radio.rx_flowgraph``."""
        return heard if self._radio.unprocessed is None else self._radio.unprocessed

    def drain(self) -> None:
        """Let the bursts of abandoned slots pass."""
        if self.booked_until > self.now():
            self.receive(self.booked_until, 1)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Around a call to the server's radio, whose fault rejects an attempt too."""
        try:
            yield
        except RadioFault as fault:
            raise RadioFaults({SERVER: Fault.of(fault)}) from fault

    def _learn(self, booking: Booking, spares: Iterable[tuple[int, int]]) -> None:
        if self.adapts:
            least = min(spare + self.queues.get(device, 0) for device, spare in spares)
            took = booking.start_sample - booking.booked_at - least
            self.answers[booking.step].observe(booking.booked_at, took)
