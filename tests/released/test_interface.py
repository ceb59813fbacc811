"""What programs were written against in release 0.1 keeps working. The JSON is never edited."""

import inspect
import json
import pkgutil
from pathlib import Path

import pytest
import typer.main

import airfl
from airfl.cli import build_app
from airfl.experiment import KEYS

RELEASED = json.loads((Path(__file__).parent / "interface-0.1.json").read_text())
OTHER_IMPORTS = [
    "airfl:AirflError",
    "airfl:Experiment",
    "airfl:InputError",
    "airfl:RunError",
    "fl.fleet:Deliver",
    "fl.memory:Rule",
    "fl.settings:LearningSettings",
    "fl.settings:PowerSettings",
    "flowgraphs.waveform:Waveform",
]


def test_every_key_is_still_known():
    assert set(RELEASED["keys"]) <= set(KEYS)


@pytest.mark.parametrize(("name", "flags"), RELEASED["flags"].items())
def test_every_command_keeps_its_flags(name, flags):
    options = typer.main.get_command(build_app()).commands[name].params
    assert set(flags) <= {flag for o in options for flag in (*o.opts, *o.secondary_opts)}


@pytest.mark.parametrize(("name", "arguments"), RELEASED["arguments"].items())
def test_every_function_keeps_its_arguments_and_needs_no_new_one(name, arguments):
    target = pkgutil.resolve_name(name)
    now = inspect.signature(target.__init__ if name.endswith("Block") else target).parameters
    positional = [key for key, p in now.items() if p.kind is not p.KEYWORD_ONLY]
    kept = [key for key in arguments if key in positional]
    assert set(arguments) <= set(now)
    assert positional[: len(kept)] == kept
    assert all(now[key].default is not inspect.Parameter.empty for key in now.keys() - arguments)


@pytest.mark.parametrize("name", [*RELEASED["arguments"], *OTHER_IMPORTS])
def test_every_import_that_was_shown_still_works(name):
    assert callable(pkgutil.resolve_name(name))
    module, _, attribute = name.partition(":")
    assert module != "airfl" or attribute in airfl.__all__
