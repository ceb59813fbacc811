"""The two files of a SigMF recording, side by side or in an archive, which is never unpacked."""

import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from airfl_core.errors import InputError

META, DATA = ".sigmf-meta", ".sigmf-data"
COPY_AGAIN = "Copy the whole recording again."
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_DAMAGE = (
    OSError, EOFError, tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError,
    NotImplementedError,
)  # fmt: skip


class File(NamedTuple):
    name: str
    """For messages."""
    size_bytes: int
    open: Callable[[], Any]


def stem_of(recording: Path) -> str:
    """The path without the ending of either file, or of an archive."""
    name = str(recording)
    ending = next((end for end in (META, DATA, *_ARCHIVES) if name.endswith(end)), "")
    return name.removesuffix(ending)


@contextmanager
def open_recording(recording: Path) -> Iterator[tuple[File, File]]:
    """(metadata, samples), from either file, their common stem, or an archive."""
    try:
        with ExitStack() as stack:
            if recording.name.endswith(_ARCHIVES):
                yield _only_recording(recording, _members(recording, stack))
            else:
                yield _side_by_side(stem_of(recording))
    except _DAMAGE as error:
        name = getattr(error, "filename", None) or recording
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0].rstrip(":")
        raise InputError(f"Cannot read {name}: {cause}. {COPY_AGAIN}") from error


def _side_by_side(stem: str) -> tuple[File, File]:
    if not Path(stem + META).is_file():
        raise InputError(
            f"{stem + META} is missing. Give a recording such as RUN/captures/round-1{META}; a run "
            "makes one for each round in record.captures."
        )
    paths = Path(stem + META), Path(stem + DATA)
    meta, data = (File(str(p), p.stat().st_size, partial(p.open, "rb")) for p in paths)
    return meta, data


def _members(path: Path, stack: ExitStack) -> dict[str, File]:
    if path.suffix == ".zip":
        zipped = stack.enter_context(zipfile.ZipFile(path))
        return {
            i.filename: File(f"{i.filename!r} in {path}", i.file_size, partial(zipped.open, i))
            for i in zipped.infolist()
        }
    tar = stack.enter_context(tarfile.open(path))  # noqa: SIM115
    return {
        i.name: File(f"{i.name!r} in {path}", i.size, partial(tar.extractfile, i))
        for i in tar
        if i.isfile()
    }


def _only_recording(path: Path, members: dict[str, File]) -> tuple[File, File]:
    stems = [
        stem
        for name in members
        if (stem := name.removesuffix(META)) != name
        and stem + DATA in members
        and not Path(name).name.startswith("._")  # macOS adds these
    ]
    if len(stems) != 1:
        raise InputError(
            f"{path} holds {len(stems)} whole recordings. Give an archive of one, or unpack this "
            f"one and give a {META} file."
        )
    return members[stems[0] + META], members[stems[0] + DATA]
