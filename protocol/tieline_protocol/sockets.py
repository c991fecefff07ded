"""One process's ZeroMQ sockets: a ROUTER for those who call it, and a DEALER for each peer that it calls.

A link carries messages both ways, whoever called. The ROUTER learns the way back to a caller from that caller's last
sound message, so the caller must speak first. ZeroMQ asks us about each new connection on a socket of its own, and
tells us of failed ones on another. `receive` serves those two as well, so no thread is needed.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from typing import TypeAlias

import zmq

from tieline_protocol.admission import Admission
from tieline_protocol.logs import log, log_refusal
from tieline_protocol.messages import Message, ProtocolError, decode, encode

_Socket: TypeAlias = "zmq.Socket[bytes]"

Arrival: TypeAlias = tuple[Message, int]
"""A message that has come, and its bytes on the wire."""

NO_LIMIT = -1
"""ZeroMQ's value for no limit on the size of a message."""

_AT_ONCE = int(zmq.DONTWAIT)
_AT_ONCE_WITH_MORE = int(zmq.DONTWAIT | zmq.SNDMORE)
"""The flags are plain integers, since combining pyzmq's enums costs as much as a small send."""

_AUTHENTICATION_ENDPOINT = "inproc://zeromq.zap.01"
"""Where ZeroMQ asks whether to admit a caller. Its RFC 27 fixes the name."""

_KEEPALIVE_SECONDS = 60
"""TCP probes a connection that has been idle for so long. Otherwise a vanished caller's would stay for ever."""

_CUT_OFF_FACTOR = 2
"""A message a little too large is refused by name. Beyond this multiple of the limit, its link is cut unread."""

_LONGEST_SHORT_FRAME = 255
_SHORT_HEADER_BYTES = 2
_LONG_HEADER_BYTES = 9
"""A ZeroMQ frame starts with a byte of flags, and its length in one byte or in eight."""


def wire_size(payload: int) -> int:
    """Return the bytes of a frame with this many bytes of payload, header included."""
    if payload <= _LONGEST_SHORT_FRAME:
        return payload + _SHORT_HEADER_BYTES
    return payload + _LONG_HEADER_BYTES


