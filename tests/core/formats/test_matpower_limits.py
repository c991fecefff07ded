"""MATLAB's ranges and concatenation, and the limits on what a case may calculate."""

import tracemalloc

import pytest

from helpers import refusal
from matpower_cases import AC, read
from tieline_core.formats.matpower.matlab import read_matlab


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("2:2:7", [[2, 4, 6]]),
        ("3:-1:1", [[3, 2, 1]]),
        ("0:1.5", [[0, 1]]),
        ("0:0.1:0.3", [[0, 0.1, 0.2, pytest.approx(0.3)]]),
        ("[5:4, 1:0:3, 7]", [[7]]),
        ("[a a]", [[1, 1], [2, 2]]),
        ("[a; 3; []]", [[1], [2], [3]]),
        ("[a; 3]", [[1], [2], [3]]),
        ("a(end:-1:1, end)", [[2], [1]]),
    ],
)
def test_ranges_and_concatenation_are_matlabs(expression, value):
    assert read_matlab(f"a = [1; 2]; x = {expression};", "c.m").names["x"].tolist() == value


def test_a_row_may_be_appended_to_a_table(tmp_path):
    grid = read(tmp_path, AC + "mpc.gen = [mpc.gen; 3 12 0 9 -9 1 100 1 50 0];")
    assert grid.generators.p_mw.tolist() == [0, 12]


@pytest.mark.parametrize(
    ("statements", "cause"),
    [
        ("x = [1 1];\n" + "x = [x x];\n" * 50, "too large"),
        ("x = [1 1];\n" + "x = [x; x];\n" * 50, "too large"),
        ("mpc.bus = [mpc.bus; mpc.bus];\n" * 50, "too large"),
        ("x = 1:1e12;", "range of 1,000,000,000,000 numbers is too long"),
        ("x = 0:1e-9:1;", "too long"),
        ("x = 1:Inf;", "too long"),
        ("x = [\n" + "1:4e6;\n" * 1000 + "];", "too long"),
        ("x = (1:1e5)' + (1:1e5);", "too large"),
        ("x = (1:1e5)' .^ (1:1e5);", "too large"),
        ("k = (1:1e5) * 0 + 1; mpc.bus(k, k) = 0;", "too large"),
        ("x = 1:2e6;\n" + "".join(f"copy{number} = x;\n" for number in range(100)), "too large"),
        ("x = 1:2e6;\n" + "y = sin(x);\n" * 1000, "calculates too much"),
        ("x = zeros(1e5, 1e5);", "'zeros' is neither"),
        ("mpc.bus(1e9, 1) = 1;", "outside its table"),
    ],
    ids=lambda text: text[:24],
)
def test_a_calculation_past_the_limits_is_refused_by_line_in_little_memory(tmp_path, statements, cause):
    tracemalloc.start()
    try:
        message = refusal(read, tmp_path, AC + statements)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert "c.m, line " in message
    assert cause in message
    assert peak < 200e6
