"""The fleet behind radios: device processes on the control link, and the uplink between them."""

import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from airfl_core.arrays import Array, Reals
from airfl_core.errors import InputError, RunError
from airfl_core.units import to_db
from airfl_link import messages as say
from airfl_link.rejection import Rejected
from airfl_link.setup import Setup
from edge_server import scoring
from edge_server.roster import DeviceLost, Roster
from edge_server.scouting import sound_all
from edge_server.uplink import Sum, Uplink
from fl.fleet import ModelState, Observations, Received
from fl.schemes.decoder import Decoder
from fl.schemes.plan import Plan

T = TypeVar("T")


class RadioFleet:
    """A `fl.fleet.Fleet`. A scheme with no channel has no `uplink`, and uses the control link.

    A commit has two phases. Before `sum` returns, every device has stored its next memory. `commit`
    then only notes the round, and each device learns of it with its next order to train. So a
    crash at any moment leaves a checkpoint whose memories all exist.
    """

    checkpoint_interval_s = 0.0

    def __init__(
        self,
        setup: Setup,
        plan: Plan,
        roster: Roster,
        uplink: Uplink | None,
        record: Callable[[Sum, Decoder, Reals], None] = lambda *round_: None,
    ) -> None:
        self._setup, self._roster, self._uplink, self._record = setup, roster, uplink, record
        self._plan, self._decoder = plan, Decoder(plan)
        self._run = secrets.token_hex(8)
        self._memory_rounds = np.zeros(setup.learning.devices, np.int64)
        self._round = 0
        self._model = ModelState(np.zeros(0), np.zeros(0))
        self._chosen: list[int] = []
        self._left_out: set[int] = set()
        self._trained: dict[int, say.Trained] = {}
        self._shared: Array | None = None
        self._is_polled = False
        self._sounding_costs: dict[str, float] = {}
        self._seen = Observations()

    def sound(self, round_number: int) -> Reals:
        if self._uplink is None:
            return np.ones(self._setup.learning.devices)
        self._begin(round_number)
        sound = partial(sound_all, self._uplink, round_number)
        snr, self._sounding_costs = self._with_those_present(sound)
        return snr

    def poll(self, round_number: int, model: ModelState) -> Reals:
        self._begin(round_number)
        norms = np.full(self._setup.learning.devices, np.nan)
        self._model, self._chosen, self._is_polled = model, list(range(len(norms))), True
        self._with_those_present(self._train)
        norms[list(self._trained)] = [reply.norm for reply in self._trained.values()]
        return norms

    def train(self, round_number: int, model: ModelState, chosen: Sequence[int]) -> None:
        self._begin(round_number)
        self._model, self._chosen = model, list(chosen)
        if self._is_polled:
            self._trained = {k: reply for k, reply in self._trained.items() if k in chosen}
        else:
            self._with_those_present(self._train)

    def sum(self) -> Received:
        if not self._trained:
            self._roster.events.append(f"Round {self._round} was skipped: no chosen device came.")
            return Received(np.zeros_like(self._model.weights), self._model.buffers, 1)
        try:
            total = self._sum()
        except (DeviceLost, Rejected) as error:
            self._go_on_without(error)
            self._with_those_present(self._train)
            return self.sum()
        buffers = np.mean([reply.buffers for reply in self._trained.values()], axis=0, dtype=float)
        return Received(total, buffers.astype(np.float32), len(self._trained))

    def commit(self) -> Observations:
        self._memory_rounds[list(self._trained)] = self._round
        self._decoder.commit()
        for column, cost in self._sounding_costs.items():
            self._seen.scalars[column] = self._seen.scalars.get(column, 0) + cost
        absent = np.zeros(len(self._memory_rounds), bool)
        absent[[device for device in self._chosen if device not in self._trained]] = True
        self._seen.arrays["absent"], self._seen.scalars["devices"] = absent, len(self._trained)
        self._seen.events, self._roster.events[:] = list(self._roster.events), []
        return self._seen

    def snapshot(self) -> dict[str, Array]:
        state: dict[str, Array] = {
            "run": np.frombuffer(bytes.fromhex(self._run), np.uint8),
            "memory_rounds": self._memory_rounds.copy(),
        }
        return state | self._decoder.snapshot() | (self._uplink.snapshot() if self._uplink else {})

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        if np.shape(snapshot.get("memory_rounds", ())) != self._memory_rounds.shape:
            raise InputError(
                "The checkpoint is not of this fleet. Resume with the experiment that wrote it, "
                "or start a new run."
            )
        self._run = snapshot["run"].tobytes().hex()
        self._memory_rounds = snapshot["memory_rounds"].copy()
        self._decoder.restore(snapshot)
        if self._uplink:
            self._uplink.restore(snapshot)

    def summary(self) -> dict[str, Any]:
        if self._uplink is None or np.isnan(self._uplink.survey.noise):
            return {}
        survey = self._uplink.survey
        arrays = {
            "thresholds": self._uplink.thresholds,
            "snr_db": to_db(survey.snr),
            "pilot_w": np.where(np.isnan(survey.kappa), np.nan, survey.pilots_w),
        }
        lists = {k: [None if np.isnan(x) else float(x) for x in v] for k, v in arrays.items()}
        return lists | {"noise_db": float(to_db(survey.noise))} | self._uplink.sounder.summary()

    def _begin(self, round_number: int) -> None:
        """Open a round, unless its selection has."""
        if round_number == self._round:
            return
        self._round, self._is_polled = round_number, False
        self._left_out, self._sounding_costs, self._seen = set(), {}, Observations()
        shared = self._decoder.begin(round_number, self._setup.learning.rate(round_number))
        self._shared = None if shared is None else shared.astype(float)  # the wire has no integers

    def _with_those_present(self, step: Callable[[list[int]], T]) -> T:
        while True:
            present = self._roster.register()
            reliable = [device for device in present if device not in self._left_out]
            try:
                return step(reliable if len(reliable) >= self._roster.quorum else present)
            except (DeviceLost, Rejected) as error:
                self._go_on_without(error)

    def _go_on_without(self, error: DeviceLost | Rejected) -> None:
        """A device gets one chance in each round, unless the run cannot do without it."""
        roster = self._roster
        if isinstance(error, Rejected):
            if not error.devices or roster.spare < len(error.devices):
                raise error
            roster.leave_out(error.devices, error.cause[0].lower() + error.cause[1:])
        if self._left_out.issuperset(error.devices):
            twice = f"That is the second time in round {self._round}. Mend it, then use --resume."
            raise RunError(f"{error} {twice}")
        self._left_out.update(error.devices)

    def _train(self, present: list[int]) -> None:
        if self._uplink:
            self._uplink.prepare(present)
            self._uplink.seconds.clear()
            self._uplink.begin(self._round, [k for k in self._chosen if k in present])
        began, (weights, buffers) = time.perf_counter(), self._model
        orders = {
            device: say.Train(
                round=self._round,
                weights=weights,
                buffers=buffers,
                run=self._run,
                memory_round=self._memory_rounds[device],
                shared=self._shared,
                polled=self._is_polled,
            )
            for device in self._chosen
            if device in present
        }

        def fits(reply: say.Trained) -> bool:
            shape = (0,) if self._uplink else (self._plan.carried,)
            return reply.buffers.shape == buffers.shape and reply.update.shape == shape

        self._trained = self._roster.ask(orders, say.Trained, fits)
        self._seen.scalars["train_s"] = time.perf_counter() - began

    def _sum(self) -> Array:
        uplink, devices = self._uplink, list(self._trained)
        if uplink is None:
            with np.errstate(over="ignore", invalid="ignore"):
                total = reduce(np.add, (reply.update for reply in self._trained.values()))
            if self._plan.remembers:
                norms = self._remember(dict.fromkeys(devices))
                self._seen.scalars["memory_norm"] = float(norms.mean())
            return self._decoder.decode(total, len(devices))
        result = uplink.sum(self._round, devices)
        with uplink.timing("commit_s"):
            estimate = self._decoder.decode(result.estimate, len(devices))
            norms = self._remember(self._feedback(result))
            seen = scoring.observe(uplink, result)
            self._record(result, self._decoder, estimate)
        self._seen.scalars |= seen.scalars | uplink.seconds | {"memory_norm": float(norms.mean())}
        self._seen.arrays |= seen.arrays | {"memory_norm": scoring.spread(norms, devices, uplink)}
        return estimate

    def _feedback(self, result: Sum) -> Mapping[int, Array | None]:
        """Each device's measured gains, if delivery feedback is on."""
        if not self._setup.learning.delivery_feedback:
            return dict.fromkeys(result.devices)
        gains = np.stack([frame.delivery.segment_gains for frame in result.frames], axis=1)
        return dict(zip(result.devices, gains.astype(np.complex64), strict=True))

    def _remember(self, gains: Mapping[int, Array | None]) -> Array:
        orders = {device: say.Remember(gains=row) for device, row in gains.items()}
        replies = self._roster.ask(orders, say.Remembered)
        return np.array([reply.memory_norm for reply in replies.values()])
