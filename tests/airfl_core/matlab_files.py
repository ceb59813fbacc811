"""Writes MATLAB's version 7.3, which SciPy cannot."""

import h5py
import numpy as np

CLASSES = {"float64": "double", "float32": "single", "bool": "logical"}


def save_mat73(path, **variables):
    """A list of strings becomes a cell array, in a column."""
    with h5py.File(path, "w", userblock_size=512) as root:
        for name, value in variables.items():
            _write(root, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def _write(root, name, value):
    if isinstance(value, str):
        kind, array = "char", np.frombuffer(value.encode("utf-16-le"), "<u2")[None]
    elif isinstance(value, list):
        cells = [[_write(root, f"#refs#/{name}{i}", text).ref] for i, text in enumerate(value)]
        kind, array = "cell", np.array(cells, h5py.ref_dtype)
    else:
        part = value.real.dtype
        kind, array = CLASSES.get(part.name, part.name), np.atleast_2d(value)
        if value.dtype.kind == "c":
            array = array.view([("real", part), ("imag", part)])
    node = root.create_dataset(name, data=array.T)
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node
