import gc
import tracemalloc
from ipaddress import ip_address, ip_network

import pytest

from fs2kernel.errors import Refusal
from fs2kernel.formats.events import Announce, EndOfRib, PeerLoss, PeerUp, Refuse, Withdraw
from fs2kernel.rib.policy import ActionKind, PeerPolicy
from fs2kernel.rules.fields import Family
from fs2kernel.rules.path import Path, Segment, SegmentType
from tests.rib.feed import A, B, C, Feed, route, rule, via, victim

BAD = Refusal("feed:1", "bad")
ONE, TWO, THREE = victim(1), victim(2), victim(3)
SIX = rule("destination 2001:db8::1/128 then discard")
LOW, HIGH = ip_address("1.1.1.1"), ip_address("200.1.1.1")


def test_what_changes_nothing_gives_no_change():
    feed = Feed()
    assert [item[1:] for item in feed.announce(ONE)] == [(ONE, "announced", A)]
    assert not feed.announce(ONE) and not feed.announce(ONE, peer=B)
    assert not feed.send(Announce(TWO, A), Withdraw(TWO.rank, A), Withdraw(ONE.rank, A))


@pytest.mark.parametrize(
    ("better", "worse"),
    [
        (via(1, 2, local_pref=101), via(1)),
        (via(1, origin=2), via(1, 2)),
        (Path(as_path=(Segment(SegmentType.SET, (1, 2, 3)),)), via(1, 2)),
        (Path(as_path=(Segment(SegmentType.CONFED_SEQUENCE, (1, 2)),)), via(1)),
        (via(1, med=9), via(1, origin=1)),
        (via(1), via(1, med=1, external=True)),
        (via(1, med=9, external=True), via(2, med=1)),
        (via(1, originator_id=LOW, cluster_list_length=2), via(1)),
        (via(1, originator_id=LOW), via(1, originator_id=LOW, cluster_list_length=1)),
    ],
)
def test_each_step_of_best_path_outweighs_the_later_ones(better, worse):
    feed, marked = Feed(), victim(1, "mark 1")
    feed.send(Announce(ONE, A, worse), Announce(marked, B, better))
    assert feed.rules == {marked}
    feed.send(Withdraw(ONE.rank, B))
    assert feed.rules == {ONE}


def test_the_router_id_comes_before_the_address():
    feed, marked = Feed(), victim(1, "mark 1")
    feed.send(Announce(ONE, A), Announce(marked, B))
    assert feed.rules == {ONE}
    feed.send(PeerUp("", A, router_id=HIGH))
    assert feed.rules == {marked}


def test_a_returning_peer_keeps_what_it_announces_again():
    feed = Feed(hold=10, stale_timeout=60)
    feed.announce(ONE, TWO, SIX)
    assert not feed.send(PeerLoss("", "reset", A), now=1)
    assert feed.rib.next_deadline() == 11
    assert feed.rib.census().peers == {"up": 0, "held": 1}
    assert not feed.send(PeerUp("", A), Announce(ONE, A), now=5)[2:]  # two guards
    assert feed.rib.census().rules["stale"] == 2
    feed.send(EndOfRib(A, Family.IPV4), now=20)
    assert feed.rules == {ONE, SIX}
    feed.send(now=65)
    assert feed.rules == {ONE} and feed.rib.next_deadline() is None


def test_adopted_rules_wait_for_every_known_peer_or_the_timeout():
    feed = Feed(stale_timeout=60, peers={C: PeerPolicy()})
    feed.rib.adopt([ONE, TWO, THREE, SIX], 0)
    feed.send(PeerUp("", B), Announce(ONE, A), EndOfRib(A), Withdraw(THREE.rank, A))
    feed.send(EndOfRib(B, Family.IPV4))
    assert feed.rules == {ONE, TWO, SIX}
    feed.send(EndOfRib(C))
    assert feed.rules == {ONE, SIX} and feed.rib.next_deadline() == 60
    feed.send(Withdraw(ONE.rank, A), now=60)
    assert not feed.rules


def test_an_adopted_rule_stays_while_its_unicast_route_is_yet_to_come():
    feed = Feed(validate=True)
    feed.rib.adopt([ONE], 0)
    feed.send(Announce(ONE, A, via(1)))
    assert feed.rules == {ONE}
    assert not feed.send(route("192.0.2.0/24", A, via(1)), EndOfRib(A))


def test_a_chain_falls_and_returns_as_one_for_its_peer_alone():
    feed = Feed()
    first, second, other = (victim(number, "discard chain 7") for number in (1, 2, 3))
    feed.send(Announce(first, A), Announce(second, A), Announce(other, B))
    feed.send(Refuse(BAD, second.rank, A))
    assert feed.rules == {other} and feed.refused == ["invalid", "chain"]
    feed.announce(second)
    assert feed.rules == {first, second, other}


def test_a_refusal_without_a_key_holds_its_chain_down_until_that_is_withdrawn():
    feed, member = Feed(), victim(1, "discard chain 7")
    feed.send(Refuse(BAD, None, A, chain=7))
    feed.announce(victim(1, "mark 1 chain 7"), member)
    assert not feed.rules and feed.refused == ["chain", "chain"]
    feed.send(Withdraw(member.rank, A), Announce(member, A))
    assert feed.rules == {member}


def test_peer_policy_binds_that_peer_and_no_static_rule():
    limits = PeerPolicy(
        destinations=(ip_network("192.0.2.0/30"),), actions=frozenset({ActionKind.DISCARD})
    )
    static = victim(9, "mark 1")
    feed = Feed(default_peer=limits, peers={B: PeerPolicy()}, static=(static,))
    wider = rule("destination 192.0.2.0/29 then discard")
    feed.announce(ONE, TWO, victim(4), wider, SIX, victim(2, "accept"), victim(3, "discard sample"))
    assert feed.refused == ["destination"] * 3 + ["action"] * 2
    feed.announce(SIX, victim(9), peer=B)
    assert feed.rules == {ONE, SIX, static}


def test_a_rule_over_the_cap_waits_for_room():
    feed = Feed(default_peer=PeerPolicy(max_rules=2))
    feed.announce(ONE, TWO, THREE, victim(2, "mark 1"))
    assert feed.rules == {ONE, victim(2, "mark 1")} and feed.refused == ["cap"]
    feed.send(Withdraw(ONE.rank, A))
    assert feed.rules == {THREE, victim(2, "mark 1")}


@pytest.mark.parametrize("validate", [False, True])
def test_nothing_is_kept_of_what_is_withdrawn(validate):
    feed = Feed(validate=validate)

    def churn(start):
        for number in range(start, start + 1000):
            prefix = f"{ip_address(0x0B000000 + number)}/32"
            item = rule(f"destination {prefix} then discard chain {number + 1}")
            feed.send(route(prefix, A, via(number + 1)), Announce(item, A), Withdraw(item.rank, A))
            if validate:
                feed.send(route(prefix, A, None))
        gc.collect()
        mine = tracemalloc.take_snapshot().filter_traces([tracemalloc.Filter(True, "*/rib/*")])
        return sum(trace.size for trace in mine.traces)

    tracemalloc.start()
    try:
        before, after = churn(0), churn(1000)
    finally:
        tracemalloc.stop()
    assert after - before < 8000
