"""What the server and the devices say to each other.

The server gives *orders*, each with a ticket that only grows. A device obeys an order once, and its
*reply* bears the ticket. So a stale, repeated or overtaken message changes nothing.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Literal, NamedTuple, Protocol, Self, TypeVar

from pydantic import Field

from airfl_core.wire import ByteArray, ComplexArray, Count, Message, RealArray, Text, UnboundedArray
from fl.link import Access
from fl.reports import Brief
from flowgraphs.mcs import LADDER
from flowgraphs.precompensation import Precompensation
from flowgraphs.radios.interface import LateBurst, RadioFault, Reopening, Slot, Underflow
from flowgraphs.waveform import Packing

_Token = Annotated[str, Field(pattern=r"^[0-9a-f]{0,32}$")]
_Samples = Annotated[int, Field(gt=-(2**53), lt=2**53)]
_Level = Annotated[float, Field(ge=0)]


def max_bytes(entries: int) -> int:
    """The limit on one array, for a model of this many parameters and buffers."""
    return 16 * entries + 2**24


class Enquiry(Message):
    """Before its first `Hello`, a device with private data asks for the `Form`."""

    device: Count


class Form(Message):
    """What a device's private data must look like."""

    text: ByteArray
    """A `fl.data.schema.Schema`, as JSON."""


class Withdrawn(Message):
    """A device that has seen the `Form` will not join."""

    device: Count
    reason: Text


class Hello(Message):
    """An idle device says this every second. It is how a device joins, and rejoins."""

    device: Count
    incarnation: _Token
    """New with each start of the device's process."""
    session: _Token
    """Of the last `Welcome` that the device has made itself ready for."""
    fingerprints: Annotated[dict[Text, Text], Field(max_length=1024)]
    data_stats: RealArray | None = None
    """Of private data: the number of examples, their checksum, and the number in each class."""


class Welcome(Message):
    """Admits a device, and tells it where its radio is."""

    session: _Token
    """New with each start of the server."""
    uri: Text
    """Of the device's radio, if it is emulated."""
    air_port: Count
    latency_s: Literal["auto"] | Annotated[float, Field(ge=0, le=2)] | None = None
    """The server's `radio.latency_s`, which the device takes."""


class Refused(Message):
    """Turns a device away."""

    reason: Text


class Ping(Message):
    """Needs no answer: that it can be sent shows that the device is still connected."""


class Stop(Message):
    """Ends a device's process."""

    reason: Text = ""
    """Empty if the run is complete."""


class Order(Message):
    """From the server to a device."""

    ticket: Count = 0


class Reply(Message):
    """From a device, with the ticket of the order that it answers."""

    ticket: Count = 0


class FramePlan(NamedTuple):
    """What the server has decided of a coherent sum's frames, beyond the experiment."""

    packing: Packing = "iq"
    coherent_symbols: Count | None = None
    """The longest payload, if the channel was seen to move."""
    reports_power: bool = True
    """Whether the transceiver uses the symbols' power."""


class Train(Order):
    """Take the local steps from this model, encode, and hold the values for the round's frames."""

    round: Annotated[Count, Field(ge=1)]
    weights: RealArray
    buffers: UnboundedArray
    run: _Token
    memory_round: Count
    """The last round that was committed with this device in it. This is the commit."""
    shared: RealArray | None = None
    """The indices of the entries to send, if the server chose them for all devices."""
    polled: bool = False
    """Asks for the update's norm."""
    brief: Brief = Brief()
    frame_plan: FramePlan = FramePlan()
    broadcast: RealArray | None = None
    """The arrays that the scheme sends with the model, as one vector."""


class Trained(Reply):
    """The answer to `Train`."""

    buffers: UnboundedArray
    for_link: RealArray
    """What `Sender.load` reports. Under a scheme with no channel, it is x itself."""
    norm: _Level = 0
    """|difference + memory|, if the device was polled."""
    loss: float | None = None
    metrics: dict[Text, float] = Field(default_factory=dict, max_length=1024)


class Load(Order):
    """A vector to send in place of an update."""

    round: Count
    vector: RealArray
    access: Access = "coherent"
    frame_plan: FramePlan = FramePlan()


class Loaded(Reply):
    """The answer to `Load`, with what `Sender.load` reports."""

    for_link: RealArray


class Fault(NamedTuple):
    """A radio's report. With any kind but `late`, its count of samples is broken."""

    kind: Literal["late", "underflow", "reopening", "lost"]
    cause: Text
    late_samples: Count = 0

    @classmethod
    def of(cls, fault: RadioFault) -> Self:
        cause = str(fault)[:4000]
        match fault:
            case LateBurst():
                return cls("late", cause, fault.late_samples)
            case Underflow():
                return cls("underflow", cause)
            case Reopening():
                return cls("reopening", cause)
        return cls("lost", cause)


