"""The devices' radios as a sounder sees them: at the far end of the control link."""

from collections.abc import Mapping

from airfl_core.arrays import Reals
from edge_server import messages as say
from edge_server.roster import Roster
from flowgraphs.radios.interface import Cue
from flowgraphs.steering import Steering


class RemoteTransmitters:
    """A `calibration.sounder.Transmitters`."""

    def __init__(self, roster: Roster) -> None:
        self._roster = roster

    def send_preamble(self, device: int, cue: Cue, power_w: float) -> int:
        order = say.Range(cue=cue, power_w=power_w)
        return self._roster.ask({device: order}, say.Ranged)[device].start_sample

    def send_pilots(self, cue: Cue, steerings: Mapping[int, Steering], powers_w: Reals) -> None:
        orders = {
            device: say.Sound(cue=cue, steering=steering, power_w=powers_w[device])
            for device, steering in steerings.items()
        }
        self._roster.ask(orders, say.Done)
