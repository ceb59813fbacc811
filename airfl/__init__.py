"""A GNU Radio and SDR testbed for over-the-air federated learning.

The names in ``__all__`` are the public API. Each is imported at first use, so that the command
line starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from airfl.aggregation import aggregate
    from airfl.experiment import Experiment
    from airfl.experiment_file import load_experiment
    from airfl.run_folder import Run
    from airfl.runner import run
    from airfl_core.errors import AirflError, InputError, RunError

__all__ = [
    "AirflError",
    "Experiment",
    "InputError",
    "Run",
    "RunError",
    "aggregate",
    "load_experiment",
    "run",
]

_HOMES = {
    "AirflError": "airfl_core.errors",
    "Experiment": "airfl.experiment",
    "InputError": "airfl_core.errors",
    "Run": "airfl.run_folder",
    "RunError": "airfl_core.errors",
    "aggregate": "airfl.aggregation",
    "load_experiment": "airfl.experiment_file",
    "run": "airfl.runner",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'airfl' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
