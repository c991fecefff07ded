import shutil

import pytest

from released import support


@pytest.fixture
def among_inputs(tmp_path, monkeypatch):
    """Work in a folder that holds a copy of the stored grids, readings and model."""
    shutil.copytree(support.DATA / "inputs", tmp_path / "work")
    monkeypatch.chdir(tmp_path / "work")
