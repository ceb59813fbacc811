"""The commented file of `airfl init`, made from the settings' docstrings."""

import json
import textwrap
from pathlib import Path
from typing import Any

from airfl.experiment.tables import KEYS, Experiment, flatten

_INTRODUCTION = """\
# An airfl experiment. Run it with: airfl run FILE
# A key that is commented out shows its default. Relative paths start at this file's folder."""


def commented_toml(experiment: Experiment) -> str:
    chosen = flatten(experiment.model_dump(mode="json", exclude_unset=True, exclude_none=True))
    chosen["format_version"] = experiment.format_version
    values = flatten(experiment.model_dump(mode="json"))
    lines, current = [_INTRODUCTION], ""
    for name, key in KEYS.items():
        table, _, short = name.rpartition(".")
        if table != current:
            lines += ["", "", f"[{table}]"]
            current = table
        value, is_set = values[name], name in chosen
        if isinstance(key.default, Path) and Path(value) == key.default.resolve():
            value, is_set = str(key.default), False  # so that the file can be moved
        lines += ["", textwrap.fill(key.meaning, 100, initial_indent="# ", subsequent_indent="# ")]
        text = f"({key.takes})" if value is None else toml_value(value)
        lines.append(f"{'' if is_set else '# '}{short} = {text}")
    return "\n".join(lines) + "\n"


def toml_value(value: Any) -> str:
    """On one line, which tomli_w does not offer."""
    if isinstance(value, dict):
        return (
            "{"
            + ", ".join(f"{k} = {toml_value(v)}" for k, v in value.items() if v is not None)
            + "}"
        )
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    if isinstance(value, int) and value >= 10_000:
        return f"{value:_}"
    return json.dumps(value, default=str, ensure_ascii=False)
