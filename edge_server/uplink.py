"""One over-the-air sum, from the server's side. `frames` has its steps, `pipeline` their order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from airfl_core.arrays import Array, Mask, Reals
from airfl_link import messages as say
from airfl_link.setup import Setup
from airfl_link.sounder import Sounder
from airfl_link.survey import Survey
from edge_server.frames import Frame, Frames
from edge_server.pipeline import Pipeline
from edge_server.roster import Roster
from fl.thresholds import choose_thresholds
from flowgraphs.layout import Layout

_THRESHOLD_OVER_CSI_ERROR = 10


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
        survey: Survey | None = None,
    ) -> None:
        devices = setup.learning.devices
        self.setup, self.roster, self.sounder, self._gains = setup, roster, sounder, gains
        self.layout = Layout.plan(setup.waveform, setup.radio, setup.seed, entries, devices)
        self.survey = survey or Survey(sounder, setup.limits_w, setup.power.pilot_w)
        self._frames = Frames(setup, roster, sounder, self.survey, self.layout, feedback)
        self.seconds, self.timing = self._frames.seconds, self._frames.timing
        self._early: Pipeline | None = None
        self._trains_quickly = True

    @property
    def thresholds(self) -> Reals:
        return self._frames.thresholds

    def prepare(self, devices: list[int]) -> None:
        """Survey the devices that are new, and set every threshold from what was measured."""
        setup, survey, self._early = self.setup, self.survey, None
        if not self.sounder.radio.lossless:
            self.sounder.sync.lose(self.roster.take_restarted())
        survey.include(devices, self.roster.events)
        if np.isnan(self.thresholds[devices]).any():
            floor = _THRESHOLD_OVER_CSI_ERROR * survey.csi_error
            self._frames.thresholds = choose_thresholds(
                setup.learning, setup.power, survey.snr, floor, self._gains
            )

    def begin(self, round_number: int, devices: list[int]) -> None:
        """Call it before the devices train: if they are quick, a sounding's latency hides them."""
        if self.sounder.radio.lossless or not devices:
            return  # its time stands still meanwhile
        self._early = Pipeline(self._frames, round_number, devices)
        self._early.begin(sound=self._trains_quickly)

    def sum(self, round_number: int, devices: list[int]) -> Sum:
        """Each of the prepared `devices` holds a vector. A rejected frame is sent again."""
        pipeline, self._early = self._early, None
        if pipeline and (pipeline.round, pipeline.devices) == (round_number, devices):
            self._trains_quickly = pipeline.resume()
        else:
            pipeline = Pipeline(self._frames, round_number, devices)
        frames = pipeline.run()
        self._frames.check.accept(devices, [frame.delivery for frame in frames])
        with self.timing("receive_s"):
            cells, roots = zip(*((f.burst.cells, f.sqrt_rho) for f in frames), strict=True)
            estimate = self.layout.estimate(cells, roots, round_number)
        return Sum(round_number, devices, self.layout, frames, estimate)

    def sum_of(self, round_number: int, vectors: Sequence[Reals]) -> Sum:
        """A sum with no learning: hand every device a vector, and have them all send."""
        devices = self.roster.register()
        self.prepare(devices)
        orders = {k: say.Load(round=round_number, vector=row) for k, row in enumerate(vectors)}
        self.roster.ask(orders, say.Done)
        return self.sum(round_number, list(orders))

    def snapshot(self) -> dict[str, Array]:
        """Radios must be measured afresh after a restart. Virtual time can simply go on."""
        state = {"growth": self._frames.check.growth.copy()}
        if self.sounder.radio.lossless:
            state |= {"noise": np.array(self.survey.noise), "kappa": self.survey.kappa.copy()}
            state |= self.sounder.snapshot()
        return state

    def restore(self, state: Mapping[str, Array]) -> None:
        self._frames.check.growth = state["growth"].copy()
        if self.sounder.radio.lossless:
            self.survey.noise, self.survey.kappa = float(state["noise"]), state["kappa"].copy()
            self.sounder.restore(state)
