"""Time, memory and airtime against the number of devices and the size of the model.

The argument is the number of turns, 3 by default. Each takes about two minutes.
"""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from statistics import median

from watch import PAPER_MODEL, Watched, watch

import airfl

WIDER = {"learning.code_dir": Path(__file__).parent}
LARGE = {"learning.model": "resnet18", "learning.rounds": 3}
CASES: list[dict[str, object]] = [
    *({"learning.devices": devices} for devices in (20, 100)),
    WIDER | {"learning.model": "sized_model:times_10"},
    LARGE | {"learning.devices": 4},
    {"radio.backend": "fast", "learning.devices": 1000, "learning.rounds": 5},
]


def digital_airtime_s(case: dict[str, object]) -> float:
    """Of the digital scheme's first round. The fast backend takes the same turns as the radios."""
    digital = {"learning.scheme": "digital", "learning.rounds": 1, "radio.backend": "fast"}
    with tempfile.TemporaryDirectory() as folder:
        return float(airfl.run("demo", folder, PAPER_MODEL | case | digital).rounds["airtime_s"][1])


def row(case: dict[str, object], runs: Sequence[Watched]) -> str:
    devices, entries = int(runs[0].median("devices")), runs[0].parameters
    first_s = median(run.first_round_s for run in runs)
    round_s = median(run.median("round_s") for run in runs)
    memory_gb = median(run.peak_gb for run in runs)
    cells = [devices, f"{entries:,}", f"{first_s:.0f} s", f"{round_s:.3f} s", f"{memory_gb:.1f} GB"]
    if "radio.backend" not in case:
        uplink_s = median(run.median("round_s") - run.median("train_s") for run in runs)
        cells += [
            f"{1e9 * uplink_s / (devices * entries):.0f} ns",
            f"{runs[0].median('airtime_s'):.3f} s",
            f"{digital_airtime_s(case):.1f} s",
        ]
    return f"| {case.get('radio.backend', 'loopback')} | {' | '.join(map(str, cells))} |"


def main(repeats: int) -> None:
    """Cases take turns, so that a change in the host's load strikes all of them."""
    base = {**PAPER_MODEL, "learning.rounds": 12}
    turns = [[watch(base | case) for case in CASES] for _ in range(repeats)]
    print("| Backend | K | d | First round | Round | Memory | Per entry | Airtime | Digital |")
    print("|---" * 9 + "|")
    for case, *runs in zip(CASES, *turns, strict=True):
        print(row(case, runs), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 3)
