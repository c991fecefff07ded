"""A service's config.toml and its secret key."""

from __future__ import annotations

import json
import os
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from tieline_core.errors import FileError, InputError, listing
from tieline_core.formats.native.part_file import digest
from tieline_core.formats.text import decode, read_bytes
from tieline_core.methods.options import Options
from tieline_protocol.admission import checked_key

CONFIG, SECRET_KEY = "config.toml", "secret.key"
_Endpoint = Annotated[str, Field(pattern=r"^tcp://[A-Za-z0-9_.*-]+:[0-9]{1,5}$")]
_Seconds = Annotated[float, Field(ge=0, le=86_400)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class Peer(_Table):
    name: str
    public_key: Annotated[str, AfterValidator(checked_key)]
    endpoint: _Endpoint | None = None
    """Where we call it. Without one, it calls us."""


class Config(_Table):
    format: Literal["tieline-service"] = "tieline-service"
    version: Literal[1] = 1
    name: str
    grid_digest: str
    parties: list[str]
    with_readings: list[str]
    listen: _Endpoint | None = None
    deadline_seconds: Annotated[float, Field(ge=0.1, le=86_400)] = 5.0
    startup_seconds: _Seconds = 30.0
    settle_seconds: _Seconds = 0.25
    longest_step_seconds: Annotated[float, Field(ge=1, le=86_400)] = 120.0
    largest_message_bytes: Annotated[int, Field(ge=4096, le=2**40)] = 2**27
    report: bool = True
    pseudo: Annotated[float, Field(gt=0, le=10)] | None = None
    slots: Annotated[int, Field(ge=0, le=100)] = 0
    injections: list[str] = []
    warnings: list[str] = []
    encoding: str | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    options: dict[str, bool | int | float | str]
    peers: list[Peer] = []

    @model_validator(mode="after")
    def _holds_together(self) -> Self:
        names = [self.name, *(peer.name for peer in self.peers)]
        if strange := {*names, *self.with_readings} - set(self.parties):
            raise ValueError(f"{listing(sorted(strange))} is not among the parties")
        if len(set(names)) < len(names):
            raise ValueError(f"a name is there twice among {listing(names)}")
        if len({peer.public_key for peer in self.peers}) < len(self.peers):
            raise ValueError("two peers have the same public key")
        if self.listen is None and any(peer.endpoint is None for peer in self.peers):
            raise ValueError("a peer without an endpoint calls us, so `listen` is needed")
        try:
            decode(b"text", CONFIG, self.encoding)
            Options.of(**self.options)
        except InputError as error:
            raise ValueError(str(error)) from None
        return self

    @property
    def setup(self) -> str:
        """What all parties must agree on."""
        return digest([self.grid_digest, self.parties, self.with_readings, self.options])

    def as_toml(self) -> str:
        def lines(table: dict[str, Any]) -> str:
            return "".join(f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in table.items())

        top = self.model_dump(exclude_none=True)
        options, peers = top.pop("options"), top.pop("peers")
        return f"{lines(top)}\n[options]\n{lines(options)}" + "".join(f"\n[[peers]]\n{lines(peer)}" for peer in peers)


def read_config(folder: Path) -> Config:
    path = folder / CONFIG
    if not path.exists():
        raise FileError(folder, [("", f"it holds no {CONFIG}; give one of the folders that `tieline split` writes")])
    try:
        return Config.model_validate(tomllib.loads(decode(read_bytes(path), path)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise FileError(path, [("", f"it is not valid TOML in UTF-8: {error}")]) from None
    except ValidationError as error:
        faults = [(".".join(map(str, f["loc"])), f["msg"].removeprefix("Value error, ")) for f in error.errors()]
        raise FileError(path, faults) from None


def read_secret_key(folder: Path) -> str:
    path = folder / SECRET_KEY
    key = decode(read_bytes(path), path).strip()
    if os.name == "posix" and path.stat().st_mode & 0o077:
        raise FileError(path, [("", "others can read this secret key; run chmod 600 on it")])
    try:
        return checked_key(key)
    except ValueError as error:
        raise FileError(path, [("", str(error))]) from None
