"""Run once for each thing that a run does to its folder, with kill -9 just before that thing.

The folders are 0, 1, ... in the working folder, and the last is the run that was not killed.
"""

import itertools
import os
import signal
import sys
from pathlib import Path
from unittest import mock

import airfl
import airfl.run_folder.curves  # imported once here, instead of in every child
from fl.fleet import Fleet


def run_until(step):
    folder, countdown = Path(str(step)).resolve(), itertools.count(step, -1)

    def kill(event, arguments):
        changes = event in ("os.mkdir", "os.rename") or (event == "open" and arguments[1] != "r")
        if changes and str(arguments[0]).startswith(str(folder)) and next(countdown) == 0:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(kill)
    every_round = property(lambda fleet: 0, lambda fleet, value: None)  # as on radios
    with mock.patch.object(Fleet, "checkpoint_interval_s", every_round, create=True):
        airfl.run(sys.argv[1], folder)


if __name__ == "__main__":
    airfl.run(sys.argv[1], "unbroken")
    for step in itertools.count():
        if (child := os.fork()) == 0:
            run_until(step)
            os._exit(0)
        if (status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
            sys.exit(status)
