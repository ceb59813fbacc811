"""The K x d array of `airfl aggregate`, from NumPy or MATLAB. Sizes are checked before reading."""

import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike

from airfl_core.arrays import Array
from airfl_core.errors import InputError
from airfl_core.limits import MAX_ARRAY_FILE_BYTES, MAX_DEVICES, MAX_ENTRIES, MAX_TOTAL_ENTRIES

_DAMAGE = (
    OSError, ValueError, TypeError, LookupError, EOFError, SyntaxError, RuntimeError,
    ArithmeticError, TokenError, zipfile.BadZipFile, zlib.error,
)  # fmt: skip
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


def checked_rows(rows: ArrayLike) -> Array:
    """`rows` as a C-ordered, finite K x d array of native floats."""
    try:
        array = np.asarray(rows)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"The rows make no K x d array of numbers ({error}).") from None
    _check_layout(array.shape, array.dtype)
    is_single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    with np.errstate(over="ignore"):
        array = np.ascontiguousarray(array, np.float32 if is_single else np.float64)
    for device, row in enumerate(array):
        if not (finite := np.isfinite(row)).all():
            raise InputError(
                f"The array holds NaN or infinity, first in row {device}, column {finite.argmin()} "
                "(counting from 0). Replace those entries."
            )
    return array


def read_rows(path: Path, variable: str | None = None) -> Array:
    """The file's first bytes decide its kind. `variable` picks among several arrays."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check --input.") from None
    try:
        with file:
            if path.stat().st_size > MAX_ARRAY_FILE_BYTES:
                raise InputError(
                    f"{path} is larger than {MAX_ARRAY_FILE_BYTES // 2**30} GiB, the limit. "
                    "Split its columns over several files."
                )
            magic = file.read(6)
            file.seek(0)
            if magic == b"\x93NUMPY":
                return _read_npy(file, path.stat().st_size)
            if magic.startswith(b"PK"):
                return _read_npz(file, path, variable)
            if magic == b"MATLAB" or path.suffix.lower() == ".mat":
                return _read_mat(file, path, variable)
    except _DAMAGE as error:
        raise InputError(f"{path} is cut off or damaged ({error}). Save it again.") from error
    raise InputError(
        f"{path} is no .npy, .npz or .mat file. Save the array with numpy.save or MATLAB's save."
    )


def _read_npy(file: IO[bytes], size_bytes: int) -> Array:
    npy: Any = np.lib.format
    is_first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(file)
    _check_layout(shape, dtype)
    if shape[0] * shape[1] * dtype.itemsize > size_bytes:
        raise ValueError("it is shorter than its header says")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _read_npz(file: IO[bytes], path: Path, variable: str | None) -> Array:
    with zipfile.ZipFile(file) as archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        info = members[_choose(list(members), variable, path)]
        with archive.open(info) as member:
            return _read_npy(member, info.file_size)


def _read_mat(file: IO[bytes], path: Path, variable: str | None) -> Array:
    from scipy.io import matlab

    try:
        variables = {name: (shape, kind) for name, shape, kind in matlab.whosmat(file)}
        name = _choose(list(variables), variable, path)
        shape, kind = variables[name]
        if not kind.startswith(_MATLAB_NUMBERS):
            raise InputError(f"{name} in {path} is of class {kind}. Save a full matrix of numbers.")
        _check_layout(shape, np.dtype(float))
        return matlab.loadmat(file, variable_names=[name])[name]
    except NotImplementedError:
        raise InputError(f"{path} is in MATLAB's v7.3 format. Save it with -v7.") from None
    except matlab.MatReadError as error:
        raise ValueError(error) from error


def _choose(names: Sequence[str], variable: str | None, path: Path) -> str:
    if variable is None and len(names) == 1:
        return names[0]
    if variable is None or variable not in names:
        raise InputError(
            f"{path} holds {', '.join(names[:20]) or 'no arrays'}. Name the K x d one with "
            "--variable."
        )
    return variable


def _check_layout(shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf":
        advice = " Put real and imaginary parts side by side." if dtype.kind == "c" else ""
        raise InputError(f"The array must hold real numbers, and its type is {dtype}.{advice}")
    if len(shape) != 2 or min(shape) < 1:
        raise InputError(
            f"The array has shape {tuple(shape)}. Give it shape (K, d): one row for each device."
        )
    devices, entries = map(int, shape)
    if devices > MAX_DEVICES or entries > MAX_ENTRIES or devices * entries > MAX_TOTAL_ENTRIES:
        raise InputError(
            f"The array has {devices:,} rows of {entries:,} entries. The limits are "
            f"{MAX_DEVICES:,} rows, {MAX_ENTRIES:,} entries in each and {MAX_TOTAL_ENTRIES:,} in "
            "all. Check that a row is a device, or split the columns."
        )
