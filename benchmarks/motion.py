"""At which speed and latency does AirFL-Mem stop beating ncairfl, for the same airtime?

Each point's learning rate is tuned on the fast backend, and then run through the waveform. The
argument is a folder for the runs and the figure.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import airfl

HZ_PER_M_S = 8.0  # of Doppler shift, at 2.4 GHz
AIRTIME_S, SEEDS = 2.8, 3
TASK = {"learning": {"schedule": "cosine", "eval_every": 1000}, "channel.snr_db": 20}
SCHEMES: dict[str, dict[str, Any]] = {
    "ncairfl": {"power.threshold": None},
    "airfl-mem": {"power.threshold": 0.2, "radio.coherence_share": 0.3},
}
LINES = [  # scheme, latency in seconds, speeds in m/s, colour
    ("ncairfl", 0.04, (0.1, 8), "#009e73"),
    ("airfl-mem", 0.002, (0.1, 1, 3, 8), "#0072b2"),
    ("airfl-mem", 0.01, (1, 2, 3), "#e69f00"),
    ("airfl-mem", 0.04, (0.1, 0.5, 0.7, 0.9), "#d55e00"),
]


def losses(folder: Path, scheme: str, speed_m_s: float, latency_s: float) -> list[float]:
    """One for each seed, after as many rounds as fit in the airtime."""
    keys = {"learning.scheme": scheme, "radio.latency_s": latency_s}
    keys |= {"channel.doppler_hz": round(HZ_PER_M_S * speed_m_s, 6)}
    experiment = airfl.load_experiment("demo", TASK | SCHEMES[scheme] | keys)
    fast, name = {"radio.backend": "fast"}, f"{scheme}-{speed_m_s}-{latency_s}"
    probe = airfl.run(experiment, folder / name, fast | {"learning.rounds": 1}, resume=True)
    rounds = round(AIRTIME_S / probe.rounds["airtime_s"][1])
    experiment = experiment.with_overrides({"learning": {"rounds": rounds, "learning_rate": 0.8}})
    (tuned,) = airfl.compare(experiment, folder / "tuning", [scheme], fast, seeds=SEEDS).rows
    grid = {"learning.learning_rate": [tuned["learning_rate"]]}
    rows = airfl.sweep(experiment, folder / "loopback", grid, seeds=SEEDS).rows
    if failed := [row["message"] for row in rows if row["status"] != "done"]:
        sys.exit(failed[0])
    found = [row["train_loss"] for row in rows]
    print(f"{name}: {rounds} rounds at {tuned['learning_rate']:g}:", np.round(found, 3), flush=True)
    return found


def main(folder: Path) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for scheme, latency_s, speeds, colour in LINES:
        found = np.array([losses(folder, scheme, speed, latency_s) for speed in speeds])
        label = f"{scheme}, {1e3 * latency_s:g} ms"
        axes.plot(speeds, found.mean(axis=1), "o-", color=colour, label=label)
        axes.fill_between(speeds, found.min(axis=1), found.max(axis=1), color=colour, alpha=0.15)
    axes.set(xscale="log", xlabel="Speed at 2.4 GHz (m/s)")
    axes.set(ylabel=f"Training loss after {AIRTIME_S:g} s of airtime")
    axes.xaxis.set_major_formatter("{x:g}")
    title = f"Emulated through GNU Radio: K = 4, 20 dB. Mean and range of {SEEDS} seeds"
    axes.set_title(title, fontsize=10)
    axes.grid(alpha=0.3)
    axes.legend(title="Scheme and latency")
    figure.savefig(folder / "motion.png", dpi=110)


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "runs/motion"))
