"""A burst reaches the air as the same samples, through shared memory or through ZeroMQ."""

import os
from contextlib import ExitStack, closing

import numpy as np
import pytest

from airfl_core.seeds import complex_normal, generator
from flowgraphs.channel.loopback_server import LoopbackServer
from flowgraphs.radios.interface import LateBurst
from flowgraphs.radios.loopback import LoopbackReceiver, LoopbackTransmitter
from flowgraphs.radios.mailbox import Mailbox
from tests.flowgraphs.channel.bench.rig import NETWORK, make_air, serving

LATENCY = 2000


def noise(number, count):
    return complex_normal(generator(number, "burst"), count)


def what_the_air_makes_of(bursts, length):
    """Each capture ends inside a burst, whose rest must outlive the next ones that are posted."""
    with ExitStack() as stack:
        air = stack.enter_context(closing(make_air()))
        port = stack.enter_context(serving(LoopbackServer([air], NETWORK, LATENCY))).port
        transmitter = stack.enter_context(closing(LoopbackTransmitter(NETWORK, port, 0, 60)))
        receiver = stack.enter_context(closing(LoopbackReceiver(NETWORK, port, LATENCY, 60)))
        heard, spares, at = [], [], 2 * LATENCY
        for turn in range(3):
            for number in range(bursts):
                spares.append(transmitter.transmit(noise(100 * turn + number, length), at))
                at += length + 3
            with pytest.raises(LateBurst, match="came 7 samples late"):
                transmitter.transmit(noise(0, length), at - 10)
            heard.append(receiver.receive(receiver.now(), at - length // 2 - receiver.now()))
            at += LATENCY
            spares.append(transmitter.earliest())
        return np.concatenate(heard).tobytes(), spares


@pytest.mark.parametrize(("bursts", "length"), [(2, 500), (70, 100), (3, 400_000)])
def test_the_short_cut_changes_no_sample_even_when_it_is_full(monkeypatch, bursts, length):
    posts, post = [], Mailbox.post
    monkeypatch.setattr(Mailbox, "post", lambda *call: posts.append(post(*call)) or posts[-1])
    through_memory = what_the_air_makes_of(bursts, length)
    assert sum(spare is not None for spare in posts) > bursts

    posts.clear()
    monkeypatch.setattr(Mailbox, "open", lambda address: None)
    assert what_the_air_makes_of(bursts, length) == through_memory
    assert not posts


def test_an_address_from_another_host_opens_nothing(tmp_path):
    with closing(Mailbox.create()) as mailbox, (tmp_path / "other").open("w") as other:
        address = mailbox.address
        assert Mailbox.open(address._replace(name=address.name[:-1])) is None
        assert Mailbox.open(address._replace(descriptor=other.fileno())) is None
        assert Mailbox.open(address._replace(process=2**23 + os.getpid())) is None
        with closing(Mailbox.open(address)) as opened:
            opened.post(noise(0, 5), 40)
        ((samples, at),) = mailbox.collect()
        assert (samples.tolist(), at) == (noise(0, 5).tolist(), 40)
