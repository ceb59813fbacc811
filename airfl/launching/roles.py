"""What the processes beside the server do: be the air, or be a device."""

import gc
import threading
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from airfl.experiment import Experiment
from airfl.launching.emulation import build_scene
from airfl_link.setup import Setup
from devices.device import Device
from devices.service import serve
from fl.settings import LearningSettings
from flowgraphs.channel.air import Air
from flowgraphs.channel.loopback_server import LoopbackServer
from flowgraphs.radios.driver import Addresses

if TYPE_CHECKING:
    from fl.task import Task


def be_air(experiment: Experiment, report: Callable[[Addresses], None]) -> None:
    """Serve emulated radios until the process is interrupted."""
    radio, network = experiment.radio, experiment.network
    with closing(Air(build_scene(experiment))) as air:
        if radio.driver.emulator == "iiod":
            from flowgraphs.channel.bench import Bench

            bench = Bench(air, radio, network, experiment.setup().drive)
            report(Addresses(bench.server_uri, tuple(bench.device_uris), bench.port))
            bench.serve(threading.Event())
        else:
            server = LoopbackServer(air, network, radio.latency_samples(experiment.waveform))
            report(Addresses(air_port=server.port))
            server.serve(threading.Event())


def be_device(setup: Setup, number: int, task: "Task | None", state: Path, entries: int) -> None:
    """Serve until the server ends the run. Without a `task`, only send what the server loads."""
    learner = None
    if task is not None:
        from devices.learner import Learner

        learner = Learner(task, number, state, durable=setup.radio.is_real)
    fingerprints = setup.fingerprints(task.fingerprint if task else "")
    gc.freeze()  # a full collection, with PyTorch loaded, would make a burst 150 ms late
    serve(Device(setup, number, learner), fingerprints, entries)


def preload() -> None:
    import devices.learner  # noqa: F401


def load_task(learning: LearningSettings, seed: int) -> "Task":
    from fl.task import Task

    return Task.load(learning, seed)
