"""The devices' radios as a sounder sees them: at the far end of the control link."""

from collections.abc import Mapping

from airfl_core.arrays import Reals
from airfl_link import messages as say
from edge_server.roster import Roster
from flowgraphs.precompensation import Precompensation
from flowgraphs.radios.interface import Slot


class RemoteTransmitters:
    """A `airfl_link.sounder.Transmitters`."""

    def __init__(self, roster: Roster) -> None:
        self._roster = roster

    def send_preamble(self, device: int, slot: Slot, power_w: float) -> int:
        order = say.Range(slot=slot, power_w=power_w)
        return self._roster.ask({device: order}, say.Ranged)[device].start_sample

    def send_pilots(
        self, slot: Slot, precompensations: Mapping[int, Precompensation], powers_w: Reals
    ) -> None:
        orders = {
            device: say.Sound(slot=slot, precompensation=precompensation, power_w=powers_w[device])
            for device, precompensation in precompensations.items()
        }
        self._roster.ask(orders, say.Done)
