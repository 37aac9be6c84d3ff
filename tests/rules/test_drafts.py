"""Bitwise filters, version 2, groups and APN, on cases worked out by hand from the drafts."""

from itertools import permutations

import pytest

from fs2kernel.rules.actions import ApnHeader
from fs2kernel.rules.codepoints import CodePoints
from fs2kernel.rules.evaluator import Evaluator
from fs2kernel.rules.packet import parse_frame
from fs2kernel.rules.rule import by_precedence
from tests.support.frames import ip_frame, udp_frame
from tests.support.rules import rules_of

HOP, SRH, OPTIONS = ApnHeader
FRAGMENT, NO_NEXT = 44, 59
ID_32 = "1308 01000000 300a0c08"  # the option of the APN draft's example
SEGMENT = "20010db8" + "00" * 12


def rule(line):
    (only,) = rules_of(line).rules
    return only


def evaluate(lines, frame):
    return Evaluator(rules_of(*lines).rules).evaluate(frame)


def matched(lines, frame):
    """The numbers of the lines that match, in the order of evaluation."""
    ids = [rule(line).id for line in lines]
    return [ids.index(found.id) for found in evaluate(lines, frame).matched]


def chained(*headers, **others):
    """Each header is its type, and in hex all behind its length octet."""
    following, chain = NO_NEXT, b""
    for kind, text in reversed(headers):
        body = bytes.fromhex(text)
        assert len(body) % 8 == 6
        following, chain = kind, bytes((following, len(body) // 8)) + body + chain
    return ip_frame("2001:db8::1", following, chain, **others)


def with_id(text):
    id_type = {8: 1, 16: 2, 32: 3}[len(text)]
    padding = "01020000" if id_type == 1 else ""
    return chained((OPTIONS, f"13{4 + len(text) // 2:02x} 0{id_type}000000 {text} {padding}"))


@pytest.mark.parametrize(
    ("match", "inside", "outside"),
    [
        ("destination-bits 0.0.0.1/0.0.0.3", "9.9.9.1 0.0.0.253", "9.9.9.3 9.9.9.0 1.1.1.2"),
        ("destination-bits 255.255.255.253/0.0.0.3", "0.0.0.1", "255.255.255.255"),
        ("destination-bits 10.0.0.1/255.0.0.1", "10.7.7.7", "10.7.7.6 11.7.7.7"),
        ("destination-bits 1.2.3.4/0.0.0.0", "0.0.0.0 255.255.255.255", "::1"),
        ("destination-bits 0.0.0.0/0.0.0.3 0.0.0.3/0.0.0.3", "1.1.1.4 1.1.1.7", "1.1.1.5 1.1.1.6"),
        ("destination 10.0.0.0/8 destination-bits 0.0.0.1/0.0.0.1", "10.0.0.1", "10.0.0.2 9.0.0.1"),
        ("destination-bits 8000::1/8000:0:0:1::1", "ff00::3", "ff00::2 7f00::1 8000:0:0:1::1"),
    ],
)
def test_a_mask_selects_address_bits(match, inside, outside):
    lines = [f"match {match} then discard"]
    addresses = [*inside.split(), *outside.split()]
    assert [to for to in addresses if matched(lines, udp_frame(to))] == inside.split()


def test_source_and_destination_filters_must_both_hold():
    lines = ["match destination-bits 0.0.0.1/0.0.0.3 source-bits 0.0.0.2/0.0.0.3 then discard"]
    pairs = [(source, to) for source in (1, 2) for to in (1, 2)]
    found = [p for p in pairs if matched(lines, udp_frame(f"1.0.0.{p[1]}", source=f"2.0.0.{p[0]}"))]
    assert found == [(2, 1)]


def test_overlapping_instances_match_once():
    lines = ["match destination-bits 0.0.0.1/0.0.0.1 0.0.0.2/0.0.0.2 then mark 1 continue"]
    assert matched(lines, udp_frame("1.1.1.3")) == [0]


def test_instances_stand_in_the_order_of_their_octets():
    typed = "0.0.0.2/0.0.0.2 0.0.0.1/0.0.0.255 0.0.0.1/0.0.0.3"
    (component,) = rule(f"match source-bits {typed} then discard").components
    assert component.instances == ((1, 3), (1, 255), (2, 2))


BITS = "match destination-bits"
PRECEDENCE = {
    "the lower value": [f"{BITS} 0.0.0.1/0.0.0.255 then", f"{BITS} 0.0.0.2/0.0.0.3 then"],
    "the lower mask, though it says less": [
        f"{BITS} 0.0.0.1/0.0.0.1 then",
        f"{BITS} 0.0.0.1/255.255.255.255 then",
    ],
    "bits outside the mask": [f"{BITS} 0.0.0.3/0.0.0.3 then", f"{BITS} 0.0.0.4/0.0.0.3 then"],
    "more instances, when the common ones are equal": [
        f"{BITS} 0.0.0.1/0.0.0.3 255.0.0.0/255.0.0.0 then",
        f"{BITS} 0.0.0.1/0.0.0.3 source-bits 0.0.0.0/0.0.0.1 then",
        f"{BITS} 0.0.0.1/0.0.0.3 then",
        f"{BITS} 0.0.0.2/0.0.0.3 0.0.0.3/0.0.0.3 then",
    ],
    "the basic family, then destination, then source": [
        "ipv4 match fragment is-fragment then order 0",
        f"{BITS} 9.9.9.9/255.255.255.255 then",
        "match source-bits 0.0.0.0/0.0.0.1 then",
    ],
    "the user order, then version 1": [
        "ipv4 match dscp 1 then order 2",
        "match destination 10.0.0.0/8 then order 256",
        "ipv4 match dscp 1 then order 4294967295",
        "match destination 0.0.0.0/32 then",
    ],
    "groups before all else, with 0 last": [
        "ipv4 match dscp 4 then group 1.2",
        "ipv4 match dscp 3 then group 1.10",
        "ipv4 match dscp 2 then group 65535.0",
        "ipv4 match dscp 1 then order 1",
        "ipv4 match dscp 0 then order 0 group 0.1",
    ],
    "an APN ID by size, mask and value": [
        "ipv6 match label 1 then",
        "ipv6 match apn-id 0x300b0000/0xffff0000 then",
        "ipv6 match apn-id 0x300a0000/0xffffff00 then",
        "ipv6 match apn-id 0x0000000000000001/0x0000000000000001 then",
    ],
}


@pytest.mark.parametrize("lines", PRECEDENCE.values(), ids=PRECEDENCE)
def test_precedence_goes_by(lines):
    rules = [rule(line.replace("then", "then discard")) for line in lines]
    assert all(by_precedence(shuffled) == rules for shuffled in permutations(rules))


def test_the_user_order_and_the_version_are_part_of_the_nlri():
    lines = [f"ipv4 match dscp 1 then discard {order}" for order in ("", "order 0", "order 1")]
    assert len({found.id for found in rules_of(*lines).rules}) == 3


HIT, MISS = "ipv4 match packet-length >=", "ipv4 match packet-length <="


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        pytest.param([(HIT, "1.1"), (HIT, "1.1")], [0], id="a match ends its sub-group"),
        pytest.param([(HIT, "1.1 continue"), (HIT, "1.1"), (HIT, "1.1")], [0, 1], id="unless T"),
        pytest.param([(HIT, "1.1"), (HIT, "1.1"), (HIT, "1.2")], [0, 2], id="the next one runs"),
        pytest.param([(MISS, "1.1"), (HIT, "1.2")], [1], id="also after a miss"),
        pytest.param([(HIT, "1.1"), (MISS, "1.2"), (HIT, "2.1")], [0], id="a match ends all"),
        pytest.param([(HIT, "1.1 continue"), (HIT, "2.1")], [0], id="T stays in its group"),
        pytest.param([(MISS, "1.1"), (HIT, "2.1"), (HIT, "0.0")], [1], id="else the next group"),
        pytest.param([(HIT, "0.1"), (MISS, "1.1"), (HIT, "0.0")], [2, 0], id="group 0 is last"),
    ],
)
def test_the_three_steps_of_grouping(rules, expected):
    lines = [f"{test}{n + 1} then accept group {group}" for n, (test, group) in enumerate(rules)]
    assert matched(lines, udp_frame()) == expected


