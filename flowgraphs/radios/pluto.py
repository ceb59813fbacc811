"""ADALM-Plutos with stock firmware, through pyadi-iio.

The firmware has no timestamps. But a stream that never breaks keeps a constant offset to every
other stream on its clock, so each radio streams without pause and counts the samples itself.
"""

import atexit
import threading
import time
from abc import abstractmethod
from typing import Any, NoReturn

import numpy as np

from airfl_core.arrays import Array, Complexes
from airfl_core.errors import InputError, RunError
from flowgraphs.radios import pluto_limits as limits
from flowgraphs.radios.interface import (
    LateBurst,
    Radio,
    RadioFault,
    ReceiveRadio,
    SamplesLost,
    TransmitRadio,
)
from flowgraphs.radios.pluto_connection import Connection, describe
from flowgraphs.radios.settings import RadioSettings
from flowgraphs.radios.timeline import Timeline
from flowgraphs.waveform import Waveform

_FULL_SCALE = 2048  # of either 12-bit converter
_DAC_STEP = 16  # the DAC takes the top 12 of 16 bits
_STATUS_REGISTER = 0x80000088
_UNDERFLOW, _OVERFLOW = 0x1, 0x4
_MAX_BANDWIDTH_HZ = 40_000_000
_HISTORY_SAMPLES = 2**22
_MARGIN_SAMPLES = 64  # a burst starts a little before its first path is heard
_RETRY_S = 1.0


class _Pluto(Radio):
    """What both directions share: opening, the status register, and mending a broken stream."""

    def __init__(self, uri: str, owner: str, waveform: Waveform, radio: RadioSettings) -> None:
        limits.check_range(waveform.carrier_hz, limits.CARRIER_HZ, "waveform.carrier_hz")
        rate_hz = waveform.sample_rate_hz
        limits.check_range(rate_hz, limits.SAMPLE_RATE_HZ, "waveform.sample_rate_hz")
        self._buffers = limits.buffering(waveform, radio)
        self._bandwidth_hz = min(rate_hz, _MAX_BANDWIDTH_HZ)
        self._uri, self._waveform, self._timeout_s = uri, waveform, radio.timeout_s
        self._name = f"{owner} Pluto at {uri}"
        self._changed = threading.Condition()  # guards all that the pump touches
        self._connection: Connection | None = None
        self._end = f"{self._name} is closed."
        try:
            self._connect()
        except OSError as error:
            raise InputError(
                f"{self._name} cannot be opened ({describe(error)}). Check its cable and its URI "
                f"with `iio_info -u {uri}`, and that no other program uses it."
            ) from None

    @abstractmethod
    def _start(self, connection: Connection) -> None:
        """Tune the radio and start its stream. Any later change would move its phase."""

    def _connect(self) -> None:
        self._connection = Connection(self._uri, self._timeout_s)
        atexit.register(self.close)
        try:
            self._connection.sdr.sample_rate = self._waveform.sample_rate_hz
            self._start(self._connection)
        except BaseException:
            self.close()
            raise

    def _live(self) -> Connection:
        if self._connection is None:
            raise RunError(self._end)
        if self._connection.failure:
            self._restart(self._connection.failure, self._connection.failed_at)
        return self._connection

    def _flagged(self, converter: str, flag: int) -> bool:
        """Read and clear a flag of the status register: libiio itself reports no lost samples."""
        connection, asked_at = self._live(), time.monotonic()
        try:
            return _take_flag(getattr(connection.sdr, converter), flag)
        except OSError as error:
            cause = describe(error)  # its traceback would keep the old context open
        return self._restart(cause, asked_at)

    def _restart(self, cause: str, away_since: float) -> NoReturn:
        self.close()
        while True:
            try:
                self._connect()
                break
            except OSError:
                left_s = away_since + self._timeout_s - time.monotonic()
            if left_s <= 0:
                self._give_up(cause)
            time.sleep(min(left_s, _RETRY_S))
        raise SamplesLost(f"{self._name} broke off ({cause}), and its stream was restarted.")

    def _give_up(self, cause: str) -> NoReturn:
        self.close()
        self._end = (
            f"{self._name} has been gone for {self._timeout_s:g} s ({cause}). Check its cable and "
            "its power. If this host is overloaded, raise radio.timeout_s."
        )
        raise RunError(self._end)

    def close(self) -> None:
        connection, self._connection = self._connection, None
        atexit.unregister(self.close)
        if connection is not None:
            connection.close()


