"""The TDL profiles and the Doppler spectrum, against those of Sionna, which airfl does not install.

    pip install --no-deps sionna importlib-resources

airfl's side is the filter that the emulated air applies. Sionna's is its own frequency response.
"""

import numpy as np
import sionna
import torch
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel
from sionna.phy.channel.tr38901 import TDL

from airfl_core.arrays import Complexes, Reals
from flowgraphs.channel.interpolation import REACH_SAMPLES
from flowgraphs.channel.models import draw_fading
from flowgraphs.channel.settings import SPEED_OF_LIGHT_M_S, ChannelSettings
from flowgraphs.radios.interface import Slot
from flowgraphs.waveform import Waveform

WAVEFORM = Waveform(sample_rate_hz=10_000_000)
SPREAD_S, DOPPLER_HZ, STEP_S, STEPS = 100e-9, 50.0, 2e-3, 16
LINKS, BATCH = 10_000, 500
THRESHOLDS = np.geomspace(0.01, 5, 60)


def ours(name: str) -> Complexes:
    """(links, times, subcarriers)."""
    channel = ChannelSettings(profile=name, delay_spread_s=SPREAD_S, doppler_hz=DOPPLER_HZ)
    links, times_s = draw_fading(channel, WAVEFORM, 0, LINKS), STEP_S * np.arange(STEPS)
    taps = np.array([link.profile.taps(link.gains(Slot(), times_s)) for link in links])
    return taps @ WAVEFORM.delay_response(np.arange(taps.shape[2]) - REACH_SAMPLES)


def theirs(name: str, seed: int) -> Complexes:
    config.seed = seed
    speed_m_s = DOPPLER_HZ * SPEED_OF_LIGHT_M_S / WAVEFORM.carrier_hz
    model = TDL(name[-1].upper(), SPREAD_S, float(WAVEFORM.carrier_hz), min_speed=speed_m_s)
    frequencies_hz = torch.tensor(WAVEFORM.frequencies_hz, dtype=torch.float32)
    batches = [
        cir_to_ofdm_channel(frequencies_hz, *model(BATCH, STEPS, 1 / STEP_S)).numpy()
        for _ in range(LINKS // BATCH)
    ]
    return np.concatenate(batches).reshape(LINKS, STEPS, -1)


def statistics(h: Complexes) -> tuple[Complexes, Complexes, Reals]:
    """The correlation over subcarriers, that over time, and the distribution of |h|^2."""
    gains = np.sort(np.abs(h[:, ::3, ::4]).ravel() ** 2)
    return (
        np.mean(h[..., :1].conj() * h, axis=(0, 1), dtype=complex),
        np.mean(h[:, :1].conj() * h, axis=(0, 2), dtype=complex),
        np.searchsorted(gains, THRESHOLDS) / len(gains),
    )


def main() -> None:
    print(f"The largest difference from Sionna {sionna.__version__} (and between two of its seeds)")
    print("| Profile | Correlation in frequency | In time | Distribution of the gain |")
    print("|---" * 4 + "|")
    for name in ("tdl-a", "tdl-b", "tdl-c", "tdl-d", "tdl-e"):
        sides = statistics(ours(name)), statistics(theirs(name, 1)), statistics(theirs(name, 2))
        cells = [
            f"{np.abs(own - first).max():.3f} ({np.abs(second - first).max():.3f})"
            for own, first, second in zip(*sides, strict=True)
        ]
        print(f"| `{name}` |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
