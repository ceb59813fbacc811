"""Automatic gains. They are found before the first round, and then stay as they are."""

import logging
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from airfl_core.activity import working_on
from airfl_core.arrays import Array, Reals
from airfl_core.units import from_db, to_db
from airfl_link.frame.overhead import PILOT_SNR
from airfl_link.sync.sounder import Sounder
from flowgraphs.radios.interface import Slot
from flowgraphs.waveform import Waveform

AMPLE_SNR_DB = 40.0
"""Beyond it, IQ images and the converters set the NMSE."""

_SUM_DBFS = -12.0  # of the strongest sum: its peaks then fit
_NOISE_DBFS = -35.0  # more gain would only lose room for interference
_WORTH_DB = (-4.0, 6.0)  # a smaller change is not worth opening a radio again
_BLIND_STEP_DB = 15.0  # when noise clips or nothing is heard, so that no level is known
_MOST_STEPS = 16

_log = logging.getLogger("airfl")


def receive_gain_change_db(waveform: Waveform, devices: int, weakest: float, noise: float) -> float:
    """What would put the sum in its place in the ADC's range, where full scale is 1.

    `weakest` is the power in a resource element that the weakest device can deliver. All devices
    arrive that strong, and in phase if their updates are alike.
    """
    payload = devices**2 * weakest
    pilots = devices * max(weakest, PILOT_SNR * noise)
    level = noise + waveform.occupancy * max(payload, pilots)
    return float(min(_SUM_DBFS - to_db(level), _NOISE_DBFS - to_db(noise)))


