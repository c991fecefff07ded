"""What a service that is run with --once tells its operator."""

import pytest

from helpers import case, simulated
from tieline.commands.serving import make_service
from tieline_agents.config import read_config
from tieline_core.methods.options import Options
from tieline_sims.bench.rig import Rig


@pytest.mark.parametrize(("method", "warned"), [("track", ["untimed.csv"]), ("wls", [])])
def test_a_file_without_times_is_logged_if_the_method_needs_them(tmp_path, caplog, method, warned):
    deployment = Rig(tmp_path, case("case14"), 1, Options(method), settle_seconds=0.0, report=False)
    folder = tmp_path / "area-1"
    (folder / "inbox" / "untimed.csv").write_text(deployment.files(simulated("case14")[1])["area-1"])
    summary = make_service(folder, read_config(folder)).run(once=True, stopping=lambda: False)
    assert summary.scans == {"ok": 1}
    assert [record.file for record in caplog.records if record.msg == "scan has no time"] == warned
