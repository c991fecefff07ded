"""Each study, run whole with --quick. study_verdicts.json has the figures that are met and those that are missed.

After a change that moves a verdict, run this file as a program to write that file anew, and read the difference.
"""

import json
import sys
import tempfile
from pathlib import Path

import pytest

sys.path.insert(0, str(Path(__file__).parents[1]))

from helpers import cli
from tieline_sims.figures import Figure
from tieline_sims.studies import STUDIES

VERDICTS = Path(__file__).with_name("study_verdicts.json")
TIMED = (": ms", ": seconds", "time of DWLS")
TOO_CLOSE_TO_CALL = {"smart-meters": 0.02}
"""Of the bound. A network's training depends on how the processor rounds, which can move its figures."""


def figures_of(name, folder):
    cli("study", name, "--quick", "--no-report", "--out", folder)
    figures = json.loads((Path(folder) / "figures.json").read_text())
    return [figure for figure in figures if not any(word in figure["name"] for word in TIMED)]


def verdicts_of(figures):
    return {word: [one["name"] for one in figures if one["met"] == met] for word, met in (("met", 1), ("missed", 0))}


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_a_quick_study_meets_and_misses_what_it_did(name, tmp_path):
    figures = figures_of(name, tmp_path)
    pinned = json.loads(VERDICTS.read_text())[name]
    assert sorted(figure["name"] for figure in figures) == sorted(pinned["met"] + pinned["missed"])
    assert all(figure["measured"] is not None for figure in figures)
    moved = [figure for figure in figures if figure["met"] != (figure["name"] in pinned["met"])]
    margin = TOO_CLOSE_TO_CALL.get(name, 0)
    assert [one for one in moved if abs(one["measured"] - one["published"]) >= margin * one["published"]] == []

    sources = {figure["source"] for figure in figures}
    assert all(source == "ours" or source.startswith(("Table", "Fig.", "section")) for source in sources)
    of_robustness = [figure for figure in figures if "non_robust" in figure]
    assert of_robustness or name == "vsc-admm"
    assert [figure["name"] for figure in of_robustness if figure["non_robust_met"]] == []


def test_a_figure_that_the_non_robust_run_meets_too_is_not_met():
    assert Figure("error", 1, 0.5, non_robust=2).met
    assert not Figure("error", 1, 0.5, non_robust=0.9).met
    assert not Figure("share", 1, 1, "higher", non_robust=1).met


def test_a_figure_over_placements_is_their_mean_with_their_spread():
    row = Figure.of_placements("error", 2, [1, 2, 6], "Table 9").as_row()
    assert (row["measured"], row["lowest"], row["highest"], row["met"], row["source"]) == (3, 1, 6, False, "Table 9")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        VERDICTS.write_text(
            json.dumps({name: verdicts_of(figures_of(name, folder)) for name in STUDIES}, indent=1) + "\n"
        )
