"""A device's end of the OFDM link: one sender for each kind of access. `interface` is first."""

from devices.senders.coherent import CoherentSender
from devices.senders.interface import Sender
from devices.senders.noncoherent import NonCoherentSender
from devices.senders.orthogonal import OrthogonalSender
from fl.link import Access

SENDERS: dict[Access, type[Sender]] = {
    "coherent": CoherentSender,
    "non-coherent": NonCoherentSender,
    "orthogonal": OrthogonalSender,
}
