"""The logger of the sockets and the services.

A record's message is the name of an event, such as `refused`, and its details are in `extra`. Nothing is printed until
a service adds a handler.
"""

from __future__ import annotations

import logging

log = logging.getLogger("tieline")
log.addHandler(logging.NullHandler())


def log_refusal(peer: str, cause: object) -> None:
    """Record that a message or a connection from this peer was dropped, and why."""
    log.warning("refused", extra={"peer": peer, "cause": str(cause)})
