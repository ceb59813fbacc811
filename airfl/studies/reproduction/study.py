"""`airfl.reproduce`: run the plan as a sweep, draw the figures and check the claims."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from airfl.experiment import Experiment, flatten
from airfl.studies.reproduction.claims import Claim, check_claims
from airfl.studies.reproduction.figures import draw_figures
from airfl.studies.reproduction.findings import Findings
from airfl.studies.reproduction.plan import base_experiment, plan
from airfl.studies.sweeping.results import write_csv, write_results
from airfl.studies.sweeping.runner import open_runner


def reproduce(
    out: str | os.PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    *,
    seeds: int | Iterable[int] | None = None,
    quick: bool = False,
    backend: str = "fast",
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> list[Claim]:
    """Write the paper's figures to `out`, and return its claims with their verdicts.

    `overrides` change the preset ``paper``. `quick` takes one seed on the bundled sample of MNIST,
    and ``loopback`` makes the first figure only. The rest is as for `airfl.sweep`.
    """
    base = base_experiment(flatten(overrides or {}), backend, quick)
    trials = plan(base, seeds, quick)
    with open_runner(out, trials, jobs, scheduler, progress) as runner:
        runner.say(_heading(base))
        results = runner.run_all(trials)
        write_results(runner.folder, results)
        findings = Findings(results)
        draw_figures(runner.folder, findings)
        claims = check_claims(findings)
        write_csv(runner.folder / "claims.csv", (claim._asdict() for claim in claims))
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