class Gains:
    """Sets the gains that the experiment leaves to "auto". Arrays are indexed by device.

    A *level* is the power that a device at its limit delivers in a resource element.
    """

    def __init__(self, sounder: Sounder) -> None:
        self._sounder, self._settings, self._waveform = sounder, sounder.settings, sounder.waveform
        self._sync, self._radio, self._limits_w = (
            sounder.sync,
            sounder.radio,
            sounder.setup.limits_w,
        )
        self._finds_rx = self._settings.finds_rx_gain
        self._found: set[int] = set()
        self._has_changed = False

    @property
    def rx_db(self) -> float:
        return self._radio.gain_db

    @property
    def tx_db(self) -> Reals:
        """NaN for a device that has not answered yet."""
        known = {device: status.gain_db for device, status in self._sync.statuses.items()}
        return np.array([known.get(device) for device in range(len(self._limits_w))], float)

    @property
    def rx_range_db(self) -> tuple[float, float]:
        return self._radio.min_gain_db, self._radio.max_gain_db

    def tx_range_db(self, device: int) -> tuple[float, float]:
        """What the device's radio and `radio.max_tx_gain_db` allow."""
        status = self._sync.statuses[device]
        low = -math.inf if status.min_gain_db is None else status.min_gain_db
        high = math.inf if status.max_gain_db is None else status.max_gain_db
        return low, min(high, self._settings.tx_ceiling_db)

    def search(self, devices: Sequence[int], power_w: float) -> None:
        """A first setting, from preambles of `power_w`. It passes over a device that is unheard."""
        if not self._is_open(devices):
            return
        for _ in range(_MOST_STEPS):
            step = partial(self._step, devices, power_w)
            if not self._sounder.retry(step, "Setting the gains", devices):
                return

    def adjust(self, levels: Mapping[int, float], noise: float) -> bool:
        """Correct the gains for these measured levels. True if any changed."""
        if not self._is_open(list(levels)):
            return False
        wanted = noise * from_db(AMPLE_SNR_DB)
        if not self._finds_rx:  # then it is the transmitters that must fit the ADC
            fits = from_db(_SUM_DBFS) / (len(self._limits_w) ** 2 * self._waveform.occupancy)
            wanted = min(wanted, fits)
        changes_db = self._change_tx({k: to_db(wanted / level) for k, level in levels.items()})
        weakest = min(level * from_db(changes_db.get(k, 0)) for k, level in levels.items())
        return self._change_rx(self._rx_change_db(weakest, noise)) or bool(changes_db)

    def keep(self, devices: Sequence[int]) -> None:
        """End the search. A device that joins later only has its own gain set."""
        if self._is_open(devices):
            each = ", ".join(f"{gain_db:g}" for gain_db in self.tx_db[list(devices)])
            parts = [f"a receive gain of {self.rx_db:g} dB"] * self._finds_rx
            parts += [f"transmit gains of {each} dB"] * self._settings.finds_tx_gain
            _log.info("Chose %s.", " and ".join(parts))
        self._finds_rx = False
        self._found.update(devices)

    def snapshot(self) -> dict[str, Array]:
        if not self._found or not self._settings.has_converters:
            return {}
        tx_db = np.full(len(self._limits_w), np.nan)
        for device in self._found:
            tx_db[device] = self._sync.gains_db.get(device, self.tx_db[device])
        return {"rx_gain_db": np.array(self.rx_db), "tx_gain_db": tx_db}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        if "rx_gain_db" not in snapshot:
            return
        if self._finds_rx:
            self._radio.reopen_with_gain(float(snapshot["rx_gain_db"]))
        kept = enumerate(snapshot["tx_gain_db"].tolist())
        self._sync.gains_db = {device: db for device, db in kept if not math.isnan(db)}
        self._finds_rx, self._found = False, set(self._sync.gains_db)

    def _is_open(self, devices: Sequence[int]) -> bool:
        finds_tx = self._settings.finds_tx_gain and not self._found.issuperset(devices)
        return self._finds_rx or finds_tx

    def _step(self, devices: Sequence[int], power_w: float, attempt: int) -> bool:
        """Listen to each device, and change what is wrong. True if a gain changed."""
        sounder, slot = self._sounder, Slot((0, 0, attempt))
        self._sync.poll(devices, adapt=True)
        noise = sounder.measure_noise(slot)
        if noise.clips:
            return self._change_rx(-_BLIND_STEP_DB)
        levels, rest = dict[int, float](), list(devices)
        # A new gain voids all ranging, so it is cheapest to lower it after the first device.
        while rest and not (levels or self._has_changed or self._settings.finds_tx_gain):
            levels = self._levels([rest.pop(0)], slot, power_w)
            for level in levels.values():
                if self._change_rx(min(self._rx_change_db(level, noise.power), 0)):
                    return True
        levels |= self._levels(rest, slot, power_w)
        if unheard := [device for device in devices if device not in levels]:
            if noise.is_below_step and not levels and self._change_rx(_BLIND_STEP_DB):
                return True
            if self._change_tx(dict.fromkeys(unheard, _BLIND_STEP_DB)):
                return True
        return bool(levels) and self.adjust(levels, noise.power)

    def _levels(self, devices: Sequence[int], slot: Slot, power_w: float) -> dict[int, float]:
        heard = self._sync.listen_to(dict.fromkeys(devices, power_w), slot)
        return {device: own.kappa * self._limits_w[device] for device, own in heard.items()}

    def _rx_change_db(self, weakest: float, noise: float) -> float:
        return receive_gain_change_db(self._waveform, len(self._limits_w), weakest, noise)

    def _change_rx(self, change_db: float) -> bool:
        radio, old_db = self._radio, self.rx_db
        gain_db = _stepped(old_db, change_db, *self.rx_range_db)
        if not self._finds_rx or gain_db == old_db:
            return False
        working_on(f"the gains, at a receive gain of {gain_db:g} dB")
        self._has_changed = True
        with self._sounder.scheduler.listening():
            restarted = radio.reopen_with_gain(gain_db)
        if restarted:
            self._sync.lose_server()
        return restarted

    def _change_tx(self, changes_db: Mapping[int, Any]) -> dict[int, float]:
        """Returns the changes that were made."""
        if not self._settings.finds_tx_gain:
            return {}
        old_db = self.tx_db
        for device in changes_db.keys() - self._found:
            low, high = self.tx_range_db(device)
            self._sync.gains_db[device] = _stepped(old_db[device], changes_db[device], low, high)
        working_on("the transmit gains")
        self._sync.poll(list(changes_db), adapt=True)
        return {k: change for k in changes_db if (change := self.tx_db[k] - old_db[k])}


def _stepped(gain_db: float, change_db: float, low: float, high: float) -> float:
    """The new gain in whole decibels, or the old one if the change is too small."""
    if _WORTH_DB[0] < change_db < _WORTH_DB[1]:
        return float(gain_db)
    return float(np.clip(math.floor(gain_db + change_db), low, high))
