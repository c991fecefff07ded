"""A service's config.toml and its secret key. docs/deployment.md describes both for operators."""

from __future__ import annotations

import json
import os
import stat
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from tieline_core.errors import FileError, InputError, listing
from tieline_core.formats.native.part_file import PART, digest, grid_digest_of_part, read_part
from tieline_core.formats.text import codec_name, decode, read_bytes
from tieline_core.grid.part import Part
from tieline_core.measurements.scan_period import LONGEST_PERIOD, SHORTEST_PERIOD
from tieline_core.methods.options import Options
from tieline_protocol.admission import checked_key

CONFIG = "config.toml"
SECRET_KEY = "secret.key"

_MARK_OF_STAMPED_PART = "# part.json must have this config's grid_digest."
"""It is a comment, since the first release refuses a key that it does not know, and must still run the folder."""

_DAY_SECONDS = 86_400
"""The limit on every wait. A longer one is surely a slip."""

_Endpoint = Annotated[str, Field(pattern=r"^tcp://[A-Za-z0-9_.*-]+:[0-9]{1,5}$")]
_Seconds = Annotated[float, Field(ge=0, le=_DAY_SECONDS)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class Peer(_Table):
    """A party that we have a link to."""

    name: str
    public_key: Annotated[str, AfterValidator(checked_key)]
    endpoint: _Endpoint | None = None
    """Where we call it. Without one, it calls us."""


class Config(_Table):
    """The content of config.toml, checked."""

    format: Literal["tieline-service"] = "tieline-service"
    version: Literal[1] = 1
    name: str
    """The party that this service is."""
    grid_digest: str
    """It identifies the whole grid and its division."""
    parties: list[str]
    """Every party, in the order that decides who calls whom and who issues a plan."""
    with_readings: list[str]
    """The parties that have a part of the grid and an inbox."""
    listen: _Endpoint | None = None
    deadline_seconds: Annotated[float, Field(ge=0.1, le=_DAY_SECONDS)] = 5.0
    """How long a scan waits for the other areas."""
    startup_seconds: _Seconds = 30.0
    """How long to wait at the start for the others, before deadlines begin to count."""
    settle_seconds: _Seconds = 0.25
    """How long a file must be unchanged before it is taken."""
    longest_step_seconds: Annotated[float, Field(ge=1, le=_DAY_SECONDS)] = 120.0
    """A party that computes for longer between two messages counts as stuck."""
    largest_message_bytes: Annotated[int, Field(ge=4096, le=2**40)] = 2**27
    report: bool = True
    """Whether each result has a report.html."""
    pseudo: Annotated[float, Field(gt=0, le=10)] | None = None
    slots: Annotated[int, Field(ge=0, le=100)] = 0
    injections: list[str] = []
    """The names of the files of learned injections in the party's folder."""
    warnings: list[str] = []
    """They are added to every result."""
    mutual_impedances: bool | None = None
    """Set where the first release would estimate without them. It does not know the key, and so refuses the folder."""
    encoding: str | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    points: str | None = None
    """The tag map, as a path from the party's folder."""
    scan_period_seconds: Annotated[float, Field(ge=SHORTEST_PERIOD, le=LONGEST_PERIOD)] | None = None
    good_quality: list[str] | None = None
    options: dict[str, bool | int | float | str]
    """The method and its options, as `Options.as_dict` gives them."""
    peers: list[Peer] = []

    @model_validator(mode="after")
    def _holds_together(self) -> Self:
        self._check_parties()
        try:
            codec_name(self.encoding or "utf-8")
            Options.of(**self.options)
        except InputError as error:
            raise ValueError(str(error)) from None
        return self

    def _check_parties(self) -> None:
        names = [self.name] + [peer.name for peer in self.peers]
        unknown = {*names, *self.with_readings} - set(self.parties)
        if unknown:
            raise ValueError(f"{listing(sorted(unknown))} is not among the parties")
        if len(set(names)) < len(names):
            raise ValueError(f"a name is there twice among {listing(names)}")
        if len({peer.public_key for peer in self.peers}) < len(self.peers):
            raise ValueError("two peers have the same public key")
        if self.listen is None and any(peer.endpoint is None for peer in self.peers):
            raise ValueError("a peer without an endpoint calls us, so `listen` is needed")

    @property
    def setup(self) -> str:
        """A digest of all that the parties must agree on."""
        return digest([self.grid_digest, self.parties, self.with_readings, self.options])

    def as_toml(self) -> str:
        """Return the text of a config.toml that holds these settings."""
        settings = self.model_dump(exclude_none=True)
        options = settings.pop("options")
        peers = settings.pop("peers")
        sections = [_toml_lines(settings), "[options]\n" + _toml_lines(options)]
        for peer in peers:
            sections.append("[[peers]]\n" + _toml_lines(peer))
        if self.name in self.with_readings:
            sections[0] += _MARK_OF_STAMPED_PART + "\n"
        return "\n".join(sections)


def _toml_lines(table: Mapping[str, object]) -> str:
    """Write a table's keys and values. JSON's texts, numbers and lists are also valid TOML."""
    return "".join(f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in table.items())


def config_faults(error: ValidationError) -> list[tuple[str, str]]:
    """Return each fault of a config as its key and its cause. The key is empty for a fault of the whole."""
    faults = []
    for fault in error.errors():
        key = ".".join(map(str, fault["loc"]))
        faults.append((key, fault["msg"].removeprefix("Value error, ")))
    return faults


def read_config(folder: Path) -> Config:
    """Return the config in a party's folder. A FileError lists its faults."""
    path = folder / CONFIG
    if not path.exists():
        raise FileError(folder, [("", f"it holds no {CONFIG}; give one of the folders that `tieline split` writes")])
    text = decode(read_bytes(path), path)
    try:
        return Config.model_validate(tomllib.loads(text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise FileError(path, [("", f"it is not valid TOML in UTF-8: {error}")]) from None
    except ValidationError as error:
        raise FileError(path, config_faults(error)) from None


def read_own_part(folder: Path, config: Config) -> Part:
    """Return the part in a party's folder. Raises FileError if it is another party's, or from another split."""
    part = read_part(folder)
    stamp = grid_digest_of_part(folder)
    expects_stamp = _MARK_OF_STAMPED_PART in decode(read_bytes(folder / CONFIG), folder / CONFIG)
    if part.name != config.name:
        cause = f"it is the part of {part.name}, and {CONFIG} is for {config.name}"
    elif stamp != config.grid_digest and (stamp is not None or expects_stamp):
        cause = f"it is from another split than {CONFIG}"
    elif not set(part.equipment.neighbours) <= set(config.parties):
        cause = f"it has neighbours that {CONFIG} does not know"
    else:
        return part
    raise FileError(folder / "grid.json", [("", f"{cause}; take {CONFIG}, grid.json and {PART} from one folder")])


def read_secret_key(folder: Path) -> str:
    """Return the secret key in a party's folder. Raises FileError if it is no key, or if other users can read it."""
    path = folder / SECRET_KEY
    key = decode(read_bytes(path), path).strip()
    if os.name == "posix" and path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO):
        raise FileError(path, [("", "others can read this secret key; run chmod 600 on it")])
    try:
        return checked_key(key)
    except ValueError as error:
        raise FileError(path, [("", str(error))]) from None
