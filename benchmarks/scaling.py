"""Time, memory and airtime against the number of devices and the size of the model."""

from pathlib import Path

import numpy as np
from watch import PAPER_MODEL, watch

from flowgraphs.waveform import Waveform

WIDER = {"learning.code_dir": Path(__file__).parent}
LARGE = {"learning.model": "resnet18", "learning.rounds": 3}
CASES: list[dict[str, object]] = [
    *({"learning.devices": devices} for devices in (10, 20, 50, 100)),
    *(WIDER | {"learning.model": f"sized_model:times_{times}"} for times in (3, 10)),
    *(LARGE | {"learning.devices": devices} for devices in (2, 4)),
    {"radio.backend": "fast", "learning.devices": 1000, "learning.rounds": 5},
]


def digital_airtime_s(devices: int, entries: int) -> float:
    """Devices take turns to send 32 bits an entry, on the same subcarriers at the same 20 dB, at
    the ergodic capacity of Rayleigh fading, with no pilots and no headers."""
    waveform, gains = Waveform(), -np.log((np.arange(10**5) + 0.5) / 10**5)
    bits_per_symbol = waveform.subcarriers * np.mean(np.log2(1 + 100 * gains))
    symbols = devices * entries * 32 / bits_per_symbol
    return float(symbols * waveform.symbol_samples / waveform.sample_rate_hz)


def main() -> None:
    print("| Backend | K | d | First round | Round | Memory | Airtime | Digital airtime |")
    print("|---|---|---|---|---|---|---|---|")
    for case in CASES:
        overrides = {**PAPER_MODEL, "learning.rounds": 25, "radio.backend": "loopback", **case}
        run, backend = watch(overrides), overrides["radio.backend"]
        devices = int(run.median("devices"))
        airtimes = " | "
        if backend != "fast":
            digital_s = digital_airtime_s(devices, run.parameters)
            airtimes = f"{run.median('airtime_s'):.3f} s | {digital_s:.1f} s"
        print(
            f"| {backend} | {devices} | {run.parameters:,} | {run.first_round_s:.1f} s | "
            f"{run.median('round_s'):.3f} s | {run.peak_gb:.2f} GB | {airtimes} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