def test_the_first_mark_wins_and_a_discard_in_any_sub_group():
    marks = [f"{HIT}2 then mark 10 group 1.1", f"{HIT}1 then mark 20 group 1.2"]
    assert evaluate(marks, udp_frame()).mark.actions.dscp == 10
    assert evaluate([*marks, f"{HIT}3 then discard group 1.3"], udp_frame()).discard
    assert not evaluate([*marks, f"{HIT}3 then discard group 2.1"], udp_frame()).discard


def test_three_sub_groups_build_one_id_and_the_ordinary_rule_is_skipped():
    lines = [
        "ipv6 match destination-port 9 then apn-mark 0x300a0000/0xffff0000 group 1.1",
        "match source 2001:db8:5::/48 then apn-mark 0x00000c00/0x0000ff00 group 1.2",
        "ipv6 match dscp 8 then apn-mark 0x00000008/0x000000ff group 1.3",
        "match destination 2001:db8::/32 then discard",
    ]
    frame = udp_frame("2001:db8::1", source="2001:db8:5::1", dscp=8)
    assert matched(lines, frame) == [0, 1, 2]
    assert evaluate(lines, frame).apn.value == 0x300A0C08
    assert evaluate(lines, udp_frame("2001:db8::1", source="::1", dscp=8)).apn.value == 0x300A0008
    assert matched(lines, udp_frame("2001:db8::1", 1, 2, source="::1")) == [3]


