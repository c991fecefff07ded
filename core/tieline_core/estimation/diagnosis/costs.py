"""What an explanation costs, in units of the objective."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import IntEnum

from tieline_core.estimation.bad_data import threshold

MARGIN = 9.0
"""An explanation is clearly better if it costs this much less, which makes it 90 times as probable."""
UNEXPLAINED = 2.0
"""In margins. A lead that gains more, and that no trial bears out, shows a fault of some other kind."""
_NEIGHBOURS = 20
"""About how many readings share a bus with one reading."""
_MOST_COINCIDENCES = 20
"""With more pairs of wrong meters side by side, trying what each might be would take minutes on a large grid."""
_FEW_READINGS = 4000
"""On a smaller grid trials are quick, and a few faults of the model can cause all those rejections."""
_TIE_WITH_CHANCE = 0.6
"""In margins. With no reading rejected, a hypothesis ties with mere chance. Since hundreds are tried, it must come
closer than to a wrong meter, so that under 1% of clean scans name one."""


class Hypothesis(IntEnum):
    """What may be wrong. The numbers travel and are stored."""

    METER = 0
    THROUGH_P = 1
    THROUGH_Q = 2
    """Power that leaves one end of a branch and enters the other, which the model lacks: a sign of a wrong status."""
    RATIO = 3
    SHIFT = 4
    IMPEDANCE = 5
    REACTANCE = 6
    SHUNT = 7
    INJECTED_P = 8
    INJECTED_Q = 9
    """Power at a bus that is held at zero injection. It can be seen, but there is nothing to correct."""
    LOST_SUPPLY = 10

    @property
    def is_of_status(self) -> bool:
        """Whether its correction opens or closes branches."""
        return self in (Hypothesis.THROUGH_P, Hypothesis.THROUGH_Q, Hypothesis.LOST_SUPPLY)

    @property
    def is_of_branch(self) -> bool:
        """Whether it is of a single branch."""
        return Hypothesis.THROUGH_P <= self <= Hypothesis.REACTANCE

    @property
    def is_of_number(self) -> bool:
        """Whether its correction is a number, which must be estimated."""
        return Hypothesis.RATIO <= self <= Hypothesis.SHUNT


_RARITY = {
    Hypothesis.SHIFT: 2.0,
    Hypothesis.IMPEDANCE: 4.0,
    Hypothesis.REACTANCE: 5.0,
    Hypothesis.INJECTED_P: 6.0,
    Hypothesis.INJECTED_Q: 6.0,
    Hypothesis.LOST_SUPPLY: -MARGIN - 3.0,
}
"""What a kind of fault costs beyond a wrong status or ratio, which are the usual ones. A lost supply costs less, since
the other explanation needs a second accident: the load must have stopped as well."""


@dataclass(frozen=True)
class Costs:
    """The costs in one scan. All are the same in every area."""

    reading_count: int
    rejected_count: int
    noise: float
    """How many times larger the readings' variances are than their sigmas say. It is at least 1."""

    @property
    def margin(self) -> float:
        """By how much an explanation must win."""
        return MARGIN * self.noise

    @property
    def are_coincidences_common(self) -> bool:
        """Whether so many meters of a large grid are wrong that many lie side by side by chance."""
        pairs = self.rejected_count**2 * _NEIGHBOURS / 2 / max(self.reading_count, 1)
        return pairs > _MOST_COINCIDENCES and self.reading_count > _FEW_READINGS

    def is_beyond_chance(self, gain: float, explained: float) -> bool:
        """Whether a lead gains more than two wrong meters that mimic it would, somewhere among all that are wrong."""
        return gain > UNEXPLAINED * self.margin + 2 * self._discount(explained)

    def least_gain_of_a_tie(self, explained: float) -> float:
        """What a hypothesis must gain to be named as possible, if it accounts for so many rejected readings."""
        return -self.margin * (1.0 if explained else _TIE_WITH_CHANCE)

    def of_rejection(self, explained: float = 0) -> float:
        """That of one wrong meter. It is less where many are wrong, apart from those that are being `explained`."""
        return max(threshold(self.reading_count) ** 2 - self._discount(explained), MARGIN)

    def _discount(self, explained: float) -> float:
        """What a wrong meter costs less for the others that are wrong, apart from those that are being `explained`."""
        return 2 * math.log1p(max(self.rejected_count - explained, 0))

    def of(self, hypothesis: Hypothesis, explained: float = 0) -> float:
        """That of assuming one fault of this kind."""
        if hypothesis is Hypothesis.METER:
            return self.of_rejection(explained)
        return (threshold(self.reading_count) ** 2 + _RARITY.get(hypothesis, 0.0)) * self.noise
