"""A TCP relay to put on a link, to delay it or to record it."""

from __future__ import annotations

import contextlib
import queue
import socket
import threading
import time
from collections import defaultdict


class Relay:
    """Pass `reroute` to a cluster. `recorded` gathers the bytes by (sender, recipient)."""

    def __init__(self, record: bool = False) -> None:
        self.delay = 0.0
        """In seconds, each way."""
        self.recorded: dict[tuple[str, str], bytearray] = defaultdict(bytearray)
        self._record = record
        self._sockets: list[socket.socket] = []

    def reroute(self, caller: str, listener: str, endpoint: str) -> str:
        server = socket.create_server(("127.0.0.1", 0))
        self._sockets.append(server)
        port = int(endpoint.rpartition(":")[2])
        threading.Thread(target=self._join, args=(server, port, caller, listener), daemon=True).start()
        return f"tcp://127.0.0.1:{server.getsockname()[1]}"

    def close(self) -> None:
        for end in self._sockets:
            with contextlib.suppress(OSError), end:
                end.shutdown(socket.SHUT_RDWR)

    def _join(self, server: socket.socket, port: int, caller: str, listener: str) -> None:
        with contextlib.suppress(OSError):
            near, far = server.accept()[0], socket.create_connection(("127.0.0.1", port))
            self._sockets += [near, far]
            for source, target, link in ((near, far, (caller, listener)), (far, near, (listener, caller))):
                target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                held: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()
                threading.Thread(target=self._read, args=(source, held, link), daemon=True).start()
                threading.Thread(target=self._write, args=(target, held), daemon=True).start()

    def _read(self, source: socket.socket, held: queue.SimpleQueue[tuple[float, bytes]], link: tuple[str, str]) -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 20):
                if self._record:
                    self.recorded[link] += data
                held.put((time.monotonic() + self.delay, data))
        held.put((0.0, b""))

    def _write(self, target: socket.socket, held: queue.SimpleQueue[tuple[float, bytes]]) -> None:
        with contextlib.suppress(OSError):
            while (item := held.get())[1]:
                time.sleep(max(item[0] - time.monotonic(), 0))
                target.sendall(item[1])
