"""One process's sockets: a ROUTER for those who call it, and a DEALER for each peer that it calls."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Iterable

import zmq

from tieline_protocol.admission import Admission
from tieline_protocol.messages import Message, ProtocolError, decode, encode

# Plain integers: combining pyzmq's enums costs as much as a small send.
_AT_ONCE, _AT_ONCE_WITH_MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)


log = logging.getLogger("tieline")
log.addHandler(logging.NullHandler())


def wire_size(payload: int) -> int:
    """With ZeroMQ's frame header."""
    return payload + (2 if payload < 256 else 9)


class Sockets:
    def __init__(self, name: str, admission: Admission, largest_message: int = -1) -> None:
        self.name, self._admission, self._largest_message = name, admission, largest_message
        self._context = zmq.Context()
        self._context.setsockopt(zmq.LINGER, 0)
        # A message a little too large is refused by name. One far too large is never taken in: its link is cut.
        self._context.setsockopt(zmq.MAXMSGSIZE, max(2 * largest_message, -1))
        self._poller = zmq.Poller()
        self._router: zmq.Socket[bytes] | None = None
        self._watchers: dict[zmq.Socket[bytes], Callable[[zmq.Socket[bytes]], None]] = {}
        self._callers: set[str] = set()
        self.dialled: dict[str, zmq.Socket[bytes]] = {}
        self._routes: dict[str, bytes] = {}

    def listen(self, endpoint: str, callers: Iterable[str]) -> str:
        """Returns the endpoint as bound, so port 0 may be asked for."""
        self._callers = set(callers)
        doorman = self._context.socket(zmq.REP)
        doorman.bind("inproc://zeromq.zap.01")
        router = self._router = self._context.socket(zmq.ROUTER)
        router.router_mandatory, router.zap_domain = True, b"tieline"
        router.tcp_keepalive, router.tcp_keepalive_idle = 1, 60  # or a vanished caller's connection stays for ever
        self._admission.guard(router)
        monitor = router.get_monitor_socket(zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL)
        self._watchers = {doorman: self._admit, monitor: self._log_event}
        router.bind(endpoint)
        for socket in (router, *self._watchers):
            self._poller.register(socket, zmq.POLLIN)
        return router.getsockopt_string(zmq.LAST_ENDPOINT)

    def dial(self, peer: str, endpoint: str, queue_until_connected: bool = True) -> None:
        """Dialling a peer again drops the old connection and whatever was queued on it."""
        if peer in self.dialled:
            self._poller.unregister(self.dialled[peer])
            self.dialled[peer].close()
        socket = self.dialled[peer] = self._context.socket(zmq.DEALER)
        socket.immediate = not queue_until_connected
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
            if answer := self._watchers.get(socket):
                answer(socket)
                continue
            frames = [socket.recv(copy=False)]
            while frames[-1].more:
                frames.append(socket.recv(copy=False))
            if socket is self._router:
                route, peer = frames.pop(0).bytes, str(frames[0].get("User-Id"))
            else:
                route, peer = b"", next(name for name, dialled in self.dialled.items() if dialled is socket)
            try:
                if 0 <= self._largest_message < len(frames[0]):
                    raise ProtocolError(f"it is larger than the limit of {self._largest_message} bytes")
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

    def has_mail(self) -> bool:
        return bool(self._poller.poll(0))

    def _admit(self, doorman: zmq.Socket[bytes]) -> None:
        """Answer a request of ZeroMQ's authentication protocol (RFC 27)."""
        version, request, _, address, _, _, *credentials = doorman.recv_multipart()
        name = self._admission.identify(credentials) if credentials else None
        if name is None or name not in self._callers:
            log.warning("refused", extra={"peer": address.decode(errors="replace"), "cause": "its key is unknown"})
            doorman.send_multipart([version, request, b"400", b"unknown key", b"", b""])
        else:
            doorman.send_multipart([version, request, b"200", b"OK", name.encode(), b""])

    def _log_event(self, monitor: zmq.Socket[bytes]) -> None:
        event = int.from_bytes(monitor.recv_multipart()[0][:2], sys.byteorder)
        if event == zmq.EVENT_DISCONNECTED:
            log.info("disconnected", extra={"cause": "the caller left, was refused or sent far too large a message"})
        elif event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
            log.warning("refused", extra={"cause": "a caller's handshake failed: it has no key, or not our public one"})

    def close(self, linger_seconds: float = 0.0) -> None:
        if self._router is not None and not self._router.closed:
            self._router.disable_monitor()
        self._context.destroy(linger=round(linger_seconds * 1000))
