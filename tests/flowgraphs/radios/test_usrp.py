"""The USRP driver, against stand-ins for gr-uhd's two blocks."""

import contextlib
import inspect
import subprocess
import sys
import threading
import time
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from gnuradio import uhd

from airfl_core.errors import InputError, RunError
from airfl_core.seeds import complex_normal
from flowgraphs.radios.interface import LateBurst, RadioFault, SamplesLost
from flowgraphs.radios.settings import RadioSettings
from flowgraphs.radios.usrp import UsrpReceiver, UsrpTransmitter
from flowgraphs.waveform import Waveform
from tests.flowgraphs.radios import usrp_stand_in as stand_in
from tests.flowgraphs.radios.usrp_stand_in import PATIENCE_S, SERVER

WAVEFORM = Waveform(carrier_hz=915_000_000)
RATE = WAVEFORM.sample_rate_hz
DEVICE = "serial=DEVICE0"
REAL = {stand_in.Sink: uhd.usrp_sink, stand_in.Source: uhd.usrp_source}


def settings(**keys):
    return RadioSettings(**{"backend": "usrp", "allow_transmit": True, **keys})


def burst(count, seed=0):
    return 0.1 * complex_normal(np.random.default_rng(seed), count)


@pytest.fixture(autouse=True)
def rack():
    with stand_in.usrp_rack(WAVEFORM.carrier_hz) as rack:
        rack.plug(SERVER)
        rack.plug(DEVICE)
        yield rack


@pytest.fixture
def radios(rack):
    with contextlib.ExitStack() as stack:
        yield lambda radio: stack.enter_context(contextlib.closing(radio))


@pytest.fixture
def transmitter(rack, radios):
    return radios(stand_in.PacedTransmitter(rack, DEVICE, WAVEFORM, settings(), 0))


@pytest.fixture
def receiver(rack, radios):
    return radios(stand_in.PacedReceiver(rack, SERVER, WAVEFORM, settings()))


def offset(transmitter, receiver):
    """The transmitter's count minus the receiver's, by ranging with one pulse."""
    at, start = transmitter.earliest(), receiver.now()
    transmitter.transmit(np.array([0.5]), at)
    return at - start - int(np.argmax(np.abs(receiver.receive(start, 2 * receiver.lead_samples))))


def next_fault(transmitter):
    """Messages cross the flowgraph on threads of their own."""
    deadline = time.monotonic() + PATIENCE_S
    with pytest.raises(RadioFault) as caught:
        while time.monotonic() < deadline:
            transmitter.check()
            time.sleep(0.005)
    return caught.value


@pytest.mark.parametrize("clock", ["shared", "free"])
def test_a_burst_ordered_at_the_lead_is_heard_at_its_sample(clock):
    with stand_in.usrp_pair(WAVEFORM, settings(clock=clock)) as (transmitter, receiver):
        ahead, sent = offset(transmitter, receiver), burst(300_001)  # longer than any buffer
        start = receiver.now() + receiver.lead_samples
        transmitter.transmit(sent, start + ahead)
        heard = receiver.receive(start - 100, len(sent) + 200)
        transmitter.check()
        sources = {(unit.clock_source, unit.time_source) for unit in receiver.rack.units.values()}
    assert ahead != 0
    np.testing.assert_array_equal(heard, np.pad(sent, 100).astype(np.complex64))
    assert sources == {("external", "external") if clock == "shared" else ("internal", "none")}


def test_two_devices_add_up_each_with_its_gain(rack, radios, receiver):
    radio, transmitters = settings(tx_gain_db=(10, 30)), []
    for device in range(2):
        unit = rack.plug(f"serial={device}")
        opened = stand_in.PacedTransmitter(rack, f"serial={device}", WAVEFORM, radio, device)
        transmitters.append(radios(opened))
        assert unit.gain_db == radio.tx_gain_db[device]
    offsets = [offset(transmitter, receiver) for transmitter in transmitters]
    start = receiver.now() + receiver.lead_samples
    for device, transmitter in enumerate(transmitters):
        transmitter.transmit(burst(999, device), start + offsets[device])
    assert offsets[0] != offsets[1]
    np.testing.assert_allclose(receiver.receive(start, 999), burst(999) + burst(999, 1), atol=1e-6)


def test_the_phase_holds_between_bursts_when_the_oscillator_misses_the_carrier(
    rack, radios, receiver
):
    unit = rack.plug(DEVICE, lo_step_hz=3052)
    transmitter = radios(stand_in.PacedTransmitter(rack, DEVICE, WAVEFORM, settings(), 0))
    assert abs(unit.lo_hz - WAVEFORM.carrier_hz) > 500
    ahead, sent, gains = offset(transmitter, receiver), burst(5000), []
    for pause in (0, 1234, 777):
        start = receiver.now() + receiver.lead_samples + pause
        transmitter.transmit(sent, start + ahead)
        gains.append(receiver.receive(start, len(sent)) / sent)
    np.testing.assert_allclose(gains, gains[0][0], atol=1e-4)