class PlutoTransmitter(_Pluto, TransmitRadio):
    full_scale = 1.0

    def __init__(self, uri: str, waveform: Waveform, radio: RadioSettings, device: int) -> None:
        limits.check_uri(uri, f"radio.device_uris[{device}]")
        self._gain_db = radio.transmit_gain_db(device)
        limits.check_range(self._gain_db, limits.TX_GAIN_DB, "radio.tx_gain_db")
        self._bursts = Timeline()
        self._taken = 0  # the samples before this one are in libiio's hands
        super().__init__(uri, f"Device {device}'s", waveform, radio)

    def _start(self, connection: Connection) -> None:
        sdr = connection.sdr
        sdr.tx_lo, sdr.tx_rf_bandwidth = self._waveform.carrier_hz, self._bandwidth_hz
        sdr._txdac.set_kernel_buffers_count(self._buffers.tx_queue)
        self._bursts = Timeline()
        primed = self._taken + (self._buffers.tx_queue + 1) * self._buffers.samples
        connection.stream(self._open_buffer, self._push, self._changed)
        with self._changed:
            self._changed.wait_for(
                lambda: self._taken >= primed or connection.failure, self._timeout_s
            )
        if self._taken < primed:
            raise OSError(connection.failure or "it takes no samples")
        _take_flag(sdr._txdac, _UNDERFLOW)  # the DAC ran dry until the first buffer came
        sdr.tx_hardwaregain_chan0 = float(self._gain_db)

    def _open_buffer(self, sdr: Any) -> Any:
        self._push(sdr)  # the first one makes the buffer, and turns the test tones off
        return sdr._txbuf

    def _push(self, sdr: Any) -> None:
        with self._changed:
            samples = self._bursts.read(self._taken, self._buffers.samples)
            self._taken += len(samples)
            self._bursts.forget(self._taken)
            self._changed.notify_all()
        sdr.tx(samples)

    def earliest(self) -> int:
        with self._changed:
            return max(self._taken, self._bursts.end)

    def transmit(self, samples: Complexes, at: int) -> int:
        self._live()
        parts = np.ascontiguousarray(samples, np.complex64).view(np.float32).reshape(-1, 2)
        if not np.isfinite(parts).all():
            raise RunError(f"{self._name} was given NaN or infinity, and sent nothing.")
        # pyadi-iio only casts to int16, which would wrap round.
        codes = np.minimum(np.rint(np.clip(parts, -1, 1) * _FULL_SCALE), _FULL_SCALE - 1)
        burst = (codes * _DAC_STEP).view(np.complex64).ravel()
        with self._changed:
            if (late := self.earliest() - at) > 0:
                raise LateBurst(
                    f"{self._name} got a burst {late} samples late. If this recurs, raise "
                    "radio.latency_s."
                )
            self._bursts.add(burst, at)
            spare = at - self._taken
        self.clipped += int(np.count_nonzero((np.abs(parts) > 1).any(axis=1)))
        return spare

    def check(self) -> None:
        if self._flagged("_txdac", _UNDERFLOW):
            raise SamplesLost(
                f"{self._name} had an underflow. If this recurs, raise radio.latency_s."
            )