class Sockets:
    """The links of the party called `name`. They may be used by one thread at a time."""

    def __init__(self, name: str, admission: Admission, largest_message: int = NO_LIMIT) -> None:
        self.name = name
        self.dialled: dict[str, _Socket] = {}
        """The socket for each peer that we call."""
        self._admission = admission
        self._largest_message = largest_message
        self._context = zmq.Context()
        self._context.setsockopt(zmq.LINGER, 0)
        if largest_message != NO_LIMIT:
            self._context.setsockopt(zmq.MAXMSGSIZE, _CUT_OFF_FACTOR * largest_message)
        self._poller = zmq.Poller()
        self._router: _Socket | None = None
        self._callers: set[str] = set()
        self._routes: dict[str, bytes] = {}
        """The ROUTER's address for each caller that has spoken."""
        self._handlers: dict[_Socket, Callable[[_Socket], None]] = {}
        """What serves each of the sockets on which ZeroMQ itself speaks to us."""

    def listen(self, endpoint: str, callers: Iterable[str]) -> str:
        """Accept calls from these parties. Returns the endpoint as it was bound, so port 0 may be asked for."""
        self._callers = set(callers)
        authenticator = self._context.socket(zmq.REP)
        authenticator.bind(_AUTHENTICATION_ENDPOINT)

        router = self._context.socket(zmq.ROUTER)
        self._router = router
        router.router_mandatory = True
        router.zap_domain = b"tieline"
        router.tcp_keepalive = 1
        router.tcp_keepalive_idle = _KEEPALIVE_SECONDS
        self._admission.guard(router)
        monitor = router.get_monitor_socket(zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL)
        self._handlers = {authenticator: self._authenticate, monitor: self._log_event}
        router.bind(endpoint)

        for socket in (router, authenticator, monitor):
            self._poller.register(socket, zmq.POLLIN)
        return router.getsockopt_string(zmq.LAST_ENDPOINT)

    def dial(self, peer: str, endpoint: str, queue_until_connected: bool = True) -> None:
        """Call a peer. Dialling it again drops the old connection and whatever was queued on it."""
        if peer in self.dialled:
            self._poller.unregister(self.dialled[peer])
            self.dialled[peer].close()
        socket = self._context.socket(zmq.DEALER)
        self.dialled[peer] = socket
        socket.immediate = not queue_until_connected
        self._admission.introduce(socket, self.name, peer)
        socket.connect(endpoint)
        self._poller.register(socket, zmq.POLLIN)

    def reaches(self, peer: str) -> bool:
        """Say whether we know a way to this peer: we have dialled it, or it has called us and spoken."""
        return peer in self.dialled or peer in self._routes

    def send(self, peer: str, message: Message) -> int:
        """Send a message without ever blocking. Returns the bytes sent, or 0 if the peer is out of reach."""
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

    def receive(self, seconds: float) -> list[Arrival]:
        """Wait at most so long, and return the next message on each socket. What is unsound is logged and dropped."""
        arrivals = []
        for socket, _ in self._poller.poll(max(round(seconds * 1000), 0)):
            if socket in self._handlers:
                self._handlers[socket](socket)
                continue
            arrival = self._read(socket)
            if arrival is not None:
                arrivals.append(arrival)
        return arrivals

    def has_input(self) -> bool:
        """Say whether `receive` would find something without waiting."""
        return bool(self._poller.poll(0))

    def close(self, linger_seconds: float = 0.0) -> None:
        """Close every socket, giving unsent messages at most so long to leave."""
        if self._router is not None and not self._router.closed:
            self._router.disable_monitor()
        self._context.destroy(linger=round(linger_seconds * 1000))

    def _read(self, socket: _Socket) -> Arrival | None:
        """Take one message from a socket that has one. Returns None if it is refused."""
        frames = [socket.recv(copy=False)]
        while frames[-1].more:
            frames.append(socket.recv(copy=False))
        if socket is self._router:
            route = frames.pop(0).bytes
            peer = str(frames[0].get("User-Id"))
        else:
            route = b""
            peer = next(name for name, dialled in self.dialled.items() if dialled is socket)
        try:
            message = self._checked_message(frames, peer)
        except ProtocolError as error:
            log_refusal(peer, error)
            return None
        if route:
            self._routes[peer] = route
        return message, wire_size(len(frames[0]))

    def _checked_message(self, frames: list[zmq.Frame], peer: str) -> Message:
        if self._largest_message != NO_LIMIT and len(frames[0]) > self._largest_message:
            raise ProtocolError(f"it is larger than the limit of {self._largest_message} bytes")
        message = decode(frames[0].buffer)
        if len(frames) > 1:
            raise ProtocolError("it has more than one frame")
        if message.sender != peer:
            raise ProtocolError(f"it claims to be from {message.sender}")
        return message

    def _authenticate(self, authenticator: _Socket) -> None:
        """Answer a request of ZeroMQ's authentication protocol (RFC 27)."""
        version, request, _domain, address, _identity, _mechanism, *credentials = authenticator.recv_multipart()
        name = self._admission.identify(credentials) if credentials else None
        if name is None or name not in self._callers:
            log_refusal(address.decode(errors="replace"), "its key is unknown")
            authenticator.send_multipart([version, request, b"400", b"unknown key", b"", b""])
        else:
            authenticator.send_multipart([version, request, b"200", b"OK", name.encode(), b""])

    def _log_event(self, monitor: _Socket) -> None:
        """Log what has happened to a caller's connection. The event's number is the first two bytes."""
        description, *_ = monitor.recv_multipart()
        event = int.from_bytes(description[:2], sys.byteorder)
        if event == zmq.EVENT_DISCONNECTED:
            log.info("disconnected", extra={"cause": "the caller left, was refused or sent far too large a message"})
        elif event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
            log.warning("refused", extra={"cause": "a caller's handshake failed: it has no key, or not our public one"})
