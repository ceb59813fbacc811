"""Named arrays in ``.npy``, ``.npz`` and ``.mat`` files. The first bytes decide the kind."""

import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np

from airfl_core.errors import InputError
from airfl_core.limits import MAX_ARRAY_FILE_BYTES
from airfl_core.readers.matlab import matlab_variables
from airfl_core.readers.stored import Stored, open_within

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
_NPY, _ZIP, _MATLAB = b"\x93NUMPY", b"PK\3\4", b"MATLAB "
_DAMAGE = (
    OSError, ValueError, TypeError, LookupError, EOFError, SyntaxError, RuntimeError,
    ArithmeticError, TokenError, zipfile.BadZipFile, zlib.error,
)  # fmt: skip


def holds_arrays(path: Path) -> bool:
    """Whether `open_arrays` is the reader for a file. Otherwise it may be a table."""
    with open_within(path, MAX_ARRAY_FILE_BYTES) as file:
        head = file.read(128)
    is_matlab = head.startswith(_MATLAB) and head.endswith((b"IM", b"MI"))
    return is_matlab or head.startswith((_NPY, _ZIP)) or path.suffix.lower() in ARRAY_SUFFIXES


@contextmanager
def open_arrays(path: Path) -> Iterator[dict[str, Stored]]:
    """A file's arrays by name, still unread. That of a ``.npy`` has the file's stem."""
    try:
        with open_within(path, MAX_ARRAY_FILE_BYTES) as file, ExitStack() as stack:
            magic = file.read(7)
            file.seek(0)
            if magic.startswith(_NPY):
                yield {path.stem: _npy(file, path.stat().st_size)}
            elif magic.startswith(b"PK"):
                yield _npz(stack.enter_context(zipfile.ZipFile(file)), path, stack)
            elif magic == _MATLAB or path.suffix.lower() == ".mat":
                yield stack.enter_context(matlab_variables(file))
            else:
                raise ValueError("it does not begin as NumPy's files do")
    except _DAMAGE as error:
        raise InputError(f"{path} is cut off or damaged ({error}). Save it again.") from error


def _npz(archive: zipfile.ZipFile, path: Path, stack: ExitStack) -> dict[str, Stored]:
    members = [info for info in archive.infolist() if info.filename.endswith(".npy")]
    if archive.namelist() and not members:
        raise InputError(
            f"{path} is a workbook or another zip file, with no NumPy arrays in it. Save the "
            "sheet as CSV, or the arrays with numpy.savez."
        )
    return {
        info.filename.removesuffix(".npy"): _npy(
            stack.enter_context(archive.open(info)), info.file_size
        )
        for info in members
    }


def _npy(file: IO[bytes], size_bytes: int) -> Stored:
    npy: Any = np.lib.format
    is_first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        remedy = "Save real numbers, or text with .astype(str)"
        return Stored.unreadable(f"holds Python objects, which would be unpickled. {remedy}")
    needed_bytes = math.prod(shape) * dtype.itemsize
    return Stored(shape, dtype, partial(_read_npy, file, needed_bytes <= size_bytes))


def _read_npy(file: IO[bytes], is_whole: bool) -> Any:
    if not is_whole:
        raise ValueError("it is shorter than its header says")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)
