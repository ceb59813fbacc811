"""The server's side of the paper's Algorithm 1, the same for every backend."""

import time
from collections.abc import Iterator

from fl.fleet import Fleet, Observations
from fl.global_model import GlobalModel
from fl.task import Task


def train(
    task: Task, model: GlobalModel, fleet: Fleet, rounds_done: int = 0
) -> Iterator[tuple[int, Observations]]:
    """Run the rounds that remain. At each yield, the model and every memory belong together."""
    learning = task.learning
    for number in range(rounds_done + 1, learning.rounds + 1):
        started = time.perf_counter()

        fleet.train(number, model.state, learning.participants(task.seed, number))
        received = fleet.sum()
        model.update(received, learning.rate(number))
        observed = fleet.commit()

        observed.scalars.setdefault("devices", received.devices)
        observed.scalars["round_s"] = time.perf_counter() - started
        if number % learning.eval_every == 0 or number == learning.rounds:
            observed.scalars |= model.evaluate()._asdict()
        yield number, observed
