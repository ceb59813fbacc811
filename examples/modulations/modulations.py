"""Reads a host's SigMF recordings, and classifies windows of their samples."""

from pathlib import Path

import numpy as np
import sigmf
import torch
from torch import nn

WINDOW = 128


def load(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Complex windows of unit power, each with the label of the annotation that it lies in."""
    windows, labels = [], []
    for path in sorted(folder.glob("*.sigmf-meta")):
        recording = sigmf.fromfile(str(path))
        for note in recording.get_annotations():
            count = note["core:sample_count"] // WINDOW
            samples = recording.read_samples(note["core:sample_start"], count * WINDOW)
            windows.append(samples.reshape(count, WINDOW))
            labels += [note["core:label"]] * count
    if not windows:
        raise FileNotFoundError(f"{folder} holds no annotated recording; record.py makes some")
    iq = np.concatenate(windows)
    return iq / np.sqrt(np.mean(np.abs(iq) ** 2, axis=1, keepdims=True)), np.array(labels)


class Classifier(nn.Module):
    """Learnt complex filters, and then their envelopes, which ignore the carrier's phase."""

    def __init__(self, input_shape: tuple[int, ...], classes: int) -> None:
        super().__init__()
        self.filters = nn.Conv1d(1, 8, 8, stride=2, bias=False, dtype=torch.cfloat)
        self.features = nn.Sequential(nn.Conv1d(8, 32, 3), nn.ReLU())
        self.head = nn.Sequential(nn.LayerNorm(32), nn.Linear(32, classes))

    def forward(self, iq: torch.Tensor) -> torch.Tensor:
        envelopes = self.filters(iq[:, None]).abs()
        return self.head(self.features(envelopes).mean(dim=2))
