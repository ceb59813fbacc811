"""Cells on this host's cores."""

import os
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

from airfl.studies.sweeping.cell import Cell
from airfl.studies.sweeping.store import Store
from airfl.studies.sweeping.worker import Outcome, Workers
from fl.data import load_data
from fl.settings import is_plugin


def run_locally(
    cells: Sequence[Cell], store: Store, jobs: int | None
) -> Generator[tuple[Cell, Outcome], None, None]:
    """Yield each cell as it ends. Closing the generator stops the rest."""
    _check_data(cells)
    workers = Workers()

    def run(cell: Cell) -> tuple[Cell, Outcome]:
        if not (resume := store.can_resume(cell)):
            store.clear(cell)
        tables = cell.experiment.model_dump(mode="json", exclude_none=True)
        return cell, workers.run(tables, store.folder_of(cell), resume)

    threads = ThreadPoolExecutor(jobs or _default_jobs(cells))
    try:
        for future in as_completed([threads.submit(run, cell) for cell in cells]):
            yield future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        workers.close()
        threads.shutdown()


def _check_data(cells: Sequence[Cell]) -> None:
    """So that a missing data set is downloaded, or refused, once and not by every cell."""
    tables = (cell.experiment.learning for cell in cells)
    for learning in {(table.dataset, table.data_dir): table for table in tables}.values():
        if not is_plugin(learning.dataset):
            load_data(learning)


def _default_jobs(cells: Sequence[Cell]) -> int:
    """A core for each process. On a radio backend, every device is one."""
    experiments = [cell.experiment for cell in cells]
    if any(e.radio.is_real for e in experiments):
        return 1
    widest = max(1 if e.radio.backend == "fast" else e.learning.devices for e in experiments)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (cores or 1) // widest)