class Poll(Order):
    """Asks how the radio is doing."""

    adapt: bool
    """Nothing is on the air, so it may resize its buffers."""
    gain_db: float | None = None
    """With `adapt`: the transmit gain that the server has chosen."""


class Status(Reply):
    """The answer to `Poll`."""

    fault: Fault | None
    restarted: bool
    queue_samples: Count
    realtime: bool
    gain_db: float | None = None
    min_gain_db: float | None = None
    max_gain_db: float | None = None
    """Each is None if the radio does not state it."""


class Queued(Reply):
    """A burst was handed to the radio in time."""

    spare_samples: _Samples
    queue_samples: Count
    energy_j: _Level = 0


class Range(Order):
    """Send a preamble, this many samples after the radio first can."""

    slot: Slot
    power_w: _Level
    delay_samples: Annotated[int, Field(ge=0, lt=2**31)] = 0


class Ranged(Reply):
    """When the preamble was sent."""

    start_sample: _Samples
    """On the device's own count."""
    spare_samples: _Samples = 0


class Sound(Order):
    """Send the sounding pilots, with this power in each resource element."""

    slot: Slot
    precompensation: Precompensation
    power_w: _Level


class Transmit(Order):
    """Coherent access: send the frame of this slot."""

    slot: Slot
    precompensation: Precompensation
    weights: ComplexArray
    """For each subcarrier, with a mean power of 1. In the paper, the masked inverse of the CSI."""
    amplitude: _Level
    """The square-root watts for a symbol of 1."""
    pilot_amplitude: _Level
    gains: ComplexArray
    """With which the server expects each subcarrier's symbols in its estimate."""


class Sent(Queued):
    """The same for a payload, with its mean power and its peak-to-average ratio."""

    power_w: _Level = 0
    papr: _Level = 0
    clipped: Count = 0
    """Samples, by the radio."""
    overshoot: _Level = 0
    """The payload's peak amplitude over the device's ceiling, down to which it was clipped."""
    distortion: _Level = 0
    """The energy that this took off, over the payload's."""
    refused_load: _Level = 0
    """If nothing was sent: the power that was asked for, over the device's limit."""


class Radiate(Order):
    """Non-coherent access: send a frame's values as energies, and then pilots."""

    slot: Slot
    precompensation: Precompensation
    amplitude: _Level
    pilot_w: _Level


class Encode(Order):
    """Make a `flowgraphs.packet.Packet` of the message's blocks with these numbers."""

    blocks: RealArray
    mcs_index: Annotated[Count, Field(lt=len(LADDER))]
    pilot_boost: Annotated[float, Field(ge=1)]


class TakeTurn(Order):
    """Send the packet of the last `Encode`."""

    slot: Slot
    precompensation: Precompensation


class Remember(Order):
    """Work out and store the next memory. It counts only once a `Train` names its round."""

    gains: ComplexArray | None
    """With delivery feedback: g, (frames, segments)."""


class Remembered(Reply):
    """The answer to `Remember`."""

    memory_norm: _Level


class Report(Order):
    """Asks what the device meant to send. Only the scoring sees the answer."""


class Intended(Reply):
    """The answer to a `Report` of a coherent sum."""

    payload: ComplexArray
    """After masking, (frames, symbols, subcarriers)."""
    power: RealArray
    """The mean of |x|^2 before it, (frames, subcarriers)."""


class Held(Reply):
    """The answer to a `Report` where nothing is masked: the values, before any rounding."""

    values: RealArray


class Withheld(Reply):
    """The answer to a `Report` from a device whose own `record.score` is false."""


class Done(Reply):
    """An answer with no content."""


class Faulted(Reply):
    """The device's radio lost samples or was late. A new attempt may work."""

    fault: Fault


class Failed(Reply):
    """The device has failed, and this is its last message."""

    cause: Text
    diverged: bool = False
    ends_run: bool = False


TO_DEVICE: tuple[type[Message], ...] = (Form, Welcome, Refused, Ping, Stop, *Order.__subclasses__())
TO_SERVER: tuple[type[Message], ...] = (Enquiry, Withdrawn, Hello, Sent, *Reply.__subclasses__())

R = TypeVar("R", bound=Reply)


class ControlLink(Protocol):
    """The devices, as the server's end of the link asks them. `edge_server.roster` is one."""

    events: list[str]

    def register(self) -> list[int]:
        """Those that are present, after waiting for enough of them."""

    def present(self) -> list[int]:
        """The same with no wait."""

    def take_restarted(self) -> list[int]:
        """Those whose radio's count is new since the last call."""

    def ask_intended(
        self, devices: Sequence[int], kind: type[R], fits: Callable[[R], bool]
    ) -> dict[int, R] | None:
        """What each meant to send. None unless `record.score` is on here and at all of them."""

    def ask(
        self, orders: Mapping[int, Order], kind: type[R], fits: Callable[[R], bool] = ...
    ) -> dict[int, R]:
        """Give each device its order, and return the replies, in the same sequence.

        A radio's fault raises `RadioFaults`.
        """
