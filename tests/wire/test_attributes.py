"""Each path attribute, good and bad, and what RFC 7606 makes of it."""

from ipaddress import IPv4Address

import pytest

from fs2kernel.formats.events import Announce, EndOfRib, PeerLoss, Refuse, Unicast, Warn, Withdraw
from fs2kernel.rules.fields import Family
from fs2kernel.rules.path import Path
from tests.wire.octets import (
    BASE,
    TCP,
    announcement,
    attribute,
    events_of,
    message,
    opening,
    reach,
    update,
    withdrawal,
)

IBGP = {"theirs": opening(), "ours": opening()}
EBGP = {"theirs": opening(65536), "ours": opening(65537)}
SHORT = {"theirs": opening(as4=False), "ours": opening()}
HOP = "400304c0000201"


def with_attribute(flags, code, value, session=IBGP):
    return events_of(announcement(changes={code: attribute(flags, code, value)}), **session)


def key():
    return events_of(announcement())[0].rule.rank


def test_every_attribute_at_once():
    changes = {
        1: "40010102",
        2: attribute(0x40, 2, "0301 0000fc00 0202 0000fbf1 00010000 0101 0000fbf2"),
        3: HOP,
        4: "80040400000007",
        6: "400600",
        7: attribute(0xE0, 7, "00010000 c0000201"),
        8: "d0080004fbf00001",
        9: "800904c0000209",
        10: attribute(0x80, 10, "00000001 00000002"),
        99: "c06301ff",
        "again": "400503000001",
    }
    (event,) = events_of(announcement(changes=changes), **IBGP)
    as_path = ((3, (64512,)), (2, (64497, 65536)), (1, (64498,)))
    assert event.path == Path(2, as_path, 7, 100, IPv4Address("192.0.2.9"), 2, False)


@pytest.mark.parametrize(
    ("flags", "code", "value", "cause"),
    [
        (0x40, 1, "03", "ORIGIN cannot be 3"),
        (0x40, 1, "0000", "ORIGIN has 2 octets"),
        (0xC0, 1, "00", "ORIGIN has the flags 0xc0"),
        (0x40, 2, "0501 0000fbf0", "unknown segment type 5"),
        (0x40, 2, "0200", "empty segment"),
        (0x40, 2, "0201 fbf0", "cut short"),
        (0x40, 2, "0201 0000fbf0 02", "stray octet"),
        (0x80, 4, "000000", "MULTI_EXIT_DISC has 3 octets"),
        (0x40, 4, "00000000", "MULTI_EXIT_DISC has the flags"),
        (0x40, 5, "00", "LOCAL_PREF has 1"),
        (0xC0, 8, "", "COMMUNITIES is empty"),
        (0xC0, 8, "0000000000", "multiple of 4"),
        (0x80, 9, "00", "ORIGINATOR_ID has 1"),
        (0x80, 10, "", "CLUSTER_LIST is empty"),
        (0xC0, 16, "80060000", "multiple of 8"),
        (0x80, 16, "8006000000000000", "has the flags 0x80"),
        (0xC0, 25, "00" * 8, "multiple of 20"),
        (0x40, 99, "", "99 is unknown; a router would reset"),
    ],
)
def test_treat_as_withdraw(flags, code, value, cause):
    (event,) = with_attribute(flags, code, value)
    assert isinstance(event, Refuse) and (event.key, event.peer) == (key(), "peer")
    assert cause in event.refusal.reason


@pytest.mark.parametrize(("code", "name"), [(1, "ORIGIN"), (2, "AS_PATH"), (5, "LOCAL_PREF")])
def test_mandatory_attributes_are_asked_of_a_known_session(code, name):
    octets = announcement(changes={code: ""})
    assert events_of(octets, **IBGP)[0].refusal.reason == f"{name} is missing"
    assert isinstance(events_of(octets)[0], Announce)


@pytest.mark.parametrize(
    ("flags", "code", "value", "session"),
    [
        (0x40, 6, "00", IBGP),
        (0xC0, 7, "fbf0 c0000201", IBGP),
        (0xC0, 7, "0000fbf0 c0000201", SHORT),
        (0xC0, 17, "0200", SHORT),
        (0xC0, 18, "00", SHORT),
    ],
)
def test_attribute_discard(flags, code, value, session):
    event, warning = with_attribute(flags, code, value, session)
    assert event.path == Path(local_pref=100) and "is ignored" in warning.message


@pytest.mark.parametrize("value", ["00", "00000001"])
@pytest.mark.parametrize(
    ("flags", "code"), [(0x40, 3), (0x40, 5), (0x80, 9), (0x80, 10), (0xC0, 17)]
)
def test_what_an_external_peer_has_no_say_in(flags, code, value):
    (event,) = with_attribute(flags, code, value, EBGP)
    assert event.path == Path(external=True)