@pytest.mark.parametrize(
    ("apn", "matches"),
    [
        ("300a0c08", True),
        ("300b0c08", False),
        ("b00a0c08", False),
        ("00000000300a0c08", False),
        ("300a0c08" * 4, False),
    ],
)
def test_an_id_matches_under_its_mask_and_at_its_size(apn, matches):
    lines = ["ipv6 match apn-id 0x300a0000/0xffff0000 then discard"]
    assert evaluate(lines, with_id(apn)).discard == matches


def test_an_empty_mask_still_needs_an_id():
    lines = ["ipv6 match apn-id 0x00000000/0x00000000 then discard"]
    assert evaluate(lines, with_id("12345678")).discard
    assert not evaluate(lines, udp_frame("2001:db8::1")).discard


@pytest.mark.parametrize(
    ("actions", "present", "new"),
    [
        (["mark 0x11223344"], "300a0c08", "11223344"),
        (["mark 0x11223344/0x00ffff00"], "300a0c08", "00223300"),
        (["inherit 0xffff0000"], "300a0c08", "300a0000"),
        (["stitch 0x11223344/0xffff0000"], "300a0c08", "300a3344"),
        (["inherit 0xffff0000"], None, "00000000"),
        (["stitch 0x11223344/0xffff0000"], "ff" * 8, "00003344"),
        ([f"stitch 0x{'11' * 16}/0xff{'00' * 14}ff"], "ab" * 16, f"ab{'11' * 14}ab"),
        (["mark 0x11111111/0xffff0000", "mark 0x22222222/0x00ffff00"], None, "11112200"),
        (["mark 0x11111111/0xff000000", "inherit 0xffff00ff"], "300a0c08", "110a0008"),
        (["inherit 0xffff0000", "mark 0x11111111/0x000000ff"], "300a0c08", "300a0000"),
        (["mark 0x11111111/0xffff0000", f"mark 0x{'22' * 16}"], None, "11112222"),
    ],
)
def test_the_four_actions(actions, present, new):
    lines = [
        f"ipv6 match packet-length >={n} then apn-{action} group 1.{n}"
        for n, action in enumerate(actions)
    ]
    apn = evaluate(lines, with_id(present) if present else udp_frame("2001:db8::1")).apn
    assert (apn.value.to_bytes(apn.size).hex(), apn.header) == (new, OPTIONS)


