"""Writing a deployment's folders."""

import pytest

from helpers import case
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
