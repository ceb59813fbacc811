"""The values of `radio.backend`. A driver's libraries are imported only when it opens a radio."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from airfl_core.errors import InputError
from airfl_core.limits import MAX_ANTENNAS
from airfl_core.plugins import blame, is_plugin, load_function
from flowgraphs.radios import pluto_limits
from flowgraphs.radios.driver import Driver, Site
from flowgraphs.radios.interface import ReceiveRadio, TransmitRadio
from flowgraphs.waveform import Waveform

if TYPE_CHECKING:
    from flowgraphs.radios.settings import RadioSettings


class Fast(Driver):
    """No radio at all."""

    title = "the paper's equation"
    has_samples = has_converters = False
    max_antennas = MAX_ANTENNAS


class Loopback(Driver):
    """Its time stands still while the hosts work, so it needs no process of its own."""

    title, has_converters, emulator = "GNU Radio loopback", False, "air"
    max_antennas = MAX_ANTENNAS

    def start_transmitter(self, site: Site, device: int) -> TransmitRadio:
        from flowgraphs.radios.loopback import LoopbackTransmitter

        return LoopbackTransmitter(site.network, site.air_port, device, site.radio.timeout_s)

    def start_receiver(self, site: Site) -> ReceiveRadio:
        from flowgraphs.radios.loopback import LoopbackReceiver

        latency, timeout_s = site.radio.latency_samples(site.waveform), site.radio.timeout_s
        air = site.network, site.air_port
        return LoopbackReceiver(*air, latency, timeout_s, site.watch, site.radio.antennas)


class Pluto(Driver):
    title, emulator, default_gains_db = "Plutos", "iiod", (-30.0, 30.0)
    tx_range_db = pluto_limits.TX_GAIN_DB
    packages, libraries = ("pyadi-iio",), frozenset({"libiio", "pylibiio", "pyadi-iio"})

    def rx_range_at(self, carrier_hz: int) -> tuple[float, float]:
        return pluto_limits.rx_gain_db(carrier_hz)

    def transmitter(
        self, uri: str, waveform: Waveform, radio: "RadioSettings", device: int
    ) -> TransmitRadio:
        from flowgraphs.radios.pluto import PlutoTransmitter

        return PlutoTransmitter(uri, waveform, radio, device)

    def receiver(self, uri: str, waveform: Waveform, radio: "RadioSettings") -> ReceiveRadio:
        from flowgraphs.radios.pluto import PlutoReceiver

        return PlutoReceiver(uri, waveform, radio)

    def start_receiver(self, site: Site) -> ReceiveRadio:
        from flowgraphs.radios.paced import PacedReceiver

        with ExitStack() as on_error:
            receiver = super().start_receiver(site)
            on_error.callback(receiver.close)
            if site.radio.emulated:
                timeout_s = site.radio.timeout_s
                receiver = PacedReceiver(
                    receiver, site.network, site.air_port, timeout_s, site.watch
                )
            on_error.pop_all()
        return receiver


class Usrp(Driver):
    """Its highest gains and its channels differ from model to model: the open radio checks them."""

    title, default_gains_db, libraries = "USRPs", (20.0, 20.0), frozenset({"UHD"})
    tx_range_db = rx_range_db = (0.0, float("inf"))
    max_antennas = MAX_ANTENNAS

    def transmitter(
        self, uri: str, waveform: Waveform, radio: "RadioSettings", device: int
    ) -> TransmitRadio:
        from flowgraphs.radios.usrp import UsrpTransmitter

        return UsrpTransmitter(uri, waveform, radio, device)

    def receiver(self, uri: str, waveform: Waveform, radio: "RadioSettings") -> ReceiveRadio:
        from flowgraphs.radios.usrp import UsrpReceiver

        return UsrpReceiver(uri, waveform, radio)


DRIVERS = {"fast": Fast(), "loopback": Loopback(), "pluto": Pluto(), "usrp": Usrp()}


def stated_driver(name: str) -> Driver:
    """What is known without running a user's code: such a driver is for hardware."""
    return DRIVERS.get(name) or Driver()


def load_driver(name: str, code_dir: Path) -> Driver:
    if not is_plugin(name):
        return DRIVERS[name]
    kind = load_function(name, code_dir)
    if not (isinstance(kind, type) and issubclass(kind, Driver)):
        raise InputError(
            f"radio.backend = {name!r} is no driver. Name a subclass of airfl.Driver or of "
            "airfl.StreamDriver."
        )
    with blame(f"Making {name}", InputError):
        return kind()
