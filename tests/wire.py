"""Reading the messages out of a recording of a TCP connection."""

from tieline_protocol.messages import decode

GREETING_BYTES = 64
LONG_FRAME = 2
COMMAND = 4
"""Two of the flags in a frame's first byte."""


def messages_in(stream):
    """The messages in one direction of a recorded ZMTP 3 connection, each with its bytes."""
    at = GREETING_BYTES
    while at < len(stream):
        flags = stream[at]
        header = 9 if flags & LONG_FRAME else 2
        size = int.from_bytes(stream[at + 1 : at + header])
        if not flags & COMMAND:
            yield decode(bytes(stream[at + header : at + header + size])), header + size
        at += header + size
