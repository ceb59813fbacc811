"""The process that forks a run's air and devices."""

import psutil

import airfl
from airfl.launching.launcher import Launcher
from fl.task import Task


def test_it_has_one_thread_with_gnuradio_pytorch_and_the_data_loaded(tmp_path, monkeypatch):
    for library in ("OMP", "OPENBLAS", "MKL"):
        monkeypatch.setenv(f"{library}_NUM_THREADS", "4")
    experiment = airfl.load_experiment("demo", {"learning.devices": 2})
    setup, others = experiment.setup(), set(psutil.Process().children())
    with Launcher(experiment) as launcher:
        (server,) = set(psutil.Process().children()) - others
        launcher.fleet(Task.load(setup.learning, setup.seed), tmp_path).sound(1)
        assert len(server.children()) == 3
        assert server.num_threads() == 1
