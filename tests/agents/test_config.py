"""What a service's config accepts."""

import pytest
from pydantic import ValidationError

from tieline_agents.config import Config


def config_with(**settings):
    return Config(name="a", grid_digest="", parties=["a"], with_readings=["a"], options={}, **settings)


@pytest.mark.parametrize("encoding", ["utf-32", "utf-32-be", "utf-16", "cp1251", "shift_jis"])
def test_any_text_encoding_is_accepted(encoding):
    assert config_with(encoding=encoding).encoding == encoding


@pytest.mark.parametrize("encoding", ["nonsense", "hex", "undefined"])
def test_what_is_no_text_encoding_is_refused(encoding):
    with pytest.raises(ValidationError, match=f"there is no encoding '{encoding}'"):
        config_with(encoding=encoding)
