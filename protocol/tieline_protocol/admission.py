"""Who may connect. Either way, ZeroMQ then stamps each frame with the name that its sender proved."""

from __future__ import annotations

import hmac
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Protocol

import zmq


class Admission(Protocol):
    def guard(self, authenticator: Any, socket: zmq.Socket[bytes], callers: Iterable[str]) -> None:
        """Make a listening socket admit these callers alone."""

    def introduce(self, socket: zmq.Socket[bytes], name: str, listener: str) -> None:
        """Make a dialling socket prove that it is `name`."""


@dataclass(frozen=True)
class SharedSecret:
    """For processes on one host, which a parent has told the secret."""

    secret: str

    def guard(self, authenticator: Any, socket: zmq.Socket[bytes], callers: Iterable[str]) -> None:
        authenticator.configure_plain("*", {caller: self._password(caller) for caller in callers})
        socket.plain_server = True

    def introduce(self, socket: zmq.Socket[bytes], name: str, listener: str) -> None:
        socket.plain_username, socket.plain_password = name.encode(), self._password(name).encode()

    def _password(self, name: str) -> str:
        return hmac.digest(self.secret.encode(), name.encode(), "sha256").hex()
