"""One round at K = 20 with the paper's model, side by side. Needs the `bench` extra."""

import statistics
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import plain_torch
from watch import PAPER_MODEL, watch

ROUNDS, REPEATS = 60, 9


def flower() -> float:
    command = [sys.executable, str(Path(__file__).with_name("flower_fedavg.py")), str(ROUNDS)]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, timeout=600)
    return float(done.stdout.split()[-1])


def ours(changes: dict[str, object]) -> Callable[[], float]:
    overrides = PAPER_MODEL | {"learning.rounds": ROUNDS} | changes
    return lambda: watch(overrides, every_s=600).median("round_s")


CONTENDERS = {
    "Plain PyTorch FedAvg loop": lambda: plain_torch.median_round_s(ROUNDS),
    "`fast` backend, AirFL-Mem": ours({"radio.backend": "fast"}),
    "Flower FedAvg, 20 processes": flower,
    "Loopback, FedAvg: the same processes, no channel": ours({"learning.scheme": "fedavg"}),
    "Loopback, AirFL-Mem": ours({}),
}


def main() -> None:
    """Contenders take turns, so that a change in the host's load strikes all of them."""
    turns = [[contender() for contender in CONTENDERS.values()] for _ in range(REPEATS)]
    times = dict(zip(CONTENDERS, zip(*turns, strict=True), strict=True))
    plain, _, framework, *_ = map(statistics.median, times.values())
    print("| Round | Median | Range | Against PyTorch | Against Flower |\n|---|---|---|---|---|")
    for name, repeats in times.items():
        median = statistics.median(repeats)
        spread = f"{1e3 * min(repeats):.0f} to {1e3 * max(repeats):.0f} ms"
        ratios = f"{median / plain:.2f} | {median / framework:.2f}"
        print(f"| {name} | {1e3 * median:.0f} ms | {spread} | {ratios} |")


if __name__ == "__main__":
    main()
