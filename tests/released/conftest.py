import shutil

import pytest

pytest.register_assert_rewrite("released.support")

from released import support  # noqa: E402


@pytest.fixture
def among_inputs(tmp_path, monkeypatch):
    """Work in a folder that holds a copy of the stored grids, readings and model."""
    shutil.copytree(support.DATA / "inputs", tmp_path / "work")
    monkeypatch.chdir(tmp_path / "work")
