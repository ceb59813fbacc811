"""One over-the-air sum, from the server's side: sound, agree on rho, transmit, receive, check."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from airfl_core.arrays import Array, Complexes, Mask, Reals
from airfl_link import messages as say
from airfl_link.estimators.csi import Csi
from airfl_link.estimators.delivery import Delivery, DeliveryEstimator
from airfl_link.frame_check import FrameCheck
from airfl_link.rejection import Rejected, retry
from airfl_link.setup import Setup
from airfl_link.sounder import Capture, Sounder
from airfl_link.survey import Survey
from edge_server.roster import Roster
from fl.thresholds import choose_thresholds
from flowgraphs.layout import Layout
from flowgraphs.radios.interface import Slot

_THRESHOLD_OVER_CSI_ERROR = 10
_CHECK_SNR = 10  # in a cell; a group of check pilots then gives g to about 3%


@dataclass(frozen=True)
class Frame:
    """An accepted frame. Rows follow the devices of its `Sum`."""

    attempts: int
    csi: Csi
    gain: Complexes
    """What each device meant to arrive with on each subcarrier: its mask."""
    sqrt_rho: float
    """Zero if nobody had anything to send."""
    check_w: Reals
    sent: list[say.Sent]
    delivery: Delivery
    sounding: Capture
    burst: Capture


@dataclass(frozen=True)
class Sum:
    round: int
    devices: list[int]
    layout: Layout
    frames: list[Frame]
    estimate: Reals
    """y / sqrt(rho), from received samples alone."""

    def mask(self) -> Mask:
        """(devices, entries)."""
        kept = np.stack([frame.gain != 0 for frame in self.frames], axis=1)
        return np.array([self.layout.per_entry(rows, self.round) for rows in kept])


class Uplink:
    """`gains` holds measured samples of each device's |h|^2, to use in place of Rayleigh's."""

    def __init__(
        self,
        setup: Setup,
        roster: Roster,
        sounder: Sounder,
        entries: int,
        feedback: bool,
        gains: list[Reals] | None = None,
    ) -> None:
        devices = setup.learning.devices
        self.setup, self.roster, self.sounder, self._gains = setup, roster, sounder, gains
        self.layout = Layout.plan(setup.waveform, setup.radio, setup.seed, entries, devices)
        self.survey = Survey(sounder, setup.limits_w, setup.power.pilot_w)
        self.frame_check = FrameCheck(setup.radio, feedback, devices)
        self.thresholds: Reals = np.full(devices, np.nan)
        self.seconds: dict[str, float] = defaultdict(float)
        """The wall time that each step has taken, for whoever clears it."""
        self._measure_delivery = DeliveryEstimator(self.layout, devices)

    def prepare(self, devices: list[int]) -> None:
        """Survey the devices that are new, and set every threshold from what was measured."""
        setup, survey = self.setup, self.survey
        if not self.sounder.radio.lossless:
            self.sounder.lose_sync(self.roster.take_restarted())
        survey.include(devices, self.roster.events)
        if np.isnan(self.thresholds[devices]).any():
            floor = _THRESHOLD_OVER_CSI_ERROR * survey.csi_error
            self.thresholds = choose_thresholds(
                setup.learning, setup.power, survey.snr, floor, self._gains
            )

    def sum(self, round_number: int, devices: list[int]) -> Sum:
        """Each of the prepared `devices` holds a vector. A spoilt frame is sent again."""
        layout, frames = self.layout, []
        for index in range(layout.frames):
            what = f"Round {round_number}" + f", frame {index}," * (layout.frames > 1)
            attempt = partial(self._frame, devices, round_number, index)
            frames += [retry(attempt, self.setup.radio.max_rejections, what, self.roster.events)]
        self.frame_check.accept(devices, [frame.delivery for frame in frames])
        with self.timing("receive_s"):
            cells = [frame.burst.cells for frame in frames]
            estimate = layout.estimate(cells, [frame.sqrt_rho for frame in frames], round_number)
        return Sum(round_number, devices, layout, frames, estimate)

    def sum_of(self, round_number: int, vectors: Sequence[Reals]) -> Sum:
        """A sum with no learning: hand every device a vector, and have them all send."""
        devices = self.roster.register()
        self.prepare(devices)
        orders = {k: say.Load(round=round_number, vector=row) for k, row in enumerate(vectors)}
        self.roster.ask(orders, say.Done)
        return self.sum(round_number, list(orders))

    def snapshot(self) -> dict[str, Array]:
        """Radios must be measured afresh after a restart. Virtual time can simply go on."""
        state = {"growth": self.frame_check.growth.copy()}
        if self.sounder.radio.lossless:
            state |= {"noise": np.array(self.survey.noise), "kappa": self.survey.kappa.copy()}
            state |= self.sounder.snapshot()
        return state

    def restore(self, state: Mapping[str, Array]) -> None:
        self.frame_check.growth = state["growth"].copy()
        if self.sounder.radio.lossless:
            self.survey.noise, self.survey.kappa = float(state["noise"]), state["kappa"].copy()
            self.sounder.restore(state)

    @contextmanager
    def timing(self, step: str) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[step] += time.perf_counter() - began

    def _frame(self, devices: list[int], round_number: int, index: int, attempt: int) -> Frame:
        sounder, slot = self.sounder, Slot((round_number, index, attempt))
        with self.timing("sound_s"):
            pilots_w = self.survey.pilots_w
            sounder.align(devices, slot, pilots_w)
            csi, sounding = sounder.sound(devices, slot, pilots_w)
            sounder.check_alignment(csi)
        with self.timing("transmit_s"), sounder.watching_sync():
            offers = self._collect_offers(csi, index)
            sqrt_rho = min((offer.sqrt_rho for offer in offers if offer.sqrt_rho), default=0.0)
            amplitudes = np.array([self._check_amplitude(offer, sqrt_rho) for offer in offers])
            start, sent = self._transmit(devices, Slot(slot.block, True), sqrt_rho, amplitudes)
        with self.timing("receive_s"):
            burst = sounder.capture(start, self.layout.burst_symbols)
            gain = np.array([offer.gain for offer in offers])
            expected = gain * amplitudes[:, None]
            delivery = self._measure_delivery(burst.cells, devices, expected, self.survey.noise)
            check_w = amplitudes**2 * [offer.cost for offer in offers]
            frame = Frame(
                attempt + 1, csi, gain, sqrt_rho, check_w, sent, delivery, sounding, burst
            )
            self._check(devices, frame)
        return frame

    def _collect_offers(self, csi: Csi, frame: int) -> list[say.Offer]:
        """Feed back the CSI. Each device masks, and says how large a rho it can afford."""
        kappa, thresholds = self.survey.kappa, self.thresholds
        orders = {
            k: say.Invert(frame=frame, response=row, kappa=kappa[k], threshold=thresholds[k])
            for k, row in zip(csi.devices, csi.response.astype(np.complex64), strict=True)
        }
        shape = csi.response.shape[1:]
        return list(self.roster.ask(orders, say.Offer, lambda o: o.gain.shape == shape).values())

    def _check_amplitude(self, offer: say.Offer, sqrt_rho: float) -> float:
        """Check pilots go out as strong as the payload, so that an amplifier treats both alike.

        Where that is too weak to measure, they are raised, as far as the limit on pilots.
        """
        if not offer.cost:
            return 0.0
        clear_w = min(_CHECK_SNR * self.survey.noise * offer.cost, self.survey.pilot_limit_w)
        return math.sqrt(max(sqrt_rho**2 * offer.payload_w, clear_w) / offer.cost)

    def _transmit(
        self, devices: list[int], slot: Slot, sqrt_rho: float, amplitudes: Reals
    ) -> tuple[int, list[say.Sent]]:
        self.sounder.radio.set_slot(slot)
        start = self.sounder.book(self.layout.burst_symbols)
        precompensations = self.sounder.precompensate(devices, start)
        orders = {
            k: say.Transmit(
                slot=slot,
                precompensation=precompensations[k],
                sqrt_rho=sqrt_rho,
                check_amplitude=level,
            )
            for k, level in zip(devices, amplitudes, strict=True)
        }
        return start, list(self.roster.ask(orders, say.Sent).values())

    def _check(self, devices: list[int], frame: Frame) -> None:
        """The check pilots judge the frame, and tell the clocks how far each carrier turned."""
        sounder, delivery = self.sounder, frame.delivery
        if delivery.residual <= self.setup.radio.max_stray:
            sounded = frame.sounding.start_sample + len(frame.sounding.samples) / 2
            last_row = self.layout.check_rows[-1].mean() + 0.5
            checked = frame.burst.start_sample + last_row * self.setup.waveform.symbol_samples
            turns = np.where(delivery.error < 0.01, delivery.gains[:, -1], 0)
            sounder.track(devices, turns, sounded, checked)
        try:
            self.frame_check.check(devices, delivery, frame.burst)
        except Rejected as rejection:
            if sounder.tracks and frame.attempts % 2 == 0:  # twice: the frequency is in doubt
                sounder.lose_sync(rejection.devices)
            raise
        self.roster.events += self.frame_check.remarks(devices, delivery)
