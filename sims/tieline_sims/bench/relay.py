"""A TCP relay to put on a link, to delay it or to record it.

Each direction of a link has two threads with a queue between them. One reads, and stamps each chunk with the time at
which it is due. The other waits for that time and writes. So a delay holds every byte back equally, as distance does,
and does not limit the throughput.
"""

from __future__ import annotations

import contextlib
import socket
import threading
import time
from collections import defaultdict
from queue import SimpleQueue
from typing import NamedTuple

_LOOPBACK = "127.0.0.1"

_CHUNK_BYTES = 1 << 20
"""The most that is read at once. It is large, so that a long message passes in few pieces."""


class _Chunk(NamedTuple):
    due: float
    """When to pass the data on, by the monotonic clock."""
    data: bytes


class Relay:
    """Stands between the parties of a cluster that is given its `reroute`."""

    def __init__(self, record: bool = False) -> None:
        self.delay = 0.0
        """In seconds, each way. It may be changed at any time."""
        self.recorded: dict[tuple[str, str], bytearray] = defaultdict(bytearray)
        """With `record`, all the bytes that have passed, by sender and recipient."""
        self._record = record
        self._sockets: list[socket.socket] = []

    def reroute(self, caller: str, listener: str, endpoint: str) -> str:
        """Return an endpoint for `caller` to connect to, which leads through the relay to the listener's `endpoint`."""
        server = socket.create_server((_LOOPBACK, 0))
        self._sockets.append(server)
        listener_port = int(endpoint.rpartition(":")[2])
        threading.Thread(target=self._connect, args=(server, listener_port, caller, listener), daemon=True).start()
        _, own_port = server.getsockname()
        return f"tcp://{_LOOPBACK}:{own_port}"

    def close(self) -> None:
        """Close every socket, which also ends the threads."""
        for end in self._sockets:
            with contextlib.suppress(OSError), end:
                end.shutdown(socket.SHUT_RDWR)

    def _connect(self, server: socket.socket, listener_port: int, caller: str, listener: str) -> None:
        """Wait for the caller, connect to the listener, and start to forward both ways."""
        with contextlib.suppress(OSError):
            to_caller, _ = server.accept()
            to_listener = socket.create_connection((_LOOPBACK, listener_port))
            self._sockets += [to_caller, to_listener]
            self._forward(to_caller, to_listener, (caller, listener))
            self._forward(to_listener, to_caller, (listener, caller))

    def _forward(self, source: socket.socket, target: socket.socket, link: tuple[str, str]) -> None:
        target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        in_transit: SimpleQueue[_Chunk | None] = SimpleQueue()
        threading.Thread(target=self._read, args=(source, in_transit, link), daemon=True).start()
        threading.Thread(target=self._write, args=(target, in_transit), daemon=True).start()

    def _read(self, source: socket.socket, in_transit: SimpleQueue[_Chunk | None], link: tuple[str, str]) -> None:
        """Queue all that arrives, and then None when the connection ends."""
        with contextlib.suppress(OSError):
            while data := source.recv(_CHUNK_BYTES):
                if self._record:
                    self.recorded[link] += data
                in_transit.put(_Chunk(time.monotonic() + self.delay, data))
        in_transit.put(None)

    def _write(self, target: socket.socket, in_transit: SimpleQueue[_Chunk | None]) -> None:
        with contextlib.suppress(OSError):
            while chunk := in_transit.get():
                time.sleep(max(chunk.due - time.monotonic(), 0))
                target.sendall(chunk.data)