def test_no_sample_is_miscounted_after_a_year(rack, transmitter, receiver):
    rack.units[DEVICE].zero_s -= 365 * 86_400
    ahead = offset(transmitter, receiver)
    assert ahead == -rack.units[DEVICE].zero_s * RATE


def test_clipping_is_counted_and_leaves_the_callers_samples_alone(transmitter, receiver):
    ahead, sent = offset(transmitter, receiver), np.array([2 + 3j, 1 - 1j, -4j, 0.5], np.complex64)
    start = receiver.now() + receiver.lead_samples
    transmitter.transmit(sent, start + ahead)
    assert receiver.receive(start, 4).tolist() == [1 + 1j, 1 - 1j, -1j, 0.5]
    assert (transmitter.clipped, sent[0]) == (2, 2 + 3j)


def test_a_burst_before_the_earliest_is_refused_and_one_at_it_is_sent(rack, transmitter):
    for _ in range(2):  # the second time, the first burst is what stands in the way
        with pytest.raises(LateBurst, match="1 samples late"):
            transmitter.transmit(burst(100), transmitter.earliest() - 1)
        transmitter.transmit(burst(100), transmitter.earliest())
    assert rack.bursts_taken == len(rack.reports) == 2
    assert all("burst_ack" in str(message) for _, _, message in rack.reports)


def test_a_burst_that_reaches_the_radio_late_is_reported_once(rack, transmitter):
    unit = rack.units[DEVICE]
    unit.transport_s = Fraction(1, 100)
    transmitter.transmit(burst(50_000), transmitter.earliest())
    transmitter.check()  # the report is still on its way
    rack.advance(unit.transport_s + stand_in.REPORT_DELAY_S)  # now that of the first packet is in
    assert isinstance(next_fault(transmitter), LateBurst)
    rack.advance(1)  # and now those of the others
    time.sleep(0.1)
    transmitter.check()

    transmitter.transmit(burst(100), transmitter.earliest())
    rack.advance(1)
    assert "radio.latency_s" in str(next_fault(transmitter))


@pytest.mark.parametrize("code", ["underflow", "underflow_in_packet", "seq_error_in_burst"])
def test_a_burst_cut_short_is_reported_once(rack, transmitter, code):
    rack.units[DEVICE].mishap = code
    transmitter.transmit(burst(1000), transmitter.earliest())
    rack.advance(1)
    assert isinstance(next_fault(transmitter), SamplesLost)
    transmitter.check()


def test_an_overflow_is_reported_once_and_rx_time_mends_the_count(rack, transmitter, receiver):
    ahead = offset(transmitter, receiver)
    rack.units[SERVER].overflow_samples = 1234
    start = receiver.now()
    with pytest.raises(SamplesLost, match="overflowed"):
        receiver.receive(start, 5000)
    with pytest.raises(SamplesLost, match="is gone"):  # a gap never passes for silence
        receiver.receive(start, 5000)
    assert offset(transmitter, receiver) == ahead


def test_a_tag_that_agrees_with_the_count_is_no_fault(rack, transmitter, receiver):
    ahead = offset(transmitter, receiver)
    rack.units[SERVER].retag = True
    assert offset(transmitter, receiver) == ahead
    assert not rack.units[SERVER].retag


def test_old_samples_are_dropped_unless_a_capture_waits_for_them(rack, radios):
    waveform = Waveform(carrier_hz=915_000_000, sample_rate_hz=10_000)
    receiver = radios(UsrpReceiver(SERVER, waveform, settings()))
    start = receiver.now()

    def pass_time_once_the_capture_waits():
        deadline = time.monotonic() + PATIENCE_S
        while receiver._history._wanted is None and time.monotonic() < deadline:
            time.sleep(0.005)
        rack.advance(11)

    threading.Thread(target=pass_time_once_the_capture_waits).start()
    assert len(receiver.receive(start, 100_000)) == 100_000
    start = receiver.now()
    rack.advance(10)
    receiver.receive(receiver.now() - 1, 1)
    with pytest.raises(SamplesLost, match="is gone"):
        receiver.receive(start, 100)
    assert sum(len(run) for _, run in receiver._history._timeline._runs) < 80_000


