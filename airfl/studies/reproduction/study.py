"""`airfl.reproduce`: run the plan as a sweep, draw the figures and check the claims."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from airfl.experiment import Experiment, flatten
from airfl.studies.reproduction.claims import Claim, check_claims
from airfl.studies.reproduction.figures import draw_figures
from airfl.studies.reproduction.findings import Findings
from airfl.studies.reproduction.floor_figure import draw_floors
from airfl.studies.reproduction.floors import find_floors
from airfl.studies.reproduction.plan import base_experiment, plan
from airfl.studies.sweeping.results import Result, write_csv, write_results
from airfl.studies.sweeping.runner import open_runner
from airfl_core.errors import InputError

_PARTS = ("figures", "floors")


def reproduce(
    out: str | os.PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    *,
    seeds: int | Iterable[int] | None = None,
    quick: bool = False,
    backend: str = "fast",
    only: str | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> list[Claim]:
    """Write the paper's figures to `out`, and return its claims with their verdicts.

    `overrides` change the preset ``paper``. `quick` takes one seed on the bundled sample of MNIST,
    and ``loopback`` makes the first figure. Both leave out the floors' tuned half. `only` is
    ``figures`` or ``floors``. The rest is as for `airfl.sweep`.
    """
    if only not in (None, *_PARTS):
        raise InputError(f"--only takes {' or '.join(_PARTS)}, and not {only!r}.")
    base = base_experiment(flatten(overrides or {}), backend, quick)
    trials = plan(base, seeds, quick)
    results: list[Result] = []
    claims: list[Claim] = []
    with open_runner(out, trials, jobs, scheduler, progress) as runner:
        if only != "floors":
            runner.say(_heading(base))
            results += runner.run_all(trials)
            findings = Findings(list(results))
            draw_figures(runner.folder, findings)
            claims += check_claims(findings)
        if only != "figures":
            runner.say(
                f"Looking for the error floors. The channel is emulated ({backend} backend)."
            )
            chosen = list(dict.fromkeys(trial.experiment.seed for trial in trials))
            floors = find_floors(runner, base, chosen, tuned=not (quick or base.radio.has_samples))
            results += floors.results()
            draw_floors(runner.folder, floors)
            claims += floors.claims()
        write_results(runner.folder, results)
        write_csv(
            runner.folder / "claims.csv", (claim._asdict() for claim in claims), verbatim=True
        )
    return claims


def _heading(base: Experiment) -> str:
    learning = base.learning
    data = f"{learning.dataset} from {learning.data_dir}"
    if learning.dataset == "mnist-sample":
        data = "the bundled sample of MNIST, a tenth of the paper's data"
    return (
        f"Training {learning.devices} devices for {learning.rounds} rounds on {data}. "
        f"The channel is emulated ({base.radio.backend} backend)."
    )