class PlutoReceiver(_Pluto, ReceiveRadio):
    """Samples are scaled so that the ADC's full scale is 1."""

    def __init__(self, uri: str, waveform: Waveform, radio: RadioSettings) -> None:
        limits.check_uri(uri, "radio.server_uri")
        self._gain_db = radio.receive_gain_db()
        limits.check_range(self._gain_db, limits.RX_GAIN_DB, "radio.rx_gain_db")
        self._history = Timeline()
        self._kept_from = self._captured_to = 0
        self._wanted: range | None = None
        self._previous: Array = np.empty(0)
        self._heard_at = 0.0
        self._repeated = False
        self._stalled_at_sample: int | None = None
        super().__init__(uri, "The server's", waveform, radio)
        # A transmitter hands over whole buffers, so it may be one buffer further ahead.
        latency = radio.latency_samples(waveform)
        self.lead_samples = latency + self._buffers.samples + _MARGIN_SAMPLES

    def _start(self, connection: Connection) -> None:
        sdr = connection.sdr
        sdr.rx_lo, sdr.rx_rf_bandwidth = self._waveform.carrier_hz, self._bandwidth_hz
        sdr.gain_control_mode_chan0 = "manual"  # in any other mode the gain is silently ignored
        sdr.rx_hardwaregain_chan0 = float(self._gain_db)
        sdr._set_iio_attr("voltage0", "quadrature_tracking_en", False, 0)  # it moves the phase
        sdr.rx_buffer_size = self._buffers.samples
        sdr._rxadc.set_kernel_buffers_count(self._buffers.rx_queue)
        self._repeated = False
        connection.stream(self._open_buffer, self._pull, self._changed)
        _take_flag(sdr._rxadc, _OVERFLOW)

    def _open_buffer(self, sdr: Any) -> Any:
        sdr._rx_init_channels()  # `rx` would do it, but then wait for samples
        return sdr._rxbuf

    def _pull(self, sdr: Any) -> None:
        samples = sdr.rx().astype(np.complex64) / _FULL_SCALE
        # Noise never repeats itself, unless the gain is so low that the ADC sits on one code.
        repeated = np.array_equal(samples, self._previous) and (samples != samples[0]).any()
        self._previous = samples
        with self._changed:
            self._repeated |= bool(repeated)
            self._heard_at = time.monotonic()
            self._history.add(samples, self._history.end)
            heard, wanted = self._history.end, self._wanted
            needed_from = heard - _HISTORY_SAMPLES if wanted is None else wanted.start
            self._kept_from = max(self._kept_from, needed_from)
            self._history.forget(self._kept_from)
            if wanted is not None and heard >= wanted.stop:
                self._changed.notify_all()

    def now(self) -> int:
        return self._history.end

    def receive(self, start: int, count: int) -> Complexes:
        if start < self._captured_to:
            raise ValueError(f"a capture at {start} starts before the last one's end")
        samples = self._capture(self._live(), start, count)
        if samples is None:
            self._live()
            self._stalled()
        self._captured_to = start + count
        overflowed = self._flagged("_rxadc", _OVERFLOW)
        with self._changed:
            repeated, self._repeated = self._repeated, False
        if overflowed:
            raise SamplesLost(
                f"{self._name} had an overflow. If this recurs, lower waveform.sample_rate_hz."
            )
        if repeated:
            raise SamplesLost(f"{self._name} repeated a buffer.")
        return samples

    def _capture(self, connection: Connection, start: int, count: int) -> Complexes | None:
        """None if the stream breaks or stalls first."""
        asked_at = time.monotonic()
        with self._changed:
            if start < self._kept_from:
                raise RadioFault(
                    f"{self._name} no longer has sample {start}: the host fell behind."
                )
            self._wanted = range(start, start + count)
            try:
                while self._history.end < start + count:
                    left_s = max(asked_at, self._heard_at) + self._timeout_s - time.monotonic()
                    if connection.failure or left_s <= 0:
                        return None
                    self._changed.wait(left_s)
            finally:
                self._wanted = None
            self._kept_from = start + count
            return self._history.read(start, count)

    def _stalled(self) -> NoReturn:
        cause = "it sends no samples"
        if self._stalled_at_sample == self.now():
            self._give_up(cause)
        self._stalled_at_sample = self.now()
        self._restart(cause, time.monotonic() - self._timeout_s)


def _take_flag(converter: Any, flag: int) -> bool:
    raised = bool(converter.reg_read(_STATUS_REGISTER) & flag)
    if raised:
        converter.reg_write(_STATUS_REGISTER, flag)
    return raised
