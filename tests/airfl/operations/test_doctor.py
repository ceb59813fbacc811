"""``airfl doctor``, on hosts whose libraries are broken by shadowing them."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from airfl.experiment.file import load_experiment
from airfl.operations import doctor, doctor_probes
from airfl_core.errors import RunError
from tests.flowgraphs.channel.bench.rig import Rig
from tests.flowgraphs.radios.usrp_stand_in import usrp_rack

MISSING = "raise ModuleNotFoundError(f'No module named {__name__!r}')"
CRASH = "import os, signal; os.kill(os.getpid(), signal.SIGKILL)"
CLASH = """
import sys
print("noise on standard output")
print("A module that was compiled using NumPy 1.x cannot be run in NumPy 2", file=sys.stderr)
raise ImportError("initialization failed")
"""
ALL_BUT_NUMPY = dict.fromkeys(["gnuradio", "torch", "cvxpy", "iio"], MISSING)


@pytest.fixture
def shadow(tmp_path, monkeypatch):
    """Puts modules ahead of the installed ones, for child processes."""

    def write(**modules):
        for name, source in modules.items():
            (tmp_path / f"{name}.py").write_text(source)
        monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)

    return write


def command(*arguments):
    """(exit status, {name: (status, text)}, standard error)."""
    line = [sys.executable, "-m", "airfl", "doctor", *arguments]
    done = subprocess.run(line, capture_output=True, text=True)
    assert "Traceback" not in done.stdout + done.stderr
    rows = re.findall(r"^(ok|note|FAULT) +(.{11})(.*(?:\n .*)*)", done.stdout, re.MULTILINE)
    return (
        done.returncode,
        {name.strip(): (status, text) for status, name, text in rows},
        done.stderr,
    )


def radios(backend, server_uri, *device_uris, **keys):
    overrides = {"backend": backend, "server_uri": server_uri, "device_uris": device_uris, **keys}
    overrides = {f"radio.{key}": value for key, value in overrides.items()}
    return load_experiment("demo", overrides | {"learning.devices": len(device_uris) or 1})


def test_a_sound_host_passes():
    status, findings, _ = command()
    assert status == 0
    assert {status for status, _ in findings.values()} == {"ok"}
    assert set(findings) == {
        "NumPy", "GNU Radio", "Flowgraph", "PyTorch", "CVXPY",
        "libiio", "pylibiio", "pyadi-iio", "UHD", "Radios",
    }  # fmt: skip


def test_each_broken_library_gets_its_cause_and_remedy(shadow):
    shadow(gnuradio=CLASH, torch=CRASH, cvxpy=MISSING, iio=MISSING)
    status, findings, error = command("pluto-emulated", "--set", "power.threshold=optimal")
    assert status == 1
    assert "GNU Radio, PyTorch, CVXPY, pylibiio." in error
    for name, words in {
        "GNU Radio": "another NumPy.*pip install 'numpy",
        "PyTorch": "crashed.*reinstall .*torchvision",
        "CVXPY": "No module named 'cvxpy'.*reinstall cvxpy",
        "pylibiio": "pylibiio<1",
    }.items():
        assert findings[name][0] == "FAULT"
        assert re.search(words, findings[name][1], re.DOTALL)
    assert findings["Flowgraph"] == ("note", "Not checked, since it needs GNU Radio.")


def test_what_the_experiment_does_without_is_no_fault(shadow):
    shadow(**ALL_BUT_NUMPY)
    findings = list(doctor.examine("demo", ["radio.backend=fast", "power.threshold=0.5"]))
    assert [name for name, status, _ in findings if status == "fault"] == ["PyTorch"]
    installer = "conda install" if Path(sys.prefix, "conda-meta").is_dir() else "apt-get install"
    assert installer in next(text for name, _, text in findings if name == "GNU Radio")


@pytest.mark.parametrize(("module", "name"), [("numpy", "NumPy"), ("tomli_w", "airfl")])
def test_it_works_without_what_airfl_itself_imports(shadow, module, name):
    shadow(**{module: MISSING})
    status, findings, _ = command()
    assert (status, findings[name][0]) == (1, "FAULT")


@pytest.mark.parametrize(
    ("installed", "kept", "other"),
    [("1.26.4", "'numpy<2'", "'numpy>=2'"), ("2.2.0", "'numpy>=2'", "'numpy<2'")],
)
def test_advice_changes_numpy_only_for_a_clash(installed, kept, other, shadow, monkeypatch):
    monkeypatch.setattr(doctor.metadata, "version", lambda name: installed)
    shadow(gnuradio=CLASH)
    assert doctor._numpy() == kept
    assert doctor._probe(doctor._PARTS[0]).text.endswith(f"pip install {other} airfl")


def test_a_probe_that_hangs_is_given_up(shadow, monkeypatch):
    shadow(numpy="import time; time.sleep(600)")
    monkeypatch.setattr(doctor, "PATIENCE_S", 0.2)
    finding = next(doctor.examine("demo"))
    assert finding.status == "fault"
    assert "No answer within 0.2 s" in finding.text


def test_a_wrong_experiment_is_bad_input():
    status, findings, error = command("--set", "radio.bakend=usrp")
    assert (status, findings) == (2, {})
    assert "radio.backend" in error


def test_each_pluto_is_opened_and_one_that_is_absent_is_named():
    with Rig() as rig, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # bound but not listening: refused, and nobody else's
        absent = f"ip:127.0.0.1:{closed.getsockname()[1]}"
        experiment = radios("pluto", rig.bench.server_uri, *rig.bench.device_uris, absent)
        hint, server, first, second = doctor._radios(experiment, has_driver=True)
        assert [unit.tx for unit in rig.bench._devices] == [None]
    assert hint == ("Radios", "note", "A run will need radio.allow_transmit = true.")
    assert server == ("Server", "ok", f"{rig.bench.server_uri} opens at 915 MHz and 1 MS/s")
    assert first[:2] == ("Device 0", "ok")
    assert second[:2] == ("Device 1", "fault")
    assert absent in second.text and "server" not in second.text


def test_radios_without_an_address_or_a_driver_are_not_opened(monkeypatch):
    monkeypatch.setattr(doctor, "_probe", lambda *_: pytest.fail("a radio was opened"))
    (finding,) = doctor._radios(radios("usrp", None, allow_transmit=True), has_driver=True)
    assert finding.status == "fault" and "radio.server_uri is not set" in finding.text
    named = radios("usrp", "serial=A", "serial=B", allow_transmit=True)
    (finding,) = doctor._radios(named, has_driver=False)
    assert "Not opened" in finding.text


def test_a_usrp_is_tried_as_a_receiver_with_its_reference():
    experiment = radios("usrp", "serial=A", "serial=B")
    tables = experiment.waveform.model_dump_json(), experiment.radio.model_dump_json()
    with usrp_rack(experiment.waveform.carrier_hz) as rack:
        sound, _ = rack.plug("serial=A"), rack.plug("serial=B", has_reference=False)
        assert "opens at 915 MHz" in doctor_probes.radio("serial=A", *tables, ".")
        with pytest.raises(RunError, match="10 MHz"):
            doctor_probes.radio("serial=B", *tables, ".")
    assert not rack.cables and not sound.streaming