@pytest.mark.parametrize(
    ("as4_path", "aggregator", "session", "ases"),
    [
        ("0201 00010000", "", SHORT, (64497, 65536)),
        ("0201 00010000", "", {}, (64497, 65536)),
        ("0201 00010000", "5ba0", SHORT, (64497, 65536)),
        ("0201 00010000", "fbf0", SHORT, (64497, 23456)),
        ("0203" + "00010000" * 3, "", SHORT, (64497, 23456)),
    ],
)
def test_as4_path(as4_path, aggregator, session, ases):
    changes = {2: attribute(0x40, 2, "0202 fbf1 5ba0"), 17: attribute(0xC0, 17, as4_path)}
    if aggregator:
        changes[7] = attribute(0xC0, 7, aggregator + "c0000201")
        changes[18] = attribute(0xC0, 18, "00010000 c0000201")
    assert events_of(announcement(changes=changes), **session)[0].path.as_path == ((2, ases),)


@pytest.mark.parametrize("value", ["0201 fbf1", "0201 0000fbf1"])
def test_without_opens_the_as_size_is_whichever_parses(value):
    assert with_attribute(0x40, 2, value, {})[0].path.as_path == ((2, (64497,)),)


@pytest.mark.parametrize(
    ("octets", "withdraws"),
    [
        (message(2, "0009 0000"), False),
        (update(reach() + reach()), False),
        (update("800e0400018500"), False),
        (update("800f020001"), False),
        (update(reach("04038106")), False),
        (update("c0" + reach()[2:] + "".join(BASE.values())), True),
        (update(attribute(0xC0, 15, "000185" + TCP)), True),
        (update(attribute(0x80, 15, "000185" + TCP) + "40010109"), True),
    ],
)
def test_what_would_be_a_reset(octets, withdraws):
    events = events_of(octets, **IBGP)
    assert events[-1].refusal.reason.endswith("a router would reset the session")
    assert [event.key for event in events if event.key] == [key()] * withdraws


def test_end_of_rib():
    assert events_of(withdrawal(""), update()) == [EndOfRib("peer", Family.IPV4)]


@pytest.mark.parametrize(
    ("theirs", "ours", "ids"),
    [
        ("02", "01", True),
        ("03", "03", True),
        ("01", "03", False),
        ("03", "02", False),
        ("07", "03", False),
        ("03", None, True),
        ("03", None, False),
    ],
)
def test_add_path(theirs, ours, ids):
    nlri = "00000007" * ids + TCP
    announced, withdrawn = events_of(
        announcement(nlri),
        withdrawal(nlri),
        theirs=opening(add_path="000185" + theirs),
        ours=ours and opening(add_path="000185" + ours),
    )
    assert (announced.rule.rank, announced.path_id) == (key(), 7 * ids)
    assert withdrawn == Withdraw(key(), "peer", 7 * ids)


def test_extended_open_parameters():
    theirs = message(1, "04 5ba0 005a c0000201 ff ff 0009 02 0006 4104 00010000")
    assert not events_of(announcement(), theirs=theirs, ours=opening(65536))[0].path.external


def test_only_a_later_open_loses_the_peer():
    kinds = [type(event) for event in events_of(opening(), announcement(), opening())]
    assert kinds == [Announce, PeerLoss]


def test_unicast_routes_share_their_path():
    base = "".join(BASE.values())
    ipv6 = attribute(0x80, 14, "000201 10" + "20" * 16 + "00 2020010db8")
    events = events_of(update(base + HOP, "18c63364", "19c00002ff00"), update(ipv6 + base), **IBGP)
    path = Path(local_pref=100)
    assert events == [
        Unicast(Family.IPV4, 0xC6336400, 24, "peer", None),
        Unicast(Family.IPV4, 0xC0000280, 25, "peer", path),
        Unicast(Family.IPV4, 0, 0, "peer", path),
        Unicast(Family.IPV6, 0x20010DB8 << 96, 32, "peer", path),
    ]
    assert events[1].path is events[3].path


@pytest.mark.parametrize("hop", ["", "40030100"])
def test_unicast_routes_need_a_next_hop(hop):
    warning, route = events_of(update("".join(BASE.values()) + hop, nlri="080a"), **IBGP)
    assert "NEXT_HOP" in warning.message and route.path is None


@pytest.mark.parametrize("nlri", ["21c000020100", "18c000"])
def test_bad_unicast_routes_are_a_warning(nlri):
    assert [type(event) for event in events_of(update(HOP, nlri=nlri))] == [Warn]
