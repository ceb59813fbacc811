"""MATLAB's variables: through SciPy up to version 7, and through h5py for 7.3, which is HDF5.

Either way an array has MATLAB's own shape and class. Text, as a matrix of characters or a cell
array of them, becomes an array of strings.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np

from airfl_core.arrays import Array
from airfl_core.readers.stored import Stored

_NUMBERS = {"double": "f8", "single": "f4", "logical": "?"} | {
    name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")
}
_TEXT = ("char", "cell")
_HDF5_VERSION = 2


@contextmanager
def matlab_variables(file: IO[bytes]) -> Iterator[dict[str, Stored]]:
    from scipy.io import matlab

    try:
        if matlab.matfile_version(file)[0] == _HDF5_VERSION:
            import h5py

            with h5py.File(file, "r") as root:
                own = [n for n in root if isinstance(root.get(n, getlink=True), h5py.HardLink)]
                yield {name: _hdf5(root[name]) for name in own if not name.startswith("#")}
        else:
            yield {
                name: _described(shape, kind, partial(_load_classic, file, name, kind))
                for name, shape, kind in matlab.whosmat(file)
                if not name.startswith("__")
            }
    except matlab.MatReadError as error:
        raise ValueError(error) from error


def _described(shape: tuple[int, ...], kind: str, load: Any) -> Stored:
    if kind in _NUMBERS or kind in _TEXT:
        return Stored(shape, np.dtype(_NUMBERS.get(kind, "U1")), load)
    return Stored.unreadable(
        f"is of class {kind}. Save a full matrix of numbers (see full and table2array), or text "
        "as cellstr"
    )


def _load_classic(file: IO[bytes], name: str, kind: str) -> Array:
    from scipy.io import loadmat

    array = loadmat(file, variable_names=[name])[name]
    if kind == "cell":
        return _strings(list(array.flat)).reshape(array.shape)
    if kind == "char" or array.dtype.kind == "c":
        return array
    return array.astype(_NUMBERS[kind], copy=False)  # whole doubles are stored as small integers


def _hdf5(node: Any) -> Stored:
    kind = np.bytes_(node.attrs.get("MATLAB_class", b"unknown")).decode(errors="replace")
    if not hasattr(node, "shape"):
        kind = "sparse" if "MATLAB_sparse" in node.attrs else kind
        return _described((), "struct" if kind in _NUMBERS or kind in _TEXT else kind, None)
    shape = (0, 0) if node.attrs.get("MATLAB_empty") else node.shape[::-1]
    return _described(shape, kind, partial(_load_hdf5, node, kind))


def _load_hdf5(node: Any, kind: str) -> Array:
    if node.external or node.is_virtual:
        raise ValueError("an array lies in another file")
    if node.attrs.get("MATLAB_empty"):  # then it holds only its sizes
        return np.empty((0, 0), _NUMBERS.get(kind, "U1"))
    array = node[()].T  # MATLAB's first axis is HDF5's last
    if kind == "cell":
        cells = [_hdf5(node.file[reference]) for reference in array.flat]
        texts = [cell.read("A cell") if cell.dtype.kind == "U" else np.ones(1) for cell in cells]
        return _strings(texts).reshape(array.shape)
    if kind == "char":
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in array])
    if array.dtype.names:
        return array["real"] + 1j * array["imag"]
    return array.astype(_NUMBERS[kind], copy=False)


def _strings(cells: list[Array]) -> Array:
    """A cell array's strings. It stays an array of objects if it holds anything else."""
    if all(cell.size == 0 or (cell.dtype.kind == "U" and cell.size == 1) for cell in cells):
        return np.array([cell.item() if cell.size else "" for cell in cells], str)
    return np.full(len(cells), None)
