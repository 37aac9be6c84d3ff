from dataclasses import replace
from ipaddress import ip_address, ip_network

import pytest

from fs2kernel.formats.events import Announce, PeerLoss, PeerUp, Withdraw
from fs2kernel.rib.guards import MOST_SESSIONS
from fs2kernel.rib.policy import BgpSession
from fs2kernel.rules.actions import DISCARD, GUARD_GROUP, Actions
from fs2kernel.rules.evaluator import Evaluator
from fs2kernel.traffic.description import described_frame
from tests.rib.feed import A, B, Feed, rule, victim

WIDE = [
    "destination 0.0.0.0/0",
    "destination 128.0.0.0/1",
    "source 0.0.0.0/1 protocol tcp udp",
    "destination ::/0",
    "destination 8000::/1",
    "destination 2000::/3",
    "source 2000::/4",
    "protocol tcp udp",
    "protocol tcp",
    "protocol !=1",
    "port >=0",
    "destination-port >0 source-port >0",
    "packet-length >0",
    "packet-length <=1500",
    "dscp 0",
    "tcp-flags A",
    "fragment !is-fragment",
    "ipv6 match fragment !is-fragment",
    "destination-bits 0.0.0.0/0.0.0.1 0.0.0.1/0.0.0.1",
    "source-bits 0.0.0.0/0.0.0.3 0.0.0.1/0.0.0.3 0.0.0.2/0.0.0.3",
]
NARROW = [
    "destination 192.0.2.1/32",
    "destination 2001:db8::/32",
    "source 10.0.0.0/8",
    "source 240.0.0.0/4",
    "source fc00::/7",
    "protocol udp source-port 123",
    "port 53",
    "protocol icmp",
    "fragment is-fragment",
    "tcp-flags =SF",
    "dscp 46",
]


@pytest.mark.parametrize("match", WIDE)
def test_a_wide_rule_is_refused_however_it_is_spelled(match):
    feed = Feed()
    feed.announce(rule(f"{match} then rate-limit 1000000000"))
    assert feed.rules
    for action in ("discard", "rate-limit 1", "rate-limit-packets 10"):
        feed.announce(rule(f"{match} then {action}"))
        assert not feed.rules and feed.refused == ["too-wide"]


@pytest.mark.parametrize("match", NARROW)
def test_a_narrow_discard_passes(match):
    feed = Feed()
    feed.announce(rule(f"{match} then discard"))
    assert feed.rules and not feed.refused


def test_without_guards_there_are_no_guard_rules_and_any_width_passes():
    feed, everything = Feed(guards=False), rule("destination 0.0.0.0/0 then discard")
    feed.send(PeerUp("", A), Announce(everything, A))
    assert list(feed.kernel.values()) == [everything]


@pytest.mark.parametrize(
    ("packet", "passes"),
    [
        ("tcp 10.0.0.1:179 > 10.0.0.9:40000", True),
        ("tcp 10.0.0.1:40000 > 10.0.0.9:179", True),
        ("tcp 10.0.0.9:40000 > 10.0.0.1:179", True),
        ("udp 10.0.0.1:40000 > 10.0.0.9:179", False),
        ("tcp 10.0.0.1:40000 > 10.0.0.9:22", False),
        ("tcp 10.0.0.1:40000 > 10.0.0.8:179", False),
        ("tcp 10.0.0.3:40000 > 10.0.0.9:179", False),
        ("tcp 10.0.0.2:1790 > 10.0.0.8:40000", True),
        ("udp 198.51.100.1:1 > 10.0.0.9:2", True),
        ("udp 10.0.0.9:1 > 198.51.100.1:2", True),
        ("icmpv6 2001:db8::1 > 2001:db8::2 icmp-type 135", True),
        ("icmpv6 2001:db8::1 > 2001:db8::2 icmp-type 136 packet-length 1000", False),
        ("icmpv6 2001:db8::1 > 2001:db8::2 icmp-type 135 icmp-code 1", False),
        ("icmpv6 2001:db8::1 > 2001:db8::2 icmp-type 134", False),
        ("icmpv6 fe80::1 > ff02::1 icmp-type 134", True),
        ("icmpv6 :: > ff02::2 icmp-type 133", True),
        ("icmpv6 fe80::1 > ff02::1 icmp-type 128", False),
    ],
)
def test_guards_run_ahead_of_a_discard_and_outlast_the_peer(packet, passes):
    session = BgpSession(ip_address(B), port=1790)
    feed = Feed(protect=(ip_network("198.51.100.0/24"),), sessions=(session,))
    feed.send(PeerUp("", A, local_address=ip_address("::ffff:10.0.0.9")), PeerLoss("", "reset", A))
    drops = [rule(f"destination {every}/0 then discard group 1.0") for every in ("0.0.0.0", "::")]
    outcome = Evaluator([*feed.kernel.values(), *drops]).evaluate(described_frame(packet))
    assert outcome.discard != passes


def test_a_peer_cannot_touch_or_pose_as_a_guard():
    feed = Feed()
    guard = next(iter(feed.kernel.values()))
    posing = replace(victim(1), actions=Actions(group=GUARD_GROUP))
    assert not feed.announce(replace(guard, actions=DISCARD), posing)
    assert feed.refused == ["reserved"] * 2
    assert not feed.send(Withdraw(guard.rank, A), PeerLoss("", "reset", A))


def test_session_guards_are_bounded_and_a_lost_peer_makes_room():
    feed = Feed()
    peers = [str(ip_address(A) + number) for number in range(MOST_SESSIONS + 1)]
    assert len(feed.send(*(PeerUp("", peer) for peer in peers))) == 2 * MOST_SESSIONS
    assert feed.refused == ["guard"]
    changes = feed.send(PeerLoss("", "reset", B), PeerUp("", peers[-1]))
    assert [change.rule is None for change in changes] == [True, True, False, False]
