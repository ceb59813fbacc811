"""What a stock Pluto accepts, and how its streams are cut into buffers."""

import re
from typing import NamedTuple

from airfl_core.errors import InputError
from flowgraphs.radios.settings import RadioSettings
from flowgraphs.waveform import Waveform

CARRIER_HZ = (325_000_000, 3_800_000_000)
SAMPLE_RATE_HZ = (521_000, 61_440_000)
TX_GAIN_DB = (-89.75, 0.0)
RX_GAIN_DB = (-3.0, 71.0)

_BUFFERS_PER_LATENCY = 10
_BUFFER_SAMPLES = (64, 2**16)
_MAX_KERNEL_BUFFERS = 64
_TX_QUEUE_SHARE = 0.4  # of the latency
_URI = re.compile(r"(ip|usb):[!-9;-~][!-~]*")  # with no address, libiio would scan for one


class Buffering(NamedTuple):
    """A queued transmit buffer adds latency. A receive buffer adds none while the host keeps up."""

    samples: int
    tx_queue: int
    rx_queue: int = _MAX_KERNEL_BUFFERS


def buffering(waveform: Waveform, radio: RadioSettings) -> Buffering:
    latency = radio.latency_samples(waveform)
    fewest, most = _BUFFER_SAMPLES
    if latency < _BUFFERS_PER_LATENCY * fewest:
        least_s = _BUFFERS_PER_LATENCY * fewest / waveform.sample_rate_hz
        raise InputError(
            f"radio.latency_s leaves no room for a Pluto's buffers: at this sample rate it must be "
            f"at least {least_s:.3g}. Leave it out for the default, 0.02."
        )
    samples = min(latency // _BUFFERS_PER_LATENCY // 8 * 8, most)
    return Buffering(samples, min(int(_TX_QUEUE_SHARE * latency / samples), _MAX_KERNEL_BUFFERS))


def check_uri(uri: str, key: str) -> None:
    if not _URI.fullmatch(uri or ""):
        raise InputError(
            f"{key} = {uri!r} names no Pluto, and airfl never scans for one. Give a URI such as "
            "ip:pluto0.local or usb:1.4.5; `iio_info -s` lists them."
        )


def check_range(value: float, limits: tuple[float, float], key: str) -> None:
    low, high = limits
    if not low <= value <= high:
        raise InputError(
            f"{key} = {value:.12g} is beyond a Pluto. Choose from {low:.12g} to {high:.12g}."
        )
