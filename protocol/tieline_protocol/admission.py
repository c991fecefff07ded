"""Who may connect: by a shared secret on one host, or by CURVE keys between hosts.

Either way, ZeroMQ then stamps each frame with the name that its sender proved.
"""

from __future__ import annotations

import hmac
import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import zmq
from zmq.utils import z85

KEY_LENGTH = 40
"""A CURVE key has 32 bytes, and Z85 writes every four bytes as five characters."""


class Admission(Protocol):
    """A way for callers to prove their names to a listener."""

    def guard(self, socket: zmq.Socket[bytes]) -> None:
        """Make a listening socket ask for credentials."""

    def identify(self, credentials: list[bytes]) -> str | None:
        """Return the name that a caller's credentials prove, or None if they prove none."""

    def introduce(self, socket: zmq.Socket[bytes], name: str, listener: str) -> None:
        """Make a dialling socket prove to `listener` that it is `name`."""


@dataclass(frozen=True)
class SharedSecret:
    """Admission for processes on one host, to which a parent has told the secret. Nothing is encrypted."""

    secret: str = field(repr=False)

    def guard(self, socket: zmq.Socket[bytes]) -> None:
        """Make a listening socket ask for a name and a password."""
        socket.plain_server = True

    def identify(self, credentials: list[bytes]) -> str | None:
        """Return the caller's name if it gave the password that belongs to that name."""
        name = credentials[0]
        password = credentials[-1]
        if hmac.compare_digest(password, self._password(name)):
            return name.decode()
        return None

    def introduce(self, socket: zmq.Socket[bytes], name: str, listener: str) -> None:
        """Give a dialling socket this name and its password."""
        socket.plain_username = name.encode()
        socket.plain_password = self._password(name.encode())

    def _password(self, name: bytes) -> bytes:
        return hmac.digest(self.secret.encode(), name, "sha256").hex().encode()


@dataclass(frozen=True)
class CurveKeys:
    """Admission for links between hosts, which are also encrypted. Keys are in Z85, and each is bound to one name."""

    secret_key: str = field(repr=False)
    public_keys: Mapping[str, str]
    """By the name of each peer."""

    def guard(self, socket: zmq.Socket[bytes]) -> None:
        """Make a listening socket the server of a CURVE handshake."""
        socket.curve_secretkey = self.secret_key.encode()
        socket.curve_server = True

    def identify(self, credentials: list[bytes]) -> str | None:
        """Return the name of the peer whose public key the caller has proved, if there is such a peer."""
        offered = z85.encode(credentials[0]).decode()
        for name, key in self.public_keys.items():
            if key == offered:
                return name
        return None

    def introduce(self, socket: zmq.Socket[bytes], name: str, listener: str) -> None:
        """Give a dialling socket our pair of keys and the listener's public key."""
        socket.curve_secretkey = self.secret_key.encode()
        socket.curve_publickey = public_key(self.secret_key).encode()
        socket.curve_serverkey = self.public_keys[listener].encode()


def checked_key(key: str) -> str:
    """Return the text if it has the form of a CURVE key, and raise ValueError if not."""
    try:
        if len(key) == KEY_LENGTH and z85.decode(key):
            return key
    except (KeyError, ValueError, struct.error):
        pass
    raise ValueError(f"it is not a CURVE key: {KEY_LENGTH} characters of Z85")


def new_secret_key() -> str:
    """Draw a random secret key, in Z85."""
    _, secret_key = zmq.curve_keypair()
    return secret_key.decode()


def public_key(secret_key: str) -> str:
    """Derive the public key that belongs to a secret key. Both are in Z85."""
    return zmq.curve_public(secret_key.encode()).decode()
