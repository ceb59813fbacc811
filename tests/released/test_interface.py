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
    "calibration.file:load_calibration",
    "fl.bounds:inverse_rho_bound",
    "fl.bounds:masked_share",
    "fl.bounds:memory_bound",
    "fl.client:Client.train",
    "fl.fleet:Deliver",
    "fl.global_model:GlobalModel.update",
    "fl.memory:Rule",
    "fl.power:largest_sqrt_rho",
    "fl.power:truncated_inversion",
    "fl.settings:LearningSettings",
    "fl.settings:PowerSettings",
    "fl.thresholds:choose_thresholds",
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


def test_what_the_functions_return_keeps_its_attributes():
    experiment = airfl.load_experiment("demo").with_overrides({"radio.backend": "fast"})
    assert 'backend = "fast"' in experiment.to_toml()
    estimate, mask = result = airfl.aggregate(experiment, [[1.0, 2.0], [3.0, 4.0]])
    assert result.estimate is estimate
    assert result.mask is mask


def test_the_errors_keep_their_kinship_and_exit_status():
    assert set(airfl.AirflError.__subclasses__()) >= {airfl.InputError, airfl.RunError}
    assert (airfl.InputError.exit_status, airfl.RunError.exit_status) == (2, 1)


@pytest.mark.parametrize(
    "name", ["demo", "paper", "cell-edge", "pluto-emulated", "pluto-emulated-free"]
)
def test_every_preset_is_still_there(name):
    assert isinstance(airfl.load_experiment(name), airfl.Experiment)
