"""Each paper's case study, with our figures beside the published ones.

`STUDIES` is the table that `tieline study` chooses from. A study's
module is imported only when that study is run.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tieline_sims.figures import Findings
    from tieline_sims.studies.settings import Settings


def _lcc_hvdc(settings: Settings) -> Findings:
    from tieline_sims.studies.lcc_hvdc import study

    return study(settings)


def _vsc_admm(settings: Settings) -> Findings:
    from tieline_sims.studies.vsc_admm import study

    return study(settings)


def _tracking(settings: Settings) -> Findings:
    from tieline_sims.studies.tracking import study

    return study(settings)


def _feeder_socp(settings: Settings) -> Findings:
    from tieline_sims.studies.feeder_socp import study

    return study(settings)


def _smart_meters(settings: Settings) -> Findings:
    from tieline_sims.studies.smart_meters import study

    return study(settings)


STUDIES: dict[str, Callable[[Settings], Findings]] = {
    "lcc-hvdc": _lcc_hvdc,
    "vsc-admm": _vsc_admm,
    "tracking": _tracking,
    "feeder-socp": _feeder_socp,
    "smart-meters": _smart_meters,
}
