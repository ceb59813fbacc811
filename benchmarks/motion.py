"""At which speed and latency does AirFL-Mem stop beating ncairfl? Sweeps through the waveform.

Each point has its own best learning rate. The argument is a folder for the sweeps and the figure.
"""

import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import airfl

HZ_PER_M_S = 8.0  # of Doppler shift, at 2.4 GHz
SPEEDS_M_S = {0.002: (1, 3, 6, 9), 0.01: (0.3, 1, 2, 3), 0.04: (0.1, 0.3, 0.6, 0.9)}
"""By latency in seconds."""
TASK = {
    "learning": {"rounds": 40, "eval_every": 40, "schedule": "cosine"},
    "channel.snr_db": 20,
}


def best_loss(folder: Path, keys: dict[str, Any], rate: float = 0.8) -> float:
    """Widen a grid of octaves until its best rate has a worse one on either side."""
    rates = [rate / 2, rate, 2 * rate]
    while True:
        rows = airfl.sweep("demo", folder, {"learning.learning_rate": rates}, TASK | keys).rows
        if failed := [row["message"] for row in rows if row["status"] == "failed"]:
            sys.exit(failed[0])
        losses = [row["train_loss"] if row["status"] == "done" else math.inf for row in rows]
        if 0 < (best := int(np.argmin(losses))) < len(rates) - 1 or rates[0] < 0.02:
            print(f"{keys}: {losses[best]:.3f} at the rate {rates[best]:g}", flush=True)
            return float(losses[best])
        rates = [rates[0] / 2, *rates] if best == 0 else [*rates, 2 * rates[-1]]


def moving(scheme: str, speed_m_s: float, latency_s: float) -> dict[str, Any]:
    keys = {"learning.scheme": scheme, "radio.latency_s": latency_s}
    keys |= {"channel.doppler_hz": round(HZ_PER_M_S * speed_m_s, 6)}
    return keys | ({"power.threshold": 0.2} if scheme == "airfl-mem" else {})


def main(folder: Path) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes, speeds = figure.subplots(), (0.1, 1, 9)
    ideal = best_loss(folder, {"learning.scheme": "fedavg", "radio.backend": "fast"})
    axes.axhline(ideal, color="black", linestyle=":", label="FedAvg, with no channel")
    energies = [best_loss(folder, moving("ncairfl", speed, 0.04), 0.4) for speed in speeds]
    axes.plot(speeds, energies, "s--", color="#009e73", label="ncairfl, 40 ms")
    for (latency_s, own), colour in zip(
        SPEEDS_M_S.items(), ("#0072b2", "#e69f00", "#d55e00"), strict=True
    ):
        losses = [best_loss(folder, moving("airfl-mem", speed, latency_s)) for speed in own]
        axes.plot(own, losses, "o-", color=colour, label=f"AirFL-Mem, {1e3 * latency_s:g} ms")
    axes.set(xscale="log", yscale="log", xlabel="Speed at 2.4 GHz (m/s)")
    axes.set(ylabel="Final training loss", yticks=[0.4, 0.5, 0.7, 1, 1.5, 2])
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    axes.set_title("Emulated through GNU Radio: K = 4, 20 dB, each at its best rate", fontsize=10)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(folder / "motion.png", dpi=110)


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "runs/motion"))