@pytest.mark.parametrize("address", ["", " ", None, "type=b200", "serial=", "ip:pluto.local"])
def test_an_address_that_would_scan_is_refused(address):
    with pytest.raises(InputError, match="names no single USRP"):
        UsrpReceiver(address, WAVEFORM, settings())
    with pytest.raises(InputError, match="names no single USRP"):
        UsrpTransmitter(address, WAVEFORM, settings(), 0)


def test_transmitting_needs_the_opt_in(rack):
    with pytest.raises(InputError, match="allow_transmit"):
        UsrpTransmitter(DEVICE, WAVEFORM, settings(allow_transmit=False), 0)
    assert not rack.cables


@pytest.mark.parametrize("open_radio", [UsrpReceiver, lambda *given: UsrpTransmitter(*given, 0)])
@pytest.mark.parametrize(
    ("hardware", "waveform", "radio", "kind", "words"),
    [
        (None, {}, {}, RunError, "did not open .*No devices found"),
        ({"has_reference": False}, {}, {}, RunError, "does not lock to its 10 MHz"),
        ({"has_pps": False}, {}, {}, RunError, "no pulse on its PPS"),
        ({"lo_locks": False}, {}, {}, RunError, "cannot lock its oscillator"),
        ({}, {"sample_rate_hz": 3_000_000}, {}, InputError, "nearest is 2985074"),
        ({}, {"carrier_hz": 7_000_000_000}, {}, InputError, "nearest is 6000000000"),
        ({}, {}, {"tx_gain_db": -30, "rx_gain_db": 90}, InputError, "between 0 and 76"),
    ],
)
def test_a_failed_opening_names_its_cause_and_leaves_the_radio_silent(
    rack, open_radio, hardware, waveform, radio, kind, words
):
    unit = rack.plug(DEVICE, **hardware or {})
    address = "serial=ABSENT" if hardware is None else DEVICE
    with pytest.raises(kind, match=words) as caught:
        open_radio(address, Waveform(**waveform), settings(timeout_s=0.05, **radio))
    assert address in str(caught.value) and "\n" not in str(caught.value)
    assert not unit.streaming
    assert unit.gain_db == 0 or open_radio is UsrpReceiver


def test_a_lost_reference_is_final(rack, transmitter, receiver):
    for unit in rack.units.values():
        unit.has_reference = False
    for call in (transmitter.check, lambda: receiver.receive(receiver.now(), 10)):
        with pytest.raises(RunError, match="lost the lock") as caught:
            call()
        assert not isinstance(caught.value, RadioFault)


def test_a_radio_that_vanishes_is_named_and_still_closes(rack, transmitter):
    rack.units[DEVICE].plugged = False
    with pytest.raises(RunError, match="DEVICE0' stopped answering"):
        transmitter.earliest()
    transmitter.close()
    assert not rack.units[DEVICE].streaming


def test_a_stream_that_stands_still_times_out(radios):
    receiver = radios(UsrpReceiver(SERVER, WAVEFORM, settings()))
    receiver._timeout_s = 0.05  # only now, since a busy host may take long to open it
    with pytest.raises(RunError, match="sent no samples for"):
        receiver.receive(receiver.now(), 10)


def test_closing_mutes_and_stops(rack, transmitter, receiver):
    assert rack.units[DEVICE].gain_db == 20
    for radio in (transmitter, receiver, transmitter, receiver):
        radio.close()
    assert rack.units[DEVICE].gain_db == 0
    assert not any(unit.streaming for unit in rack.units.values())
    with pytest.raises(RunError, match="is closed"):
        transmitter.transmit(burst(10), 10**9)


def test_a_script_that_dies_without_closing_leaves_the_radio_muted():
    script = """
import atexit
from tests.flowgraphs.radios.test_usrp import *
atexit.register(lambda: print(unit.gain_db, unit.streaming))
with stand_in.usrp_rack(WAVEFORM.carrier_hz) as rack:
    unit = rack.plug(DEVICE)
    UsrpTransmitter(DEVICE, WAVEFORM, settings(), 0)
    raise SystemExit(3)
"""
    root = Path(__file__).parents[3]
    done = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (3, "0.0 False\n")


@pytest.mark.parametrize("block", REAL)
def test_the_stand_ins_offer_only_what_the_real_blocks_have(block):
    offered = {**vars(stand_in.UsrpBlock), **vars(block)}
    names = [name for name in offered if not name.startswith("_") and name != "work"]
    assert len(names) > 10
    for name in [*names, "__init__"]:
        real = getattr(REAL[block], name)  # pybind11 keeps signatures in the docstring
        for parameter in set(inspect.signature(offered[name]).parameters) - {"rack"}:
            assert f"{parameter}: " in real.__doc__, (name, parameter)
