"""Write the data set ``mnist-sample``: the first 600 + 100 images of each of MNIST's digits.

Usage: python scripts/make_mnist_sample.py DATA_DIR
"""

import json
import sys
from pathlib import Path

import numpy as np

from fl.data.builtin import SAMPLE_PATH, SAMPLE_VERSION
from fl.data.sources import load_data
from fl.settings import LearningSettings


def main(data_dir: Path) -> None:
    mnist = load_data(LearningSettings(dataset="mnist", data_dir=data_dir))
    header = json.dumps({"format_version": SAMPLE_VERSION})
    arrays = {"header": np.frombuffer(header.encode(), dtype=np.uint8)}
    for name, (images, labels), count in (("train", mnist.train, 600), ("test", mnist.test, 100)):
        kept = np.sort(np.concatenate([np.flatnonzero(labels == d)[:count] for d in range(10)]))
        arrays[f"{name}_images"] = images[kept]
        arrays[f"{name}_labels"] = labels[kept].astype(np.uint8)
    np.savez_compressed(SAMPLE_PATH, **arrays)
    print(f"Wrote {SAMPLE_PATH} ({SAMPLE_PATH.stat().st_size:,} bytes)")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
