"""Examples from a table: a row for each, with its label in one column."""

from pathlib import Path

import numpy as np

from airfl_core.arrays import Array
from airfl_core.errors import InputError
from airfl_core.readers.table import Cells, NotANumber, Table
from airfl_core.readers.table_layout import folded, is_number
from fl.data.examples import Columns, Mismatch, Reading
from fl.settings import LearningSettings

_USUAL_LABEL_NAMES = ("label", "class", "target")
_MOST_NAMED = 12


def read_table(path: Path, learning: LearningSettings, like: Columns | None) -> Reading:
    """With `like`, the columns are those of an earlier table, wherever they stand in this one."""
    named = [learning.label_column, like.names[like.label] if like and like.names else None]
    known = [name for name in named if isinstance(name, str) and not is_number(name)]
    table = Table(path, known or _USUAL_LABEL_NAMES)
    columns = _matched(table, like, learning) if like else _chosen(table, learning)
    try:
        cells = table.read(columns.features, columns.label)
    except NotANumber as error:
        raise InputError(
            f"{error} If that column is the label, name it in learning.label_column; to leave it "
            "out, list the others in learning.feature_columns."
        ) from None
    labels = _labels(table, cells, columns.label, learning)
    table.check_marks()
    reading = Reading.of(str(path), cells.numbers, labels)
    return reading._replace(columns=columns, lines=cells.lines)


def whole_as_integers(numbers: Array) -> Array:
    """For formats that write every number as a float."""
    is_whole = numbers.dtype.kind == "f" and np.all((abs(numbers) < 2**53) & (numbers % 1 == 0))
    return numbers.astype(np.int64) if is_whole else numbers


def _labels(table: Table, cells: Cells, column: int, learning: LearningSettings) -> Array:
    """Numbers, if most of them are: then the others are faults, and no classes."""
    texts = np.array(cells.texts, object)
    names, counts = np.unique(texts, return_counts=True)
    numeric = sum(count for name, count in zip(names, counts, strict=True) if is_number(name))
    is_listed = isinstance(learning.classes, tuple)
    if not learning.is_regression and (is_listed or 2 * numeric <= len(texts)):
        return texts
    return whole_as_integers(table.numbers(cells.texts, cells.lines, [column]).ravel())


def _chosen(table: Table, learning: LearningSettings) -> Columns:
    wanted = -1 if learning.label_column is None else learning.label_column
    label = _find(table, wanted, "label_column")
    features = [_find(table, name, "feature_columns") for name in learning.feature_columns or ()]
    if label in features:
        raise InputError(
            f"learning.feature_columns includes the label of {table.path}. Leave that column out, "
            "or name another in learning.label_column."
        )
    features = features or [column for column in range(table.width) if column != label]
    if not features:
        raise InputError(f"{table.path} has one column. Give it features and a label.")
    return Columns(names=table.names, width=table.width, features=tuple(features), label=label)


def _find(table: Table, wanted: int | str, key: str) -> int:
    names = list(map(folded, table.names))
    if isinstance(wanted, str) and folded(wanted) in names:
        return names.index(folded(wanted))
    if isinstance(wanted, int) and -table.width <= wanted < table.width:
        return wanted % table.width
    choice = f"one of {_listed(table.names)}, or " if names else ""
    raise InputError(
        f"learning.{key}: {table.path} has no column {wanted!r}. Give {choice}a number from 0 to "
        f"{table.width - 1}."
    )


def _matched(table: Table, like: Columns, learning: LearningSettings) -> Columns:
    """By name if both have a header, and otherwise by place."""
    if not (table.names and like.names):
        if table.width != like.width:
            raise Mismatch(
                f"{table.path} has {table.width} columns, where the other data has {like.width}. "
                "Give every table the same columns."
            )
        return like.model_copy(update={"names": table.names})
    places = {folded(name): place for place, name in enumerate(table.names)}
    wanted = [like.names[column] for column in (*like.features, like.label)]
    lacking = [name for name in wanted if folded(name) not in places]
    theirs = set(map(folded, like.names))
    extra = [n for n in table.names if folded(n) not in theirs and not learning.feature_columns]
    if lacking or extra:
        faults = [f"lacks the column {_listed(lacking)}"] * bool(lacking)
        faults += [f"has the extra column {_listed(extra)}"] * bool(extra)
        raise Mismatch(
            f"{table.path} {' and '.join(faults)}. Give every table the same columns, or list "
            "those that all have in learning.feature_columns."
        )
    *features, label = (places[folded(name)] for name in wanted)
    return Columns(names=table.names, width=table.width, features=tuple(features), label=label)


def _listed(names: list[str] | tuple[str, ...]) -> str:
    return ", ".join(repr(n[:40]) for n in names[:_MOST_NAMED]) + ", ..." * (
        len(names) > _MOST_NAMED
    )
