"""One libiio context to a Pluto, with one stream that a thread keeps unbroken."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import adi
import iio

from flowgraphs.radios.pluto_limits import TX_GAIN_DB

_STREAM_TIMEOUT_S = 7 * 86_400
"""A stream may rightly wait as long as any step of a run. Whoever needs its samples keeps time."""

_CLOSE_S = 2.0
_STDERR = 2
_hush = threading.Lock()


class Connection:
    """Every failure is an `OSError`. The transmitter is muted at the start and at the end."""

    def __init__(self, uri: str, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        self._buffer: Any = None
        self._pump: threading.Thread | None = None
        self._opened, self._stop = threading.Event(), threading.Event()
        self.failure: str | None = None
        """Why the pump has stopped. An exception would keep the buffer alive in its traceback."""
        self.failed_at = 0.0
        context = iio.Context(uri)
        try:
            self.sdr = adi.Pluto(context)
        except Exception as error:  # pyadi-iio has no class for its errors
            raise OSError(f"it is no Pluto: {error}") from None
        self._set_timeout(timeout_s)
        self._mute()

    def stream(
        self,
        open_buffer: Callable[[Any], Any],
        move: Callable[[Any], None],
        changed: threading.Condition,
    ) -> None:
        """Call `move(sdr)` over and over, until it fails, which `changed` is told."""

        def pump() -> None:
            try:
                # A buffer keeps the time-out that its context had when it was made.
                self._set_timeout(_STREAM_TIMEOUT_S)
                self._buffer = open_buffer(self.sdr)
                self._set_timeout(self._timeout_s)
                self._opened.set()
                while not self._stop.is_set():
                    move(self.sdr)
            except Exception as error:
                with changed:
                    self.failure, self.failed_at = describe(error), time.monotonic()
                    changed.notify_all()
                self._opened.set()

        self._pump = threading.Thread(target=pump, name="airfl pluto pump", daemon=True)
        self._pump.start()
        if not self._opened.wait(self._timeout_s) or self.failure:
            raise OSError(self.failure or "its stream did not start")

    def close(self) -> None:
        self._stop.set()
        if self._pump is not None and not self._opened.wait(_CLOSE_S):
            return  # libiio is stuck on the context, and the transmitter is still muted
        with contextlib.suppress(OSError):
            self._set_timeout(_CLOSE_S)
        with contextlib.suppress(OSError):
            self._mute()
        if self._pump is not None and self._buffer is not None:
            with _libiio_hushed():
                self._buffer.cancel()
                self._pump.join(_CLOSE_S)
        # A buffer that outlives its context crashes libiio.
        self.sdr.tx_destroy_buffer()
        self.sdr.rx_destroy_buffer()
        self._buffer = None
        self.sdr.close()
        del self.sdr

    def _mute(self) -> None:
        """Zeros are not enough: the LO leaks."""
        self.sdr.tx_hardwaregain_chan0 = TX_GAIN_DB[0]

    def _set_timeout(self, timeout_s: float) -> None:
        self.sdr.ctx.set_timeout(max(round(1000 * timeout_s), 2))  # 0 would mean never


def describe(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)


@contextlib.contextmanager
def _libiio_hushed() -> Iterator[None]:
    """libiio 0.x prints "ERROR: READ LINE" for a cancelled buffer, and cannot be told not to."""
    with _hush:
        kept, null = os.dup(_STDERR), os.open(os.devnull, os.O_WRONLY)
        try:
            os.dup2(null, _STDERR)
            yield
        finally:
            os.dup2(kept, _STDERR)
            os.close(kept)
            os.close(null)
