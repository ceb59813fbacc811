"""An experiment's radios, open for measurements."""

import logging
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from airfl.experiment import Experiment
from airfl.launching.launcher import Launcher
from airfl_core.arrays import Reals
from airfl_core.seeds import generator
from airfl_core.units import from_db, to_db
from airfl_link.rejection import Rejected
from calibration.advice import advise
from calibration.file import Calibration
from calibration.findings import Channel, Device, Latency, Linearity, Noise, Stability, Trial
from calibration.prediction import predict_nmse
from calibration.procedures.channel import measure_channels
from calibration.procedures.linearity import measure_linearity
from calibration.procedures.noise import measure_noise
from calibration.procedures.probe import Probe
from calibration.procedures.stability import measure_stability
from edge_server.coherent import CoherentUplink
from fl.power import load_policy
from flowgraphs.radios.registry import load_driver

if TYPE_CHECKING:
    from fl.task import Task

_TEST_FRAMES, _MOST_TEST_SUMS = 56, 8
_log = logging.getLogger("airfl")


class Bench:
    """Each procedure may be called alone, and again. Lists have one item for each device."""

    def __init__(self, uplink: CoherentUplink) -> None:
        self._uplink, self._setup = uplink, uplink.setup
        limits_w, pilot_w = self._setup.limits_w, self._setup.power.pilot_w
        self._probe = Probe(uplink.sounder, uplink.survey, limits_w, pilot_w, uplink.roster.events)
        self._round = 0
        self._faults: Counter[str] = Counter()

    def noise(self) -> Noise:
        """The noise floor, on each subcarrier too, and the spurs."""
        with self._step("Measuring the noise."):
            return measure_noise(self._probe)

    def channels(self, pilots_w: Reals | None = None) -> list[Channel]:
        """Path gain, response, delay spread, the distribution of |h|^2, motion and timing."""
        with self._step("Measuring the channels."):
            return measure_channels(self._probe, pilots_w)

    def stability(self, longest_s: float = 0.1) -> list[Stability]:
        """Carrier offset, and the phase's error against the time since a sounding."""
        with self._step("Measuring the oscillators."):
            return measure_stability(self._probe, longest_s)

    def linearity(self) -> list[Linearity]:
        """The transmitters' linear ranges."""
        with self._step(
            "Measuring the linear ranges. These pilots may pass power.limit_w, but not "
            "power.pilot_w or a DAC's full scale."
        ):
            return measure_linearity(self._probe)

    def calibrate(self) -> Calibration:
        """All of the above, the advice, the predicted NMSE, and test sums that check it."""
        setup, probe = self._setup, self._probe
        radio, waveform = setup.radio, setup.waveform
        driver, noise = load_driver(radio.backend, setup.learning.code_dir), self.noise()
        devices = self._devices(noise)
        uplink = self._uplink_for([np.array(device.channel.gains) for device in devices])
        with self._step("Sending test sums."):
            trial = self._try(uplink)
        # The prediction takes nothing from the test sums but the latency that they measured.
        policy = load_policy(setup.power, setup.learning.code_dir)
        prediction = predict_nmse(probe, uplink.layout, noise, devices, policy, uplink.thresholds)
        return Calibration(
            backend=radio.backend,
            emulated=not radio.is_real,
            clock=radio.clock,
            backoff_db=radio.backoff_db if radio.has_converters else None,
            rx_gain_db=radio.receive_gain_db() if radio.has_converters else None,
            waveform=waveform,
            advice=advise(waveform, radio, driver, noise, devices),
            prediction=prediction,
            trial=trial,
            latency=self._latency(),
            noise=noise,
            devices=tuple(devices),
        )

    def _devices(self, noise: Noise) -> list[Device]:
        radio, waveform, limits_w = self._setup.radio, self._setup.waveform, self._setup.limits_w
        curves = self.linearity()
        linear_w = limits_w * from_db([curve.linear_to_db - 3 for curve in curves])
        linear_w[self._probe.survey.doppler_hz > 0] = np.inf  # these were not swept
        channels = self.channels(np.minimum(self._probe.pilots_w, linear_w))
        burst_samples = self._uplink.layout.burst_symbols * waveform.symbol_samples
        oldest_samples = radio.latency_samples(waveform) + burst_samples
        clocks = self.stability(max(0.1, oldest_samples / waveform.sample_rate_hz))
        return [
            Device(
                limit_w=limits_w[k],
                tx_gain_db=radio.transmit_gain_db(k) if radio.has_converters else None,
                snr_db=to_db(limits_w[k]) + channels[k].gain_db - noise.floor_db,
                channel=channels[k],
                stability=clocks[k],
                linearity=curves[k],
            )
            for k in self._probe.devices
        ]

    def _uplink_for(self, gains: list[Reals]) -> CoherentUplink:
        """With the thresholds that a run would take from these gains."""
        old = self._uplink
        uplink = CoherentUplink(
            self._setup, old.roster, old.sounder, old.layout.entries, gains, old.survey
        )
        uplink.prepare(self._probe.devices)
        return uplink

    def _try(self, uplink: CoherentUplink) -> Trial:
        layout, sums_db, failure = uplink.layout, [], None
        shape = (len(self._probe.devices), layout.entries)
        try:
            for _ in range(min(math.ceil(_TEST_FRAMES / layout.frames), _MOST_TEST_SUMS)):
                self._round += 1
                rng = generator(self._setup.seed, "test sum", self._round)
                result = uplink.sum_of(self._round, list(rng.standard_normal(shape, np.float32)))
                scores = uplink.observe(result).scalars
                sums_db.append(scores["nmse_db"])
                self._faults.update({k: int(scores[k]) for k in ("underflows", "late_bursts")})
        except Rejected as rejection:
            failure = str(rejection)
        if not (sums_db := [level for level in sums_db if math.isfinite(level)]):
            failure = failure or "Every subcarrier was masked. Lower power.threshold."
        return Trial(
            entries=layout.entries,
            thresholds=tuple(uplink.thresholds.tolist()),
            sums_db=tuple(sums_db),
            failure=failure,
        )

    def _latency(self) -> Latency:
        sounder, rate_hz = self._probe.sounder, self._setup.waveform.sample_rate_hz
        scheduler, faults = sounder.scheduler, sounder.sync.faults
        return Latency(
            total_s=scheduler.lead_samples("burst") / rate_hz,
            measured=scheduler.adapts,
            transmit_queue_s=max(scheduler.queues.values(), default=0) / rate_hz,
            receive_buffer_s=sounder.radio.buffer_samples / rate_hz,
            host_s=scheduler.answers["burst"].typical / rate_hz if scheduler.adapts else None,
            underflows=self._faults["underflows"] + faults["underflow"],
            late_bursts=self._faults["late_bursts"] + faults["late"],
            realtime=sounder.sync.realtime,
        )

    @contextmanager
    def _step(self, notice: str) -> Iterator[None]:
        events = self._uplink.roster.events
        _log.info("%s", notice)
        try:
            yield
        finally:
            for event in events:
                _log.warning("%s", event)
            events.clear()


@contextmanager
def launch_bench(experiment: Experiment, entries: int, task: "Task | None") -> Iterator[Bench]:
    """With no `task`, the devices are started on this host. Otherwise they are awaited."""
    with Launcher(experiment, local=task is None, learning=False) as launcher:
        uplink = launcher.uplink(entries, task)
        assert isinstance(uplink, CoherentUplink)
        uplink.roster.register()
        yield Bench(uplink)
