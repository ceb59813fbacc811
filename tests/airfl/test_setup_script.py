"""scripts/setup.sh, with a stand-in for Python that logs its calls and installs nothing."""

import os
import shutil
import subprocess

import pytest

from tests.airfl.front_door import ROOT

PYTHON = """#!/bin/bash
case "$*" in
    "-m venv"*)
        echo venv >>calls
        rm -rf .venv && mkdir -p .venv/bin && cp "$0" .venv/bin/python && cp "$0" .venv/bin/pip ;;
    "-m pip install"*) echo pip >>calls; [[ ! -e offline ]] && cp "$0" .venv/bin/airfl ;;
    *torchvision*) [[ ! -e .venv/damaged ]] ;;
esac
"""


@pytest.fixture
def setup(tmp_path):
    (tmp_path / "scripts").mkdir()
    shutil.copy(ROOT / "scripts" / "setup.sh", tmp_path / "scripts")
    (tmp_path / "pyproject.toml").write_text("")
    (tmp_path / "python").write_text(PYTHON)
    (tmp_path / "python").chmod(0o755)

    def call(python=tmp_path / "python"):
        (tmp_path / "calls").write_text("")
        result = subprocess.run(
            ["bash", tmp_path / "scripts" / "setup.sh"],
            env=os.environ | {"PYTHON": str(python)},
            capture_output=True,
            text=True,
        )
        return result.returncode, (tmp_path / "calls").read_text().split(), result.stderr

    return call


def test_only_what_is_missing_is_installed(setup, tmp_path):
    assert setup()[:2] == (0, ["venv", "pip"])
    assert setup() == (0, [], "")
    (tmp_path / "pyproject.toml").write_text("# a new dependency")
    assert setup()[:2] == (0, ["pip"])


def test_an_interrupted_setup_is_repaired_by_running_it_again(setup, tmp_path):
    (tmp_path / "offline").touch()
    status, _, message = setup()
    assert (status, "run this again" in message) == (1, True)
    (tmp_path / "offline").rename(tmp_path / ".venv" / "damaged")
    assert setup()[:2] == (0, ["pip", "venv", "pip"])


def test_a_python_without_gnuradio_gets_a_pointer_to_radioconda(setup):
    status, calls, message = setup(python="false")
    assert (status, calls, "radioconda" in message) == (1, [], True)
