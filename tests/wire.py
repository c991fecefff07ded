from tieline_protocol.messages import decode


def messages_in(stream):
    """The messages in one direction of a recorded ZMTP 3 connection, each with its bytes."""
    at = 64  # the greeting
    while at < len(stream):
        flags = stream[at]
        header = 9 if flags & 2 else 2
        size = int.from_bytes(stream[at + 1 : at + header])
        if not flags & 4:  # a command
            yield decode(bytes(stream[at + header : at + header + size])), header + size
        at += header + size
