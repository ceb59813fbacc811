"""Trials on this host's cores."""

import os
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

from airfl.studies.sweeping.store import Store
from airfl.studies.sweeping.trial import Trial
from airfl.studies.sweeping.worker import Outcome, Workers
from airfl_core.plugins import is_plugin
from fl.data.sources import load_data


def run_locally(
    trials: Sequence[Trial], store: Store, jobs: int | None, workers: Workers
) -> Generator[tuple[Trial, Outcome], None, None]:
    """Yield each trial as it ends. Closing the generator early stops the rest, and the workers."""
    _check_data(trials)

    def run(trial: Trial) -> tuple[Trial, Outcome]:
        if not (resume := store.can_resume(trial)):
            store.clear(trial)
        tables = trial.experiment.model_dump(mode="json", exclude_none=True)
        return trial, workers.run(tables, store.folder_of(trial), resume)

    threads = ThreadPoolExecutor(jobs or _default_jobs(trials))
    try:
        for future in as_completed([threads.submit(run, trial) for trial in trials]):
            yield future.result()
    except BaseException:
        threads.shutdown(wait=False, cancel_futures=True)
        workers.close()
        raise
    finally:
        threads.shutdown()


def _check_data(trials: Sequence[Trial]) -> None:
    """So that a missing data set is downloaded, or refused, once and not by every trial."""
    tables = (trial.experiment.learning for trial in trials)
    tables = (table for table in tables if not table.device_data)
    for learning in {(table.dataset, table.data_dir): table for table in tables}.values():
        if not is_plugin(learning.dataset):
            load_data(learning)


def _default_jobs(trials: Sequence[Trial]) -> int:
    """A core for each process. On a radio backend, every device is one."""
    experiments = [trial.experiment for trial in trials]
    if any(e.radio.is_real for e in experiments):
        return 1
    widest = max(e.learning.devices if e.radio.has_samples else 1 for e in experiments)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (cores or 1) // widest)
