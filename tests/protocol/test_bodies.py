"""The typed bodies read and write the stored messages, and refuse what does not fit."""

import json

import numpy as np
import pytest

from helpers import ROOT, SAMPLES
from tieline_protocol.bodies.direct import Belief, Down, Reach, Share, State, Up
from tieline_protocol.bodies.fields import BodyError
from tieline_protocol.bodies.kinds import KINDS, TREE_KINDS
from tieline_protocol.bodies.tree import BoundarySize, PatternRequest, RankRequest, SolveRequest, SolveTotals
from tieline_protocol.messages import decode, encode

STORED = json.loads((SAMPLES / "messages-v1" / "messages.json").read_text())
SIZE = BoundarySize(pairs=1, blocks=1)


def test_every_kind_is_documented_and_has_its_own_name():
    page = (ROOT / "docs" / "protocol.md").read_text(encoding="utf-8")
    for name, kind in KINDS.items():
        record = kind.request if name in TREE_KINDS else kind.body
        assert record.kind == name
        assert f"`{name}`" in page


def test_a_stored_scan_is_written_back_byte_for_byte():
    sizes = {}
    requests = {}
    for example in STORED["scan"]:
        data = bytes.fromhex(example["hex"])
        message = decode(data)
        kind = TREE_KINDS[message.kind]
        if message.sender == "coordinator":
            record = requests[example["to"]].read_reply(message.body, sizes[example["to"]])
            assert isinstance(record, kind.reply)
        else:
            record = kind.request.from_wire(message.body, sizes.get(message.sender), None)
            requests[message.sender] = record
            assert kind.merged_to_wire(record).keys() == message.body.keys()
        if isinstance(record, PatternRequest):
            sizes[message.sender] = record.size
        assert encode(message._replace(body=record.to_wire())) == data


@pytest.mark.parametrize(
    "record",
    [
        Share(np.ones(2)),
        Down(np.ones(2)),
        Up(np.ones(2)),
        State(np.ones(2)),
        State(np.ones(2), np.ones(6)),
        Belief(np.ones(3), np.ones(2)),
        Belief(np.ones(3), np.ones(2), np.zeros(2)),
    ],
)
def test_a_direct_body_is_read_back_at_its_own_length_alone(record):
    body = record.to_wire()
    assert list(type(record).from_wire(body, 2).to_wire()) == list(body)
    with pytest.raises(BodyError, match="wrong shape"):
        type(record).from_wire(body, 3)


def test_a_reach_is_a_count_on_the_wire():
    assert Reach(is_complete=True).to_wire() == {"count": 1}
    assert Reach.from_wire({"count": 0}, 0) == Reach(is_complete=False)


@pytest.mark.parametrize(
    ("field", "value"),
    [("vector", np.ones(3)), ("vector", np.ones(2, int)), ("matrix", np.ones(5)), ("sums", np.ones(1)), ("system", 1)],
)
def test_a_solve_that_does_not_fit_is_refused_by_field(field, value):
    body = SolveRequest("grid", None, np.ones(2), SolveTotals.of(0.0, 0, [], [])).to_wire()
    with pytest.raises(BodyError, match=f"'{field}'"):
        SolveRequest.from_wire(body | {field: value}, SIZE, None)


def test_a_null_space_must_come_with_its_vectors():
    request = RankRequest("grid", np.zeros(2, np.uint32), np.zeros(2), samples=2, seed=0)
    assert request.read_reply({"sums": np.zeros(2)}, SIZE).residues is None
    with pytest.raises(BodyError, match="'residues'"):
        request.read_reply({"sums": np.ones(2)}, SIZE)
