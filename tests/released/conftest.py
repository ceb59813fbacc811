import shutil
from pathlib import Path

import pytest


@pytest.fixture
def study(tmp_path, monkeypatch):
    """A copy of release 0.1's files, as the working folder."""
    folder = shutil.copytree(Path(__file__).with_name("0.1"), tmp_path / "study")
    for path in folder.rglob("experiment.toml"):
        path.write_text(path.read_text().replace('"/study"', f'"{folder}"'))
    monkeypatch.chdir(folder)
    return folder
