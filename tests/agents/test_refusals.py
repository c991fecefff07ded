"""What a service's links refuse. The faulty party is a real agent, in a thread, whose messages we spoil."""

import threading
from contextlib import contextmanager

import msgpack
import numpy as np
import pytest
import zmq
from test_service import QUICK, assert_exact, assert_partial, series

from helpers import case
from tieline.commands.serving import make_service
from tieline_agents.config import read_config
from tieline_core.methods.options import Options
from tieline_protocol.admission import CurveKeys, SharedSecret, new_secret_key
from tieline_protocol.messages import Message, encode
from tieline_protocol.sockets import Sockets
from tieline_sims.bench.local_deployment import LocalDeployment, wait_until

LIMIT = 100_000


@contextmanager
def faulty_agent(folder, spoil):
    """`spoil` gives the frames to send in place of each message."""
    service = make_service(folder, read_config(folder))
    stop = threading.Event()
    sockets = service.network.sockets

    def send(peer, message):
        try:
            return sum(sockets.dialled[peer].send(data, zmq.DONTWAIT) or len(data) for data in spoil(message))
        except zmq.Again:
            return 0

    sockets.send = send
    thread = threading.Thread(target=service.run, args=(False, stop.is_set))
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def with_arrays(message, change):
    body = {k: change(v) if isinstance(v, np.ndarray) and v.dtype.kind == "f" else v for k, v in message.body.items()}
    return encode(message._replace(body=body))


@pytest.mark.parametrize("coupling", ["coordinator", "tree", "admm"])
def test_unsound_messages_are_refused_and_logged_and_the_run_goes_on(tmp_path, coupling):
    earlier = {}
    mode = ["beside"]

    def spoil(message):
        sound = encode(message)
        before = earlier.setdefault(message.kind, sound)
        if message.kind == "beat":
            return [sound, before, encode(message._replace(body=message.body | {"setup": "another"}))]
        if not any(len(message.body.get(name, ())) for name in ("vector", "residues")):
            return [sound]
        spoilt = [
            with_arrays(message, lambda array: array * np.nan),
            with_arrays(message, lambda array: np.append(array, 1.0)),
            sound[:-3],
            msgpack.packb([2, *msgpack.unpackb(sound)[1:]]),
            encode(message._replace(sender="area-2")),
            encode(message._replace(body={"vector": np.zeros(LIMIT // 8)})),
            before if before != sound else b"",
        ]
        return [*spoilt, sound] if mode == ["beside"] else spoilt

    options = Options(coupling=coupling)
    with LocalDeployment(tmp_path, case("case39"), "grid", options, **QUICK, largest_message_bytes=LIMIT) as deployment:
        deployment.start(*deployment.parties[:-1])
        peer = read_config(tmp_path / "area-3").peers[0]
        stranger = Sockets("area-3", CurveKeys(new_secret_key(), {peer.name: peer.public_key}))
        stranger.dial(peer.name, peer.endpoint)
        with faulty_agent(tmp_path / "area-3", spoil):
            deployment.feed(series()[0][0])
            assert_exact(deployment, 0)
            mode[0] = "instead"
            deployment.feed(series()[0][1])
            assert_partial(deployment, 1, ["area-1", "area-2"], ["area-3"])
        stranger.close()
        causes = " ".join(
            e["cause"] for n in deployment.processes for e in deployment.events(n) if e["event"] == "refused"
        )
    for cause in (
        "key is unknown",
        "claims to be from area-2",
        "protocol version 2",
        "another grid",
        "not a whole message",
        "larger than the limit",
        "not finite",
        "wrong shape",
        "replayed beat",
        "stale or replayed",
    ):
        assert cause in causes


def test_a_local_cluster_admits_only_those_who_know_its_secret(caplog):
    listener = Sockets("launcher:", SharedSecret("right"))
    endpoint = listener.listen("tcp://127.0.0.1:0", ["child"])
    callers = []
    heard = []
    for number, (name, secret) in enumerate([("child", "wrong"), ("stranger", "right"), ("child", "right")]):
        callers.append(Sockets(name, SharedSecret(secret)))
        callers[-1].dial("launcher:", endpoint)
        callers[-1].send("launcher:", Message(name, number, 0, "hello", {}))

    def all_judged():
        heard.extend(message.scan for message, _ in listener.receive(0.05))
        return heard and [getattr(record, "cause", "") for record in caplog.records].count("its key is unknown") >= 2

    wait_until(all_judged, "the three handshakes")
    assert heard == [2]
    for sockets in (*callers, listener):
        sockets.close()
