"""The paper's memory rule and NCAirFL, in a module that sends a real signal at a chosen step.

The server and the devices import it as a plug-in. ``TRIPWIRE=step,round,victim,signal`` arms it.
"""

import os
import signal
from pathlib import Path

import psutil

from airfl.run_folder.writer import RunWriter
from devices.device import Device
from fl.global_model import GlobalModel
from fl.memory import long_memory as rule  # noqa: F401
from fl.schemes.noncoherent import NCAirFL  # noqa: F401

step, round_number, victim, signal_name = os.environ.get("TRIPWIRE", ",0,,").split(",")
seen = {"round": 0, "updates": 0}


def trip(server):
    spent = Path(os.environ["TRIPWIRE_SPENT"])
    if spent.exists():
        return
    spent.touch()
    family = [server, *server.children(recursive=True)]
    chosen = {"all": family, "server": [server], "parent": family[1:2]}.get(victim)
    chosen = chosen or [process for process in family if process.name() == victim]
    for process in sorted(chosen, key=lambda process: process.pid == os.getpid()):
        process.send_signal(signal.Signals[signal_name])


def obey(device, order, obey=Device.obey):
    seen["round"] = getattr(order, "round", seen["round"])
    reply = obey(device, order)
    if (device.number, type(order).__name__, seen["round"]) == (1, step, int(round_number)):
        trip(psutil.Process().parent().parent())
    return reply


def update(model, received, rate, update=GlobalModel.update):
    update(model, received, rate)
    seen["updates"] += 1
    if step == "update" and seen["updates"] == 2:
        trip(psutil.Process())


def record(writer, number, *details, record=RunWriter.record):
    record(writer, number, *details)
    if step == "checkpoint" and number == int(round_number):
        trip(psutil.Process())


if step:
    Device.obey, GlobalModel.update, RunWriter.record = obey, update, record