def test_the_first_action_names_the_header_and_a_discard_leaves_no_id():
    lines = [
        "ipv6 match dscp 0 then apn-mark 0x00000001/0x000000ff in hop-by-hop group 1.1",
        "ipv6 match label 0 then apn-mark 0x00000100/0x0000ff00 in srh group 1.2",
    ]
    frame = udp_frame("2001:db8::1")
    assert evaluate(lines, frame).apn[:3] == (0x101, 4, HOP)
    assert evaluate([*lines, "ipv6 match dscp <9 then discard group 1.3"], frame).apn is None


def srh(routing_type=4, last_entry=0):
    return (
        SRH,
        f"0{routing_type}00 0{last_entry}000000 {SEGMENT} 050a0000 01000000 300a0c08 04020000",
    )


WITH_ID = (OPTIONS, f"{ID_32} 01020000")
OTHER_ID = "1308 01000000 ffffffff"
PLACES = {
    "hop-by-hop": ([(HOP, f"{ID_32} 01020000")], 48),
    "behind Pad1": ([(OPTIONS, f"00 {ID_32} 010100")], 49),
    "behind PadN": ([(OPTIONS, f"0100 {ID_32} 0100")], 50),
    "behind router alert": ([(HOP, f"05020000 {ID_32}")], 52),
    "with parameters": ([(OPTIONS, "130c 01008000 300a0c08 00000064")], 48),
    "in an SRH": ([srh()], 72),
    "behind a header without one": ([(HOP, "010400000000"), WITH_ID], 56),
    "in a first fragment": ([(FRAGMENT, "000100000007"), WITH_ID], 56),
    "before a later fragment": ([WITH_ID, (FRAGMENT, "000800000007")], 48),
    "the first of two options": ([(OPTIONS, f"{ID_32} {OTHER_ID} 0100")], 48),
    "the first of two headers": ([WITH_ID, (OPTIONS, f"{OTHER_ID} 01020000")], 48),
    "behind an unknown ID type": ([(OPTIONS, f"1308 04000000 ffffffff {ID_32} 0100")], 58),
    "in a later fragment's data": ([(FRAGMENT, "000800000007"), WITH_ID], None),
    "inside another option": ([(OPTIONS, f"1e0c {ID_32} 0000")], None),
    "shorter than its type says": ([(OPTIONS, "1308 02000000 300a0c08 01020000")], None),
    "longer than its header": ([(OPTIONS, "130d 01000000 300a0c08 00000000")], None),
    "in another routing type": ([srh(routing_type=3)], None),
    "within the segment list": ([srh(last_entry=1)], None),
    "in a mobility header": ([(135, WITH_ID[1])], None),
}


@pytest.mark.parametrize("tags", [(), (0x88A8, 0x8100)], ids=["untagged", "tagged"])
@pytest.mark.parametrize(("headers", "offset"), PLACES.values(), ids=PLACES)
def test_where_an_id_is_found(headers, offset, tags):
    apn = parse_frame(chained(*headers, tags=tags)).apn
    assert (apn and (apn.value, apn.size, apn.offset)) == (offset and (0x300A0C08, 4, offset))


def test_a_header_that_is_cut_short_has_no_id():
    assert parse_frame(chained(WITH_ID)[:-1]).apn is None
    assert parse_frame(chained(WITH_ID, length=55)).apn is None


def test_code_points_decide_what_is_an_id():
    points = CodePoints(apn_option=0x3E, apn_id_type_32=9)
    assert parse_frame(chained(WITH_ID), points).apn is None
    assert parse_frame(chained((HOP, "3e08 09000000 00000007 01020000")), points).apn.value == 7
