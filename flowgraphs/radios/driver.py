"""The radio seam: what a kind of radio states about itself, and how one is opened."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

from airfl_core.errors import InputError
from airfl_core.network import NetworkSettings
from flowgraphs.radios.interface import ReceiveRadio, TransmitRadio
from flowgraphs.waveform import Waveform

if TYPE_CHECKING:
    from flowgraphs.radios.settings import RadioSettings


class Addresses(NamedTuple):
    """Where the radios are: as the experiment names them, or as an emulator reports."""

    server_uri: str = ""
    device_uris: tuple[str, ...] = ()
    air_port: int = 0
    """Of the emulated air, on the server's host."""


class Site(NamedTuple):
    """All that one node needs to reach its radio."""

    uri: str
    waveform: Waveform
    radio: "RadioSettings"
    code_dir: Path = Path()
    network: NetworkSettings = NetworkSettings()
    air_port: int = 0
    """Of the emulated air, on the server's host."""
    watch: Callable[[], None] = lambda: None
    """Called while an emulated air is awaited. It raises if that process has died."""


class Driver:
    """A kind of radio. A subclass states its limits, and writes `transmitter` and `receiver`.

    Each radio is opened in a process of its own, and again if that crashes. What can differ from
    unit to unit, such as the depth of its queue, is stated by the open radio.
    """

    tx_range_db = (-math.inf, math.inf)
    """Gains outside are refused unopened, and calibration advises none."""
    rx_range_db = (-math.inf, math.inf)
    max_antennas = 1
    """The most channels on which one of these radios can receive at once."""
    packages: tuple[str, ...] = ()
    """Python distributions whose versions a run records."""

    # Only built-in drivers change the rest: a run can be read without importing a user's code.
    title = ""
    has_samples = has_converters = True
    default_gains_db: tuple[float, float] | None = None
    """(transmit, receive): low, so that a first run over cables harms nothing."""
    emulator: Literal["air", "iiod"] | None = None
    """What stands in for the hardware: the air's own server, or iiod servers on it."""
    libraries: frozenset[str] = frozenset()
    """Those of `airfl doctor`'s checks that it cannot do without."""

    def transmitter(
        self, uri: str, waveform: Waveform, radio: "RadioSettings", device: int
    ) -> TransmitRadio:
        """Open a device's radio, with a gain of ``radio.transmit_gain_db(device)``."""
        raise InputError(f"{radio.backend} cannot transmit. Give it a method `transmitter`.")

    def receiver(self, uri: str, waveform: Waveform, radio: "RadioSettings") -> ReceiveRadio:
        """Open the server's radio, with a gain of ``radio.receive_gain_db()``."""
        raise InputError(f"{radio.backend} cannot receive. Give it a method `receiver`.")

    def rx_range_at(self, carrier_hz: int) -> tuple[float, float]:
        return self.rx_range_db

    def check_antennas(self, radio: "RadioSettings") -> None:
        if radio.antennas > (most := self.max_antennas):
            raise InputError(
                f"radio.antennas = {radio.antennas}, and {radio.backend} receives on {most}. "
                "Lower it, or give the server a radio with more channels."
            )

    def start_transmitter(self, site: Site, device: int) -> TransmitRadio:
        """What a node calls. It leads to `transmitter`, in the radio's own process."""
        from flowgraphs.radios.isolated import IsolatedTransmitter

        _check_gain(site.radio.transmit_gain_db(device), self.tx_range_db, "tx", site)
        return IsolatedTransmitter(site, device)

    def start_receiver(self, site: Site) -> ReceiveRadio:
        from flowgraphs.radios.isolated import IsolatedReceiver

        range_db = self.rx_range_at(site.waveform.carrier_hz)
        _check_gain(site.radio.receive_gain_db(), range_db, "rx", site)
        return IsolatedReceiver(site, None)


def _check_gain(gain_db: float, range_db: tuple[float, float], side: str, site: Site) -> None:
    low, high = range_db
    if not low <= gain_db <= high:
        raise InputError(
            f"radio.{side}_gain_db = {gain_db:g} is beyond a {site.radio.backend} radio. Choose "
            f"from {low:g} to {high:g}."
        )
