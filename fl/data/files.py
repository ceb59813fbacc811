"""A user's file or folder, handed to the reader for its kind."""

from pathlib import Path

from airfl_core.errors import InputError
from airfl_core.readers.arrays import ARRAY_SUFFIXES, holds_arrays
from fl.data.arrays import read_arrays
from fl.data.examples import Columns, Reading
from fl.data.pictures import read_pictures, visible
from fl.data.tables import read_table
from fl.settings import LearningSettings

_SUFFIXES = (".csv", ".tsv", *ARRAY_SUFFIXES)


def read_files(path: Path, learning: LearningSettings, like: Columns | None) -> list[Reading]:
    """A file, a folder of pictures for each class, or a folder of files, in the order of names."""
    paths = [path]
    if path.is_dir():
        entries = visible(path)
        if any(entry.is_dir() for entry in entries):
            return [read_pictures(path, learning.image_size)]
        if not (paths := [entry for entry in entries if entry.suffix.lower() in _SUFFIXES]):
            raise InputError(
                f"{path} holds no data. Give it files that end in .csv, .tsv, .npz or .mat, or a "
                "folder of pictures for each class. For other kinds, write a learning.dataset."
            )
    readings = []
    for file in paths:
        readings.append(
            read_arrays(file) if holds_arrays(file) else read_table(file, learning, like)
        )
        like = like or readings[-1].columns
    return readings
