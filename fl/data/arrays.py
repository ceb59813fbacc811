"""Examples from the arrays ``x`` and ``y`` of a ``.npz`` or ``.mat`` file."""

from pathlib import Path

from airfl_core.errors import InputError
from airfl_core.readers.arrays import open_arrays
from fl.data.examples import Reading
from fl.data.tables import whole_as_integers


def read_arrays(path: Path) -> Reading:
    with open_arrays(path) as arrays:
        names = [name if name in arrays else name.upper() for name in "xy"]
        if not arrays.keys() >= set(names):
            raise InputError(
                f"{path} holds {', '.join(map(repr, list(arrays)[:20])) or 'no arrays'}. Save the "
                "inputs as x and the labels as y, in one .npz or .mat file."
            )
        inputs, labels = (arrays[name].read(f"{name} in {path}") for name in names)
    if inputs.ndim == 1:
        inputs = inputs[:, None]
    if labels.shape == (1, *inputs.shape[:1]):  # MATLAB has no vectors, and this is a row
        labels = labels.T
    if path.suffix.lower() == ".mat":
        labels = whole_as_integers(labels)
    return Reading.of(str(path), inputs, labels)
