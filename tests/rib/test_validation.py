import pytest

from fs2kernel.formats.events import Announce, PeerLoss
from fs2kernel.rib.policy import PeerPolicy
from tests.rib.feed import A, B, Feed, route, rule, via, victim


@pytest.mark.parametrize(
    ("wide", "own", "inner"),
    [
        ("192.0.0.0/16", "192.0.2.0/24", "192.0.2.255/32"),
        ("::/0", "2001:db8::/32", "2001:db8::/33"),
    ],
)
def test_a_rule_comes_and_goes_with_the_routes(wide, own, inner):
    feed, item = Feed(validate=True), rule(f"destination {own} then discard")
    feed.send(Announce(item, A, via(1, external=True)))
    assert not feed.rules and feed.refused == ["infeasible"]
    for event, feasible in [
        (route(wide, A, via(1, 9)), True),
        (route(inner, B, via(1)), True),
        (route(inner, B, via(2)), False),  # (c)
        (route(inner, B, None), True),
        (route(own, B, via(1)), False),  # (b)
        (PeerLoss("", "reset", B), True),
        (route(wide, A, via(3)), False),  # (d)
    ]:
        feed.send(event)
        assert bool(feed.rules) == feasible, event


@pytest.mark.parametrize(
    ("match", "switch", "feasible"),
    [
        ("source 192.0.2.1/32", {}, False),
        ("source 192.0.2.1/32", {"require_destination": False}, True),
        ("destination ::1/64-128", {}, False),
        ("destination 192.0.2.1/32", {}, True),
        ("destination 192.0.2.1/32", {"trust_local_paths": False}, False),
    ],
)
def test_the_switches(match, switch, feasible):
    feed = Feed(validate=True, **switch)
    feed.send(route("0.0.0.0/0", B, via(2)), Announce(rule(f"{match} then discard"), A))
    assert bool(feed.rules) == feasible


def test_a_redirect_to_another_origin_is_ignored_and_reported():
    item = victim(1, "mark 1 redirect-ip 198.51.100.1")
    events = route("0.0.0.0/0", A, via(1, 2)), Announce(item, A, via(1))
    feed = Feed(validate=True)
    feed.send(*events)
    assert feed.rules == {victim(1, "mark 1")} and feed.refused == ["redirect"]
    feed.send(route("198.51.100.0/24", A, via(1)))
    assert feed.rules == {item}
    trusting = Feed(validate=True, peers={A: PeerPolicy(check_redirect_origin=False)})
    trusting.send(*events)
    assert trusting.rules == {item}
