"""The live table: each device's state, SNR, offsets and share sent in the latest round."""

import math
from collections.abc import Mapping

import numpy as np
from rich.table import Table
from rich.text import Text

from airfl_core.arrays import Array

_MOST_ROWS = 20
_COLUMNS = {
    "snr_db": ("SNR dB", "{:.1f}"),
    "timing_samples": ("timing", "{:+.2f}"),
    "cfo_hz": ("CFO Hz", "{:+,.1f}"),
    "sent_share": ("sent", "{:.1%}"),
    "memory_norm": ("memory", "{:.4f}"),
}
_STYLES = {"absent": "bold red", "clipping": "yellow", "sending": "green", "idle": "dim"}
"""The states, from the one that most needs to be seen."""


def device_table(arrays: Mapping[str, Array], room: int) -> Table:
    """`arrays` are a round's trace arrays. With more devices than `room`, trouble goes first."""
    table = Table(box=None, pad_edge=False)
    if "sent_share" not in arrays:
        return table
    columns = {name: column for name, column in _COLUMNS.items() if name in arrays}
    table.add_column("device", justify="right")
    table.add_column("state", min_width=8)
    for heading, _ in columns.values():
        table.add_column(heading, justify="right", min_width=7)

    nobody = np.zeros(len(arrays["sent_share"]), bool)
    conditions = [
        arrays.get("absent", nobody) > 0,
        arrays.get("clipped", nobody) > 0,
        ~np.isnan(arrays["sent_share"]),
    ]
    ranks = np.select(conditions, list(range(len(conditions))), len(conditions))
    shown = np.sort(np.argsort(ranks, kind="stable")[: np.clip(room, 1, _MOST_ROWS)])
    for device in shown:
        state = list(_STYLES)[ranks[device]]
        cells = [
            "" if math.isnan(value := arrays[name][device]) else form.format(value)
            for name, (_, form) in columns.items()
        ]
        table.add_row(str(device), Text(state, _STYLES[state]), *cells)
    if hidden := len(ranks) - len(shown):
        table.add_row("...", f"{hidden:,} more")
    return table
