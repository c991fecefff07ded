"""The steps that have been added since the first release, and how a team finds out which of them it may take.

Every area makes the same calls in the same order, so a team may take a new step only if all its areas know it. A party
says what it knows in the high bits of its ticket. A plan repeats each member's ticket, even if its issuer is of the
first release, which drops any field that is new to it. So all members read the same answer from the plan alone.

To add a capability, give it the next bit here and a row in docs/protocol.md. A bit is never used again.
"""

from __future__ import annotations

from collections.abc import Iterable
from enum import Flag


class Capability(Flag):
    """A set of steps that a party can take together with others."""

    TOPOLOGY = 1
    """A fresh plan begins with the rounds of topology processing."""
    DIAGNOSIS = 2
    """The areas weigh faults of the model against wrong meters, and mark the misfits that nothing explains."""
    NEXT_SCANS = 4
    """A large grid's next scan is tested from what the last one showed, and ADMM keeps its directions."""
    ANY_METERING = 8
    """The bilinear stages take thin metering, and they and the convex methods take mutual impedances."""


ALL_CAPABILITIES = ~Capability(0)
"""Those of this release."""

_COUNTING_BITS = 40
"""The low bits of a ticket, which count plans. At 50 plans a second they last for centuries."""


def ticket_with(capabilities: Capability, count: int) -> int:
    """Return the ticket that has this count and announces these capabilities."""
    return capabilities.value << _COUNTING_BITS | count


def shared_capabilities(tickets: Iterable[int]) -> Capability:
    """Return the capabilities that this release has, and that all these tickets announce."""
    bits = ALL_CAPABILITIES.value
    for ticket in tickets:
        bits &= ticket >> _COUNTING_BITS
    return Capability(bits)
