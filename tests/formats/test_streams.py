import json

import pytest

from fs2kernel import encode, loads
from fs2kernel.errors import UsageError
from fs2kernel.formats.events import Announce, EndOfRib, PeerLoss, PeerUp, Refuse, Unicast, Withdraw
from fs2kernel.formats.streams import LineReader
from fs2kernel.formats.table import Table
from fs2kernel.rules.fields import Family
from fs2kernel.rules.path import Path, Segment, SegmentType
from tests.wire.samples import CORPUS

MATCH = "match destination 192.0.2.1/32"
(DROP,) = loads(f"{MATCH} then discard").rules
(LIMIT,) = loads(f"{MATCH} then rate-limit 1").rules
UPDATE = encode(loads(f"{MATCH} then discard")).text.split()[-1]
PEER = "10.0.0.1"


def fed(*lines):
    reader = LineReader("in")
    return [event for line in lines for event in reader.feed(line)]


def exabgp(message, **members):
    neighbor = {
        "address": {"local": "10.0.0.2", "peer": PEER},
        "asn": {"local": 1, "peer": 1},
        "direction": "receive",
        "message": message,
    }
    return json.dumps({"exabgp": "5.0.0", "type": "update", "neighbor": neighbor, **members})


def flows(string):
    return {"update": {"announce": {"ipv4 flow": {"no-nexthop": [{"string": string}]}}}}


def test_each_line_is_read_in_its_own_format():
    command = "announce flow route { match { destination 192.0.2.1/32; } then { discard; } }"
    events = fed(f"{MATCH} \\\n".encode(), b"then discard\r\n", "# note", "", UPDATE, command)
    assert [event.rule for event in events] == [DROP] * 3
    assert [event.rule.where for event in events] == ["in:1", "in:5", "in:6"]


@pytest.mark.parametrize(
    "line",
    [f"{MATCH} then discrad", b"\0\xff", '{"exabgp": ', '{"exabgp": 1, "neighbor": 2}', "flow4 {"],
)
def test_a_bad_line_is_refused_and_changes_no_rule(line):
    refused, after = fed(line, UPDATE)
    assert isinstance(refused, Refuse) and refused.key is None and refused.refusal.where == "in:1"
    assert after.rule == DROP


def test_a_table_format_is_no_stream():
    with pytest.raises(UsageError, match="line by line"):
        LineReader("in", "frr")


@pytest.mark.parametrize("name", ["exabgp4.jsonl", "exabgp5.jsonl"])
def test_exabgps_session(name):
    events = fed(*(CORPUS / name).read_bytes().splitlines())
    expected = [PeerUp, *[Announce] * 25, EndOfRib, EndOfRib, Withdraw, Withdraw, PeerLoss]
    assert [type(event) for event in events] == expected
    assert {event.peer for event in events} == {"127.0.0.1"}
    assert events[1].path == Path(local_pref=100)


def test_raw_packets_are_preferred():
    raw = {"header": f"0x{UPDATE[:38]}", "body": f"0x{UPDATE[38:]}"}
    parsed = flows("flow destination-ipv4 198.51.100.1/32")
    for lines in ([exabgp(parsed, **raw)], [exabgp({"category": 2, **raw}), exabgp(parsed)]):
        assert [(event.rule, event.peer) for event in fed(*lines)] == [(DROP, PEER)]


@pytest.mark.parametrize("as_path", [[5, 6], {"0": {"element": "as-sequence", "value": [5, 6]}}])
def test_exabgps_unicast_routes(as_path):
    route = {"nlri": "10.0.0.0/8", "path-information": "0.0.0.7"}
    announced = {
        "attribute": {"origin": "egp", "as-path": as_path, "med": 3},
        "announce": {"ipv4 unicast": {PEER: [route]}},
    }
    withdrawn = {"withdraw": {"ipv4 unicast": [route]}}
    path = Path(1, (Segment(SegmentType.SEQUENCE, (5, 6)),), 3)
    assert fed(exabgp({"update": announced}), exabgp({"update": withdrawn})) == [
        Unicast(Family.IPV4, 10 << 24, 8, PEER, each, 7) for each in (path, None)
    ]


def test_an_unreadable_rule_can_be_withdrawn():
    string = "flow protocol =nonsense"
    withdrawn = {"update": {"withdraw": {"ipv4 flow": [{"string": string}]}}}
    refused, gone = fed(exabgp(flows(string)), exabgp(withdrawn))
    assert gone == Withdraw(refused.key, PEER)


def test_gobgps_monitor_shows_unicast_routes_too():
    path = {"nlri": {"prefix": "10.0.0.0/8"}, "attrs": [], "neighbor-ip": PEER}
    assert fed(json.dumps([path]), json.dumps([path | {"withdrawal": True}])) == [
        Unicast(Family.IPV4, 10 << 24, 8, PEER, each) for each in (Path(), None)
    ]


def test_gobgps_new_best_path_ends_the_last_one():
    line = (CORPUS / "gobgp-monitor.jsonl").read_text().split("\n")[0]
    first, second, gone = fed(line, line.replace("127.0.0.1", PEER))
    assert (first.peer, first.path, second.peer) == ("127.0.0.1", Path(local_pref=100), PEER)
    assert gone == Withdraw(first.rule.rank, first.peer)


@pytest.mark.parametrize(
    ("events", "left"),
    [
        ([], [LIMIT]),
        ([Withdraw(DROP.rank, "a")], [LIMIT]),
        ([Withdraw(DROP.rank, "b")], [LIMIT]),
        ([Withdraw(DROP.rank, "b", 7)], [DROP]),
        ([PeerLoss("f:3", "cease", "b")], [DROP]),
        ([PeerLoss("f:3", "cease", "a"), Withdraw(DROP.rank, "b", 7)], []),
        ([Announce(DROP, "a")], [DROP]),
        ([Announce(DROP, "a"), Withdraw(DROP.rank, "a")], [LIMIT]),
        ([Withdraw(DROP.rank)], []),
    ],
)
def test_a_file_keeps_rules_by_peer_and_path_id(events, left):
    table = Table()
    table.fold([Announce(DROP, "a"), Announce(LIMIT, "b", path_id=7), *events])
    assert list(table.finish().rules) == left
