"""Training on full MNIST through the radio chain: the final loss over FedAvg's, with seed 0.

Its argument is the folder that holds MNIST/raw/, or into which MNIST is downloaded.
"""

import sys
import tempfile
from collections.abc import Mapping
from typing import Any

import airfl

Overrides = Mapping[str, Any]

SCHEMES = [{"learning.scheme": name} for name in ("ota", "ota-smem", "airfl-mem")]
FEEDBACK = [{"learning.delivery_feedback": on} for on in (False, True)]
STATIC = {
    "learning.devices": 4,
    "channel": {"distances_m": 30, "fading": "static"},
    "power": {"limit_w": 2e-3, "threshold": 0.7},
}
STRONG = {"power": {"limit_w": 2e-3, "threshold": 0.1}}
HARSH = {"waveform.carrier_hz": 2.4e9, "radio.latency_s": 0.05, "radio.reject": False}


def final_loss(preset: str, overrides: Overrides) -> float:
    data = {"dataset": "mnist", "data_dir": sys.argv[1], "rounds": 100, "eval_every": 100}
    experiment = airfl.load_experiment(preset, {"learning": data}).with_overrides(overrides)
    with tempfile.TemporaryDirectory() as folder:
        return float(airfl.run(experiment, folder).rounds["train_loss"][-1])


def row(name: str, preset: str, case: Overrides, columns: list[dict[str, Any]]) -> None:
    ideal = {"learning.scheme": "fedavg", "radio.backend": "fast", "radio.emulated": False}
    devices = airfl.load_experiment(preset, case).learning.devices
    fedavg = final_loss(preset, ideal | {"learning.devices": devices})
    ratios = (f"{final_loss(preset, {**case, **column}) / fedavg:.3f}" for column in columns)
    print(f"| {name} | {fedavg:.3f} | {' | '.join(ratios)} |", flush=True)


def main() -> None:
    print("| Case | FedAvg's loss | Ota | Ota-SMem | AirFL-Mem |\n|---|---|---|---|---|")
    row("The paper's setting", "paper", {}, SCHEMES)
    row("All at 100 m", "cell-edge", {}, SCHEMES)
    row("Threshold 0.5", "paper", {"power.threshold": 0.5}, SCHEMES)
    row(
        "Threshold 0.5, static",
        "paper",
        {"power.threshold": 0.5, "channel.fading": "static"},
        SCHEMES,
    )
    row("K = 4, threshold 0.7, static", "paper", STATIC, SCHEMES)
    row("The same, not interleaved", "paper", STATIC | {"waveform.interleave": False}, SCHEMES)

    print("\n| Case | FedAvg's loss | The paper's memory | With feedback |\n|---|---|---|---|")
    row("Phase error of 0.8 rad", "paper", STRONG | {"channel.phase_error_rad": 0.8}, FEEDBACK)
    row("30% of bursts missing", "paper", STRONG | {"channel.burst_loss": 0.3}, FEEDBACK)
    row("Plutos, shared clock", "pluto-emulated", {}, FEEDBACK)
    row("Plutos, free-running", "pluto-emulated-free", {}, FEEDBACK)
    row("The same at 2.4 GHz and 50 ms", "pluto-emulated-free", HARSH, FEEDBACK)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main()
