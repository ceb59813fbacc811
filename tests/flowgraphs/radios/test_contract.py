"""What every radio promises, whichever backend it belongs to."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest

from airfl_core.errors import RunError
from flowgraphs.channel.loopback_server import LoopbackServer
from flowgraphs.channel.settings import Fault
from flowgraphs.radios.interface import LateBurst, RadioFault, ReceiveRadio, TransmitRadio
from flowgraphs.radios.loopback import LoopbackReceiver, LoopbackTransmitter
from flowgraphs.radios.settings import RadioSettings
from tests.flowgraphs.channel.bench import rig as bench
from tests.flowgraphs.channel.bench.rig import NETWORK, WAVEFORM, burst, hear, level_db, ping
from tests.flowgraphs.radios import usrp_stand_in

SNR_DB = 45.0


class Pair(NamedTuple):
    transmitter: TransmitRadio
    receiver: ReceiveRadio
    stall: Callable[[], str]
    """Takes away whatever the receiver listens to, and returns its name."""


@contextlib.contextmanager
def loopback(timeout_s):
    latency = 2000
    with contextlib.ExitStack() as stack, contextlib.ExitStack() as air_process:
        air = stack.enter_context(contextlib.closing(bench.make_air(snr_db=SNR_DB)))
        port = air_process.enter_context(bench.serving(LoopbackServer(air, NETWORK, latency))).port
        transmitter = LoopbackTransmitter(NETWORK, port, 0, timeout_s)
        stack.callback(transmitter.close)
        receiver = LoopbackReceiver(NETWORK, port, latency, timeout_s)
        stack.callback(receiver.close)

        def stall():
            air_process.close()
            return f"127.0.0.1:{port}"

        yield Pair(transmitter, receiver, stall)


@contextlib.contextmanager
def pluto(timeout_s):
    with bench.Rig(snr_db=SNR_DB, **bench.CLEAN) as rig:

        def stall():
            rig.bench.strike(Fault(kind="vanish"))
            return rig.bench.server_uri

        yield Pair(rig.transmitter(), rig.receiver(timeout_s=timeout_s), stall)


@contextlib.contextmanager
def usrp(timeout_s):
    radio = RadioSettings(backend="usrp", timeout_s=timeout_s)
    with usrp_stand_in.usrp_pair(WAVEFORM, radio) as (transmitter, receiver):

        def stall():
            receiver.hardware.plugged = False
            return usrp_stand_in.SERVER

        yield Pair(transmitter, receiver, stall)


@pytest.fixture(params=[loopback, pluto, usrp])
def backend(request):
    return request.param


@pytest.fixture
def radios(backend):
    with backend(timeout_s=60) as pair:
        yield pair.transmitter, pair.receiver


@pytest.mark.parametrize("count", [1, 997, 150_001])
def test_a_burst_arrives_where_and_as_it_was_sent(radios, count):
    offset, gain = ping(*radios)
    sent = burst(count, seed=1)
    assert level_db(hear(*radios, offset, sent) / gain - sent) < level_db(sent) - 28


def test_offset_and_phase_hold_from_burst_to_burst(radios):
    transmitter, receiver = radios
    offset, gain = ping(*radios)
    for pause in (1, 1234, 70_001):
        receiver.receive(receiver.now() + pause, 1)
        assert ping(*radios) == (offset, pytest.approx(gain, rel=0.01))
    transmitter.check()


def test_the_lead_is_always_enough(radios):
    offset, gain = ping(*radios)
    for count in np.random.default_rng(0).integers(100, 3000, 12):
        sent = burst(count)
        assert level_db(hear(*radios, offset, sent) / gain - sent) < level_db(sent) - 28


def test_there_is_silence_round_and_between_bursts(radios):
    transmitter, receiver = radios
    offset, gain = ping(*radios)
    start, sent = receiver.now() + receiver.lead_samples, burst(1000)
    for at in (1000, 3000):
        transmitter.transmit(sent, start + offset + at)
    parts = receiver.receive(start, 5000).reshape(5, 1000) / gain
    assert np.abs(parts[0::2]).max() < 0.1 * np.abs(sent).min()
    assert level_db(parts[1::2] - sent) < level_db(sent) - 28


def test_a_late_burst_is_an_error_and_is_not_sent(radios):
    transmitter, receiver = radios
    offset, gain = ping(*radios)
    with pytest.raises(LateBurst):
        transmitter.transmit(burst(5000), transmitter.earliest() - 1)
    heard = receiver.receive(receiver.now(), 2 * receiver.lead_samples)
    assert level_db(heard / gain) < level_db(burst()) - 28
    assert ping(*radios)[0] == offset


def test_bursts_cannot_overlap(radios):
    transmitter, _ = radios
    at = transmitter.earliest() + 5000
    transmitter.transmit(burst(1000), at)
    assert transmitter.earliest() >= at + 1000
    with pytest.raises(LateBurst):
        transmitter.transmit(burst(1000), at + 999)


def test_time_has_passed_the_last_capture(radios):
    _, receiver = radios
    start = receiver.now() + 500
    heard = receiver.receive(start, 3000)
    assert (heard.shape, heard.dtype) == ((3000,), np.complex64)
    assert receiver.now() >= start + 3000


def test_a_time_out_is_final_and_names_who_stalled(backend):
    with backend(timeout_s=3) as pair:
        start = pair.receiver.now()
        name = pair.stall()
        with pytest.raises(RunError, match=name) as caught:
            pair.receiver.receive(start, 10_000)
        assert not isinstance(caught.value, RadioFault)


def test_radios_may_be_closed_twice_and_time_goes_on_without_a_transmitter(radios):
    transmitter, receiver = radios
    _, gain = ping(*radios)
    transmitter.close()
    transmitter.close()
    assert level_db(receiver.receive(receiver.now(), 30_000) / gain) < level_db(burst()) - 28
    receiver.close()
    receiver.close()
