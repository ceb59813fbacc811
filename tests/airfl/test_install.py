"""The package as others get it."""

import shutil
import site
import subprocess
import sys
import sysconfig

import airfl
from tests.airfl.front_door import ROOT

SOURCES = (
    "airfl",
    "airfl_core",
    "airfl_link",
    "calibration",
    "devices",
    "edge_server",
    "fl",
    "flowgraphs",
)


def test_a_wheel_built_from_a_git_url_runs_the_demo_outside_the_checkout(tmp_path):
    def call(*arguments, cwd=tmp_path):
        result = subprocess.run(arguments, cwd=cwd, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    repository, venv = tmp_path / "repository", tmp_path / "venv"
    for name in SOURCES:
        shutil.copytree(ROOT / name, repository / name, ignore=shutil.ignore_patterns("*.pyc"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, repository)
    author = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    call("git", "init", cwd=repository)
    call("git", "add", ".", cwd=repository)
    call("git", *author, "commit", "--no-gpg-sign", "--message", "Copy", cwd=repository)

    pip, offline = [sys.executable, "-m", "pip"], ["--no-deps", "--no-index", "--no-cache-dir"]
    call(*pip, "wheel", *offline, "--no-build-isolation", f"git+{repository.as_uri()}")
    shutil.rmtree(repository)
    call(sys.executable, "-m", "venv", "--without-pip", venv)
    python = venv / "bin" / "python"
    call(*pip, "--python", python, "install", *offline, *tmp_path.glob("*.whl"))
    # The dependencies are borrowed. Their .pth files are not read, so the checkout stays unseen.
    packages = venv / sysconfig.get_path("purelib", "venv", {"base": str(venv)})
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))

    where = "; ".join(f"import {name}; print({name}.__file__)" for name in SOURCES)
    assert all(line.startswith(str(venv)) for line in call(python, "-c", where).splitlines())
    call(venv / "bin" / "airfl", "run", "demo", "--set", "learning.rounds=3")
    run = airfl.Run(tmp_path / "runs" / "demo-1")
    assert run.summary["backend"] == "loopback"
    assert run.summary["train_loss"] < run.rounds["train_loss"][0]
