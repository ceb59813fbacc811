"""Opens a node's radio. Only the chosen backend's libraries are imported."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

from airfl_core.network import NetworkSettings
from flowgraphs.radios.interface import ReceiveRadio, TransmitRadio
from flowgraphs.radios.isolated import IsolatedReceiver, IsolatedTransmitter
from flowgraphs.radios.settings import RadioSettings
from flowgraphs.waveform import Waveform


class Addresses(NamedTuple):
    """Where the radios are: as the experiment names them, or as an emulator reports."""

    server_uri: str = ""
    device_uris: tuple[str, ...] = ()
    air_port: int = 0
    """Of the emulated air, on the server's host."""


def open_receiver(
    radio: RadioSettings,
    waveform: Waveform,
    network: NetworkSettings,
    uri: str,
    air_port: int,
    watch: Callable[[], None],
) -> ReceiveRadio:
    """`watch` is called while an emulated air is awaited, and raises if its process has died."""
    if radio.backend == "usrp":
        return IsolatedReceiver("flowgraphs.radios.usrp:UsrpReceiver", uri, waveform, radio)
    if radio.backend == "pluto":
        from flowgraphs.radios.paced import PacedReceiver

        with ExitStack() as on_error:
            receiver: ReceiveRadio = IsolatedReceiver(
                "flowgraphs.radios.pluto:PlutoReceiver", uri, waveform, radio
            )
            on_error.callback(receiver.close)
            if radio.emulated:
                receiver = PacedReceiver(receiver, network, air_port, radio.timeout_s, watch)
            on_error.pop_all()
        return receiver
    from flowgraphs.radios.loopback import LoopbackReceiver

    latency_samples = radio.latency_samples(waveform)
    return LoopbackReceiver(network, air_port, latency_samples, radio.timeout_s, watch)


def open_transmitter(
    radio: RadioSettings,
    waveform: Waveform,
    network: NetworkSettings,
    uri: str,
    air_port: int,
    device: int,
) -> TransmitRadio:
    if radio.backend == "usrp":
        return IsolatedTransmitter(
            "flowgraphs.radios.usrp:UsrpTransmitter", uri, waveform, radio, device
        )
    if radio.backend == "pluto":
        return IsolatedTransmitter(
            "flowgraphs.radios.pluto:PlutoTransmitter", uri, waveform, radio, device
        )
    from flowgraphs.radios.loopback import LoopbackTransmitter

    return LoopbackTransmitter(network, air_port, device, radio.timeout_s)
