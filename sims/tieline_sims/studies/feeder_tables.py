"""The estimators and the published indices of Liu et al. (2022), Tables IV to XII."""

from __future__ import annotations

from dataclasses import dataclass

from tieline_core.methods.options import Options
from tieline_sims.studies.feeder_metering import HIGH_REDUNDANCY, IEEE_123, LOW_REDUNDANCY, NO_PMU

WLS = "WLS-GN"
IRLS = "WLAV-GN"
CONE_PROGRAMS = ("WLAV-SOCP", "socp")
ESTIMATORS = {
    WLS: Options("wls", uncertainty=False),
    IRLS: Options("irls-wlav", uncertainty=False),
    "WLAV-SOCP": Options("socp", variant="paper", uncertainty=False),
    "socp": Options("socp", uncertainty=False),
    "robust": Options(uncertainty=False),
}
"""The paper's by their names there, and ours by their methods."""

INDICES = ("voltage error (%)", "angle error (degree)", "injection error (%)", "injection error (kW a phase)")
Indices = tuple[float, ...]
"""A value for each of `INDICES`."""


@dataclass(frozen=True)
class PaperTable:
    """One of the paper's tables."""

    name: str
    system: str
    bad_readings: int
    wls: Indices
    irls: Indices
    socp: tuple[Indices, ...]
    """By D."""

    def published(self, estimator: str, slots: int) -> Indices:
        """Return the indices that an estimator is to meet with this D, or none."""
        if estimator in CONE_PROGRAMS:
            return self.socp[slots]
        return () if slots else {WLS: self.wls, IRLS: self.irls}.get(estimator, ())


TABLES = (
    PaperTable(
        "IV",
        NO_PMU,
        bad_readings=0,
        wls=(0.5767, 0.0141, 6.5740, 1.5878),
        irls=(0.4804, 0.0143, 6.4795, 1.4744),
        socp=((0.7018, 0.0165, 7.0577, 1.8151),),
    ),
    PaperTable(
        "VI and VII",
        LOW_REDUNDANCY,
        bad_readings=0,
        wls=(0.1138, 0.0241, 4.7592, 0.9786),
        irls=(0.0356, 0.0044, 4.9222, 0.9918),
        socp=(
            (0.0482, 0.0032, 4.3695, 1.0682),
            (0.0250, 0.0030, 4.1702, 1.0260),
            (0.0196, 0.0030, 4.1419, 1.0130),
            (0.0164, 0.0029, 4.0774, 1.0098),
        ),
    ),
    PaperTable(
        "VIII",
        HIGH_REDUNDANCY,
        bad_readings=0,
        wls=(0.0761, 0.0185, 3.7151, 0.7167),
        irls=(0.0264, 0.0036, 4.3458, 0.8069),
        socp=(
            (0.0445, 0.0023, 3.0662, 0.6711),
            (0.0235, 0.0021, 2.8532, 0.6352),
            (0.0171, 0.0020, 2.7498, 0.6223),
            (0.0140, 0.0020, 2.6853, 0.6096),
        ),
    ),
    PaperTable(
        "IX",
        HIGH_REDUNDANCY,
        bad_readings=1,
        wls=(0.1819, 0.0367, 7.3114, 1.4029),
        irls=(0.0284, 0.0036, 6.4462, 1.1113),
        socp=(
            (0.0467, 0.0030, 4.2436, 0.8702),
            (0.0240, 0.0024, 3.0135, 0.6759),
            (0.0175, 0.0023, 2.9268, 0.6640),
            (0.0143, 0.0023, 2.8468, 0.6474),
        ),
    ),
    PaperTable(
        "XI",
        IEEE_123,
        bad_readings=0,
        wls=(0.0133, 0.0015, 0.3876, 0.0926),
        irls=(0.0158, 0.0019, 0.3063, 0.0738),
        socp=(
            (0.0255, 0.0026, 0.6218, 0.1556),
            (0.0155, 0.0015, 0.3765, 0.0963),
            (0.0099, 0.0009, 0.3335, 0.0861),
            (0.0076, 0.0008, 0.3154, 0.0817),
        ),
    ),
    PaperTable(
        "XII",
        IEEE_123,
        bad_readings=3,
        wls=(0.0155, 0.0028, 0.9268, 0.2243),
        irls=(0.0160, 0.0019, 0.5009, 0.1227),
        socp=(
            (0.0264, 0.0026, 0.7991, 0.2000),
            (0.0155, 0.0015, 0.3783, 0.0966),
            (0.0099, 0.0009, 0.3334, 0.0859),
            (0.0075, 0.0007, 0.3158, 0.0818),
        ),
    ),
)
