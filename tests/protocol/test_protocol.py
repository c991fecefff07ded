"""Version 1 of the wire protocol and of a service's folder, held to stored examples; and the decoder under fuzzing."""

import contextlib
import csv
import json
import shutil
import struct

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import ROOT, SAMPLES, cli, summary_in
from tieline_core.couplings.boundary_equivalents import Position
from tieline_core.couplings.message_queue import RoundMessage
from tieline_core.measurements.scan import Scan
from tieline_core.methods.options import Options
from tieline_core.running.party import Party
from tieline_protocol.admission import new_secret_key
from tieline_protocol.heartbeat import read_heartbeat
from tieline_protocol.messages import ProtocolError, decode, encode, require_finite

STORED = json.loads((SAMPLES / "messages-v1" / "messages.json").read_text())
EXAMPLES = STORED["scan"] + STORED["others"]
WIRE = [bytes.fromhex(example["hex"]) for example in EXAMPLES]
KINDS = {"beat", "total", "gather", "pattern", "solve", "invert", "rank", "largest", "share"}
ARRAYS = {1: ("<f8", "<d"), 2: ("<i8", "<q"), 3: ("<i4", "<i"), 4: ("<u4", "<I"), 5: ("<u2", "<H")}
"""Copied from docs/protocol.md, not from the codec."""


def readable_array(code, data):
    name, layout = ARRAYS[code]
    return {name: [number for (number,) in struct.iter_unpack(layout, data)]}


def test_every_kind_is_stored_and_documented():
    assert {example["message"][4] for example in EXAMPLES} == KINDS
    page = (ROOT / "docs" / "protocol.md").read_text(encoding="utf-8")
    assert [kind for kind in KINDS if f"`{kind}`" not in page] == []


def test_stored_messages_are_read_without_our_codec():
    for example, data in zip(EXAMPLES, WIRE, strict=True):
        assert msgpack.unpackb(data, ext_hook=readable_array) == example["message"]


def test_stored_messages_are_accepted_and_encode_to_the_same_bytes():
    for data in WIRE:
        message = decode(data)
        assert encode(message) == data
        if message.kind == "beat":
            assert read_heartbeat(message.body).model_dump(exclude_defaults=True) == message.body
        else:
            require_finite(message.body)


def test_a_coordinator_gives_the_stored_replies_to_the_stored_requests():
    party = Party("coordinator", None, Position(None, ("a", "b")), Options())
    task = party.begin(1, Scan.empty())
    stored = []
    for example in STORED["scan"]:
        message = decode(bytes.fromhex(example["hex"]))
        addressed = RoundMessage(message.sender, example["to"], *message[1:])
        if addressed.recipient == party.name:
            assert party.queue.deliver(addressed)
            task.advance()
        else:
            stored.append(addressed)
    task.abandon()

    assert stored and party.queue.refused == []
    for reply, expected in zip(party.queue.outbox, stored, strict=True):
        assert (reply.recipient, reply.round, reply.kind) == (expected.recipient, expected.round, expected.kind)
        assert reply.body.keys() == expected.body.keys()
        for name, values in expected.body.items():
            assert reply.body[name].dtype == values.dtype
            exact = values.dtype.kind != "f"
            np.testing.assert_allclose(reply.body[name], values, rtol=0 if exact else 1e-8, atol=1e-14)


def test_a_stored_service_folder_still_runs(tmp_path):
    folder = shutil.copytree(SAMPLES / "service-v1", tmp_path / "area-1")
    (folder / "secret.key").touch(mode=0o600)
    (folder / "secret.key").write_text(new_secret_key())
    cli("agent", folder, "--once")

    result = folder / "results" / "2026-03-01T12-00-00Z"
    assert summary_in(result)["status"] == "ok"
    buses = list(csv.DictReader((result / "buses.csv").read_text().splitlines()))
    assert [float(bus["vm_pu"]) for bus in buses] == pytest.approx([112.2 / 110, 111.7 / 110], abs=1e-3)
    assert len(list((folder / "inbox" / "done").iterdir())) == 1


def read_every_way(data):
    """Anything but a ProtocolError fails the test."""
    try:
        body = decode(data).body
    except ProtocolError:
        return
    for check in (require_finite, read_heartbeat):
        with contextlib.suppress(ProtocolError):
            check(body)


def places_in(value):
    """Each slot of a nested value, as its holder and its key."""
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from places_in(value[key])


fuzzed = settings(max_examples=250)
stored_bytes = st.sampled_from(WIRE) | st.sampled_from([data for data in WIRE if decode(data).kind == "beat"])
any_value = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=8)
    | st.binary(max_size=8)
    | st.builds(msgpack.ExtType, st.integers(0, 10), st.binary(max_size=16))
    | st.builds(msgpack.Timestamp, st.integers(0, 2**40)),
    lambda inner: (
        st.lists(inner, max_size=4)
        | st.dictionaries(st.text(max_size=8) | st.binary(max_size=2) | st.integers(0, 3), inner, max_size=4)
    ),
    max_leaves=8,
)


def test_every_truncation_is_refused():
    for data in WIRE:
        for size in range(len(data)):
            with pytest.raises(ProtocolError):
                decode(data[:size])


@pytest.mark.parametrize("data", [b"\x91" * 100_000, b"\xdd\xff\xff\xff\xff", b"\xc9\xff\xff\xff\xff\x01"], ids=len)
def test_deep_nesting_and_false_lengths_are_refused(data):
    with pytest.raises(ProtocolError):
        decode(data)


@fuzzed
@given(st.sampled_from([b"", b"\x96\x01", b"\x96\x01\xa1a\x01\x00\xa4beat"]), st.binary(max_size=100))
def test_random_bytes(start, rest):
    read_every_way(start + rest)


@fuzzed
@given(stored_bytes, st.lists(st.tuples(st.integers(0, 999), st.integers(0, 2), st.binary(max_size=2)), max_size=4))
def test_stored_messages_with_changed_bytes(data, edits):
    for at, removed, added in edits:
        at %= len(data)
        data = data[:at] + added + data[at + removed :]
    read_every_way(data)


@fuzzed
@given(stored_bytes, st.integers(0, 999), any_value)
def test_stored_messages_with_any_value_in_any_place(data, at, value):
    fields = msgpack.unpackb(data)
    places = list(places_in(fields))
    holder, key = places[at % len(places)]
    holder[key] = value
    read_every_way(msgpack.packb(fields))


@fuzzed
@given(any_value)
def test_any_value_as_a_message_or_a_body(value):
    for fields in (value, [1, "a", 0, 0, "beat", value], [1, "a", 0, 0, "total", {"sums": value}]):
        read_every_way(msgpack.packb(fields))
