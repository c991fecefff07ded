import os

import psutil
import pytest
from hypothesis import HealthCheck, settings

from tieline_core.compiled import compile_from_now_on

pytest.register_assert_rewrite("released.support")
compile_from_now_on()
settings.register_profile(
    "seeded", derandomize=True, max_examples=20, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def no_process_is_left_behind():
    yield
    children = psutil.Process(os.getpid()).children(recursive=True)
    assert [child.cmdline() for child in children if is_ours(child)] == []


def is_ours(process):
    try:
        return any("tieline" in word for word in process.cmdline()[1:4])
    except psutil.Error:
        return False
