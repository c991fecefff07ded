"""Who may connect. Either way, ZeroMQ then stamps each frame with the name that its sender proved."""

from __future__ import annotations

import hmac
import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import zmq
from zmq.utils import z85


class Admission(Protocol):
    def guard(self, socket: zmq.Socket[bytes]) -> None:
        """Make a listening socket ask for credentials."""

    def identify(self, credentials: list[bytes]) -> str | None:
        """The name that a caller has proved, if any."""

    def introduce(self, socket: zmq.Socket[bytes], name: str, listener: str) -> None:
        """Make a dialling socket prove that it is `name`."""


@dataclass(frozen=True)
class SharedSecret:
    """For processes on one host, which a parent has told the secret."""

    secret: str = field(repr=False)

    def guard(self, socket: zmq.Socket[bytes]) -> None:
        socket.plain_server = True

    def identify(self, credentials: list[bytes]) -> str | None:
        name = credentials[0]
        return name.decode() if hmac.compare_digest(credentials[-1], self._password(name)) else None

    def introduce(self, socket: zmq.Socket[bytes], name: str, listener: str) -> None:
        socket.plain_username, socket.plain_password = name.encode(), self._password(name.encode())

    def _password(self, name: bytes) -> bytes:
        return hmac.digest(self.secret.encode(), name, "sha256").hex().encode()


@dataclass(frozen=True)
class CurveKeys:
    """For links between hosts, which are also encrypted. Keys are in Z85, and each is bound to one name."""

    secret_key: str = field(repr=False)
    public_keys: Mapping[str, str]

    def guard(self, socket: zmq.Socket[bytes]) -> None:
        socket.curve_secretkey, socket.curve_server = self.secret_key.encode(), True

    def identify(self, credentials: list[bytes]) -> str | None:
        offered = z85.encode(credentials[0]).decode()
        return next((name for name, key in self.public_keys.items() if key == offered), None)

    def introduce(self, socket: zmq.Socket[bytes], name: str, listener: str) -> None:
        socket.curve_secretkey, socket.curve_publickey = self.secret_key.encode(), public_key(self.secret_key).encode()
        socket.curve_serverkey = self.public_keys[listener].encode()


def checked_key(key: str) -> str:
    try:
        if len(key) == 40 and z85.decode(key):
            return key
    except (KeyError, ValueError, struct.error):
        pass
    raise ValueError("it is not a CURVE key: 40 characters of Z85")


def new_secret_key() -> str:
    return zmq.curve_keypair()[1].decode()


def public_key(secret_key: str) -> str:
    return zmq.curve_public(secret_key.encode()).decode()
