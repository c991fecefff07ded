"""Writing a deployment's folders."""

import pytest

from helpers import case, chain
from tieline.deployment.folders import Addresses, deploy
from tieline.launcher.session import divide
from tieline_core.errors import InputError
from tieline_core.methods.options import Options


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"encoding": "nonsense"}, "^there is no encoding 'nonsense'"),
        ({"deadline_seconds": 0.0}, "^deadline_seconds: "),
    ],
)
def test_a_bad_setting_is_named_and_nothing_is_written(tmp_path, settings, cause):
    grid = case("case14")
    with pytest.raises(InputError, match=cause):
        deploy(tmp_path, grid, None, divide(grid, 1, "tree"), Options(), Addresses(), settings)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(("method", "is_marked"), [("socp", True), ("robust", False)])
def test_a_folder_that_the_first_release_would_misread_has_a_key_that_it_refuses(tmp_path, method, is_marked):
    grid = chain(2, admittances=[{"bus": 1, "other_bus": 1, "b_pu": 0.01}])
    deploy(tmp_path, grid, None, divide(grid, 1, "admm"), Options(method, "admm"), Addresses(), {})
    assert ("mutual_impedances = true" in (tmp_path / "area-1" / "config.toml").read_text()) == is_marked
