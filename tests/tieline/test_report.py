"""report.html, as a real browser lays it out."""

import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from html import escape, unescape

import numpy as np
import pytest

import tieline
from helpers import changed, cli, run, shifted, simulated
from tieline.report.findings_report import write_findings
from tieline.report.plots import Curve, Plot
from tieline_core.grid.division import Division
from tieline_sims.figures import Figure, Findings

BROWSER = os.environ.get("TIELINE_BROWSER") or shutil.which("chromium") or shutil.which("chromium-browser")
needs_browser = pytest.mark.skipif(not BROWSER, reason="Chromium is not on the path, nor named by TIELINE_BROWSER")
HOSTILE = '<img src=x onerror="document.title=1">&amp;</svg>'
PROBE = """<pre></pre><script>onload = () => {
  const page = frames[0].document, all = (what) => [...page.querySelectorAll(what)];
  document.querySelector("pre").textContent = JSON.stringify({
    first: page.body.firstElementChild.innerText, text: page.body.textContent, elements: all("*").length,
    headings: all("h2").map((h) => h.textContent), active: all("script,img,link,iframe,a,[src],[href]").length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    drawings: all("svg").map((s) => [s.getAttribute("aria-label"), s.getBBox().width / s.viewBox.baseVal.width]),
    empty_paths: all("path").filter((p) => /nan|inf/i.test(p.getAttribute("d"))).length,
  });
}</script>"""


def seen(folder):
    """What a frame of 1000 pixels shows."""
    report = (folder / "report.html").read_text(encoding="utf-8")
    frame = f'<meta charset="utf-8"><iframe width=1000 height=800 srcdoc="{escape(report)}"></iframe>'
    (folder / "probe.html").write_text(frame + PROBE, encoding="utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"
    words = [BROWSER, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={folder / 'profile'}"]
    done = subprocess.run([*words, (folder / "probe.html").as_uri()], capture_output=True, check=True, timeout=120)
    found = json.loads(unescape(re.search(r"<pre>(.*)</pre>", done.stdout.decode(), re.DOTALL)[1]))
    assert (found["active"], found["overflow"], found["empty_paths"]) == (0, 0, 0)
    assert all(0.5 < width < 1.05 for _, width in found["drawings"])
    return found


@needs_browser
def test_the_verdict_comes_first_and_names_stay_text(tmp_path):
    grid, scan, _ = simulated("hybrid33")
    grid = replace(changed(grid, "buses", id=np.array([f"{bus}{HOSTILE}" for bus in grid.buses.id])), name=HOSTILE)
    scan = shifted(scan, m20=1.0)
    scan = replace(scan, grid=grid, readings=replace(scan.readings, id=np.char.add(scan.readings.id, HOSTILE)))
    blind = np.isin(scan.readings.buses(grid), [15, 16, 17])
    result = run(grid, scan.take(~blind), Division((HOSTILE, "dc"), np.repeat([0, 1], [33, 7])))
    tieline.write_results(result, tmp_path)
    found = seen(tmp_path)
    assert found["first"].startswith(f"{HOSTILE}: estimated in part")
    assert found["headings"] == [
        "The grid",
        "Switching",
        "Voltage profile",
        "Rejected readings",
        "Unobservable buses",
        "Converters",
        "Convergence",
        "Who sent how much to whom",
    ]
    for text in (f"m20{HOSTILE}", f"18{HOSTILE}", "converter or DC link", "95% intervals"):
        assert text in found["text"]


@needs_browser
def test_a_series_shows_voltages_over_time_and_the_traffic(tmp_path):
    cli("simulate", "case39", "--scans", 8, "--event", "load-step@6", "--out", "s.csv", cwd=tmp_path)
    cli("estimate", "case39", "s.csv", "--areas", 2, "--method", "track", "--out", "out", cwd=tmp_path)
    found = seen(tmp_path / "out")
    assert "Voltages over time" in dict(found["drawings"])
    assert "load change" in found["text"]
    assert re.search(r"area-1coordinator\d+", found["text"])


@needs_browser
def test_ten_thousand_buses_make_a_light_page(tmp_path):
    grid, scan, _ = simulated("case9241pegase")
    tieline.write_results(run(grid, scan, 4), tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 1_500_000
    assert seen(tmp_path)["elements"] < 1500


@needs_browser
def test_a_study_has_one_too(tmp_path):
    plot = Plot(
        HOSTILE, "x", "y", [Curve(HOSTILE, [1, 2, 3], [1e-3, np.nan, 0.0]), Curve("b", [1, 3], [1, 2])], log_y=True
    )
    figures = [Figure("a", 1, 0.5), Figure(HOSTILE, 1, 2)]
    wide = [{f"column {k}": 0.123456 for k in range(30)}]
    write_findings(Findings("Study", [], figures, {"wide": wide}, [plot]), tmp_path)
    assert seen(tmp_path)["first"].startswith("Study: 1 of 2 figures met")


def test_it_can_be_left_out(tmp_path):
    scan = tieline.simulate("case14").measurements
    tieline.write_grid(replace(scan.grid, readings=scan), tmp_path / "grid.json")
    cli("estimate", "grid.json", "--out", "out", cwd=tmp_path)
    assert (tmp_path / "out" / "report.html").exists()
    cli("estimate", "grid.json", "--out", "out", "--no-report", cwd=tmp_path)
    assert not (tmp_path / "out" / "report.html").exists()


@needs_browser
def test_the_report_leads_with_a_corrected_branch_and_is_not_green(tmp_path):
    scan, _ = tieline.simulate("case39", event="tap:21,ratio=1.04", status_readings=False)
    tieline.write_results(run(scan.grid, scan), tmp_path)
    found = seen(tmp_path)
    assert found["headings"][0] == "What is wrong"
    for text in ("branch 21, bus 12 to 11", "1.006 pu", "1.04"):
        assert text in found["text"]
    assert 'class="verdict ok"' not in (tmp_path / "report.html").read_text()
