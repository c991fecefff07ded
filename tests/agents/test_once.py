"""What a service that is run with --once tells its operator."""

import pytest

from helpers import case, simulated
from tieline.commands.serving import make_service
from tieline_agents.config import read_config
from tieline_core.methods.options import Options
from tieline_sims.bench.local_deployment import LocalDeployment, wait_until


@pytest.mark.parametrize(("method", "warned"), [("track", ["untimed.csv"]), ("wls", [])])
def test_a_file_without_times_is_logged_if_the_method_needs_them(tmp_path, caplog, method, warned):
    deployment = LocalDeployment(tmp_path, case("case14"), 1, Options(method), settle_seconds=0.0, report=False)
    folder = tmp_path / "area-1"
    (folder / "inbox" / "untimed.csv").write_text(deployment.files(simulated("case14")[1])["area-1"])
    summary = make_service(folder, read_config(folder)).run(once=True, stopping=lambda: False)
    assert summary.scans == {"ok": 1}
    assert [record.file for record in caplog.records if record.msg == "scan has no time"] == warned


def test_an_agent_that_is_stopped_before_any_scan_is_done_exits_with_1(tmp_path):
    with LocalDeployment(tmp_path, case("case14"), 2, Options(), startup_seconds=600.0) as deployment:
        deployment.feed(simulated("case14")[1].at(0))
        deployment.start("area-1", once=True)
        wait_until(lambda: deployment.status("area-1").get("pending_scans"), "the scan to be taken")
        deployment.processes["area-1"].terminate()
        assert deployment.processes["area-1"].wait(30) == 1


def test_an_agent_that_is_stopped_with_some_scans_done_exits_with_3(tmp_path):
    with LocalDeployment(tmp_path, case("case14"), 1, Options(), deadline_seconds=600.0, report=False) as deployment:
        deployment.feed(simulated("case14")[1].at(0))
        (tmp_path / "area-1" / "inbox" / "still-being-written.csv").write_text("type,element,val")
        deployment.start(once=True)
        assert deployment.summary("area-1", 0)["status"] == "ok"
        deployment.processes["area-1"].terminate()
        assert deployment.processes["area-1"].wait(30) == 3
