"""Time and memory to read a device's data, at a usual size and at ten times that."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.io

from fl.data.sources import load_test_data
from fl.settings import LearningSettings

USUAL_ROWS, FEATURES, CLASSES = 50_000, 20, np.array(["BPSK", "QPSK", "GMSK"])


def write(folder: Path, rows: int) -> list[Path]:
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(USUAL_ROWS, FEATURES)), rng.choice(CLASSES, USUAL_ROWS)
    lines = (
        ",".join(f"{v:.5f}" for v in row) + f",{name}\n" for row, name in zip(x, y, strict=True)
    )
    text, repeats = "".join(lines), rows // USUAL_ROWS
    paths = [folder / name for name in ("a.csv", "decimal-comma.csv", "a.npz", "a.mat")]
    paths[0].write_text(text * repeats)
    paths[1].write_text(text.replace(",", ";").replace(".", ",") * repeats)
    arrays = {"x": np.tile(x, (repeats, 1)), "y": np.tile(y, repeats)}
    np.savez(paths[2], **arrays)
    scipy.io.savemat(paths[3], arrays)
    return paths


def read(path: Path) -> None:
    """In a process of its own, so that the peak is this file's."""
    idle_mb = int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6
    began = time.perf_counter()
    load_test_data(LearningSettings(test_data=path))
    seconds = time.perf_counter() - began
    peak_kb = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    added_mb = int(peak_kb) * 1.024e-3 - idle_mb
    print(f"{path.stat().st_size / 1e6:.0f} MB | {seconds:.2f} s | {added_mb:.0f} MB |")


def main() -> None:
    print("| File | Examples | Size | Time | Added memory at the peak |\n|---|---|---|---|---|")
    for rows in (USUAL_ROWS, 10 * USUAL_ROWS):
        with tempfile.TemporaryDirectory() as folder:
            for path in write(Path(folder), rows):
                print(f"| `{path.name}` | {rows:,} | ", end="", flush=True)
                subprocess.run([sys.executable, __file__, path], check=True, timeout=600)


if __name__ == "__main__":
    read(Path(sys.argv[1])) if sys.argv[1:] else main()
