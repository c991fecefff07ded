"""One process's sockets: a ROUTER for those who call it, and a DEALER for each peer that it calls."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from typing import Any

import zmq

from tieline_protocol.admission import Admission
from tieline_protocol.messages import Message, ProtocolError, decode, encode

LARGEST_MESSAGE = 256 * 2**20
# Plain integers: combining pyzmq's enums costs as much as a small send.
_AT_ONCE, _AT_ONCE_WITH_MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)
log = logging.getLogger("tieline")
log.addHandler(logging.NullHandler())


def wire_size(payload: int) -> int:
    """With ZeroMQ's frame header."""
    return payload + (2 if payload < 256 else 9)


class Switchboard:
    def __init__(self, name: str, admission: Admission, largest_message: int = LARGEST_MESSAGE) -> None:
        self.name, self._admission = name, admission
        self._context = zmq.Context()
        self._context.setsockopt(zmq.LINGER, 0)
        self._context.setsockopt(zmq.MAXMSGSIZE, largest_message)
        self._poller = zmq.Poller()
        self._router: zmq.Socket[bytes] | None = None
        self._authenticator: Any = None
        self.dialled: dict[str, zmq.Socket[bytes]] = {}
        self._routes: dict[str, bytes] = {}

    def listen(self, endpoint: str, callers: Iterable[str]) -> str:
        """Returns the endpoint as bound, so port 0 may be asked for."""
        from zmq.auth.thread import ThreadAuthenticator

        self._authenticator = ThreadAuthenticator(self._context, log=logging.getLogger("tieline.handshake"))
        self._authenticator.start()
        router = self._router = self._context.socket(zmq.ROUTER)
        router.router_mandatory = True
        self._admission.guard(self._authenticator, router, callers)
        router.bind(endpoint)
        self._poller.register(router, zmq.POLLIN)
        return router.getsockopt_string(zmq.LAST_ENDPOINT)

    def dial(self, peer: str, endpoint: str) -> None:
        """Dialling a peer again drops the old connection and whatever was queued on it."""
        if peer in self.dialled:
            self._poller.unregister(self.dialled[peer])
            self.dialled[peer].close()
        socket = self.dialled[peer] = self._context.socket(zmq.DEALER)
        self._admission.introduce(socket, self.name, peer)
        socket.connect(endpoint)
        self._poller.register(socket, zmq.POLLIN)

    def reaches(self, peer: str) -> bool:
        """A caller can be answered once it has spoken."""
        return peer in self.dialled or peer in self._routes

    def send(self, peer: str, message: Message) -> int:
        """Never blocks. Returns the bytes sent, or 0 if the peer is out of reach."""
        data = encode(message)
        try:
            if peer in self.dialled:
                self.dialled[peer].send(data, _AT_ONCE)
            elif self._router is not None and peer in self._routes:
                self._router.send(self._routes[peer], _AT_ONCE_WITH_MORE)
                self._router.send(data, _AT_ONCE)
            else:
                return 0
        except zmq.ZMQError as error:
            if error.errno not in (zmq.EAGAIN, zmq.EHOSTUNREACH):
                raise
            return 0
        return wire_size(len(data))

    def receive(self, seconds: float) -> list[tuple[Message, int]]:
        """The next message on each socket, with its bytes. What is unsound is logged and dropped."""
        received = []
        for socket, _ in self._poller.poll(max(round(seconds * 1000), 0)):
            frames = [socket.recv(copy=False)]
            while frames[-1].more:
                frames.append(socket.recv(copy=False))
            if socket is self._router:
                route, peer = frames.pop(0).bytes, str(frames[0].get("User-Id"))
            else:
                route, peer = b"", next(name for name, dialled in self.dialled.items() if dialled is socket)
            try:
                message = decode(frames[0].buffer)
                if len(frames) > 1:
                    raise ProtocolError("it has more than one frame")
                if message.sender != peer:
                    raise ProtocolError(f"it claims to be from {message.sender}")
            except ProtocolError as error:
                log.warning("refused", extra={"peer": peer, "cause": str(error)})
                continue
            if route:
                self._routes[peer] = route
            received.append((message, wire_size(len(frames[0]))))
        return received

    def close(self, linger_seconds: float = 0.0) -> None:
        if self._authenticator is not None:
            self._authenticator.stop()
        self._context.destroy(linger=round(linger_seconds * 1000))
