"""`airfl.sweep`: check every trial, run those that have no result yet, and write the tables."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from airfl.experiment import flatten
from airfl.experiment.file import ExperimentSource
from airfl.studies.sweeping.cluster import run_on_cluster
from airfl.studies.sweeping.grid import expand
from airfl.studies.sweeping.inputs import find_inputs
from airfl.studies.sweeping.local import run_locally
from airfl.studies.sweeping.plot import plot_sweep
from airfl.studies.sweeping.results import Result, write_results
from airfl.studies.sweeping.store import Store, open_store
from airfl.studies.sweeping.trial import Trial
from airfl.studies.sweeping.worker import Outcome
from airfl_core.errors import InputError

_EDITED = Outcome("failed", "A plug-in or a calibration changed during the sweep. Run it again.")


@dataclass(frozen=True)
class Sweep:
    folder: Path
    rows: list[dict[str, Any]] = field(repr=False)
    """Those of ``results.csv``, one for each trial, with NaN for a number that is missing."""


def sweep(
    experiment: ExperimentSource,
    out: str | os.PathLike[str],
    grid: Mapping[str, Iterable[Any]] | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    seeds: int | Iterable[int] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Sweep:
    """Run every combination of `grid`, as in ``{"power.threshold": [0.1, 0.5]}``, for each seed.

    `seeds` is a list, or a count that starts at the experiment's seed. `jobs` trials run at once,
    on this host or on the Dask cluster whose `scheduler` has that address. A trial that fails or
    diverges raises nothing: its row's ``status`` says so.
    """
    trials = expand(experiment, grid or {}, seeds, flatten(overrides or {}))
    check_plan(trials, jobs, scheduler)
    with open_store(Path(out).expanduser().absolute()) as store:
        results = run_trials(trials, store, jobs, scheduler, progress)
        write_results(store.folder, results)
        plot_sweep(store.folder, results)
    return Sweep(store.folder, [result.row() for result in results])


def check_plan(trials: Sequence[Trial], jobs: int | None, scheduler: str | None) -> None:
    if jobs is not None and not (isinstance(jobs, int) and jobs >= 1):
        raise InputError(f"jobs is how many trials run at once. Give 1 or more, not {jobs!r}.")
    if scheduler is not None and not scheduler.strip():
        raise InputError("The scheduler's address is empty. Give one as in tcp://HOST:8786.")
    if any(trial.experiment.radio.is_real for trial in trials) and (scheduler or (jobs or 1) > 1):
        raise InputError(
            "Real radios serve one trial at a time, from this host. Drop --jobs and --scheduler."
        )


def run_trials(
    trials: Sequence[Trial], store: Store, jobs: int | None, scheduler: str | None, progress: bool
) -> list[Result]:
    """A result for each trial, in order. Trials with one key share one run."""
    distinct = {trial.key: trial for trial in reversed(trials)}
    outcomes = {key: kept for key, trial in distinct.items() if (kept := store.finished(trial))}
    due = [trial for trial in trials if distinct[trial.key] is trial and trial.key not in outcomes]
    if progress:
        print(f"Trials: {len(distinct)}, finished before: {len(outcomes)}.", flush=True)
    if due:
        ending = (
            run_on_cluster(due, store, jobs, scheduler)
            if scheduler
            else run_locally(due, store, jobs)
        )
        with closing(ending):
            for trial, outcome in ending:
                if _was_edited(trial):
                    store.clear(trial)
                    outcome = _EDITED
                outcomes[trial.key] = outcome
                store.record(trial, outcome)
                if progress:
                    result = Result.read(trial, outcome, store.folder_of(trial))
                    print(f"[{len(outcomes)}/{len(distinct)}] {trial}: {_news(result)}", flush=True)
    return [Result.read(trial, outcomes[trial.key], store.folder_of(trial)) for trial in trials]


def _was_edited(trial: Trial) -> bool:
    """A result of other files than its key stands for must not be kept."""
    try:
        return find_inputs(trial.experiment).digests != trial.inputs.digests
    except InputError:
        return True


def _news(result: Result) -> str:
    if result.outcome.status == "done":
        scores = "loss {train_loss:.4g}, accuracy {test_accuracy:.1%}".format_map(result.final)
        return ". ".join(filter(None, [scores, result.outcome.message]))
    return (
        "diverged" if result.outcome.status == "diverged" else f"failed. {result.outcome.message}"
    )
