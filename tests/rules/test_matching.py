"""Which packets a component matches. Every verdict is worked out by hand from the RFC named."""

import pytest

from bench.frames import (
    DONT_FRAGMENT,
    DOT1AD,
    DOT1Q,
    MORE_FRAGMENTS,
    ethernet,
    extension_header,
    fragment_header,
    icmp,
    tcp,
    udp,
)
from fs2kernel.rules import fields
from fs2kernel.rules.components import Bits, Compare, Prefix, Term, TermList
from fs2kernel.rules.evaluator import Evaluator
from fs2kernel.rules.fields import Family, Syntax
from fs2kernel.rules.rule import Rule
from tests.support.frames import icmp_frame, ip_frame, tcp_frame, udp_frame
from tests.support.rules import rules_of

V4, V6 = "192.0.2.1", "2001:db8::1"
FIN, SYN, ACK = 0x01, 0x02, 0x10
DNS = udp(53, 53)


def matching(rules, frames):
    """One character for each frame: `x` for a match, `.` for none."""
    evaluator = Evaluator(rules)
    return "".join("x" if evaluator.evaluate(frame).matched else "." for frame in frames)


def by_text(match, *frames):
    return matching(rules_of(f"match {match} then accept").rules, frames)


def by_terms(kind, terms, *frames):
    """`terms` are (operator bits, value, ANDed), as on the wire."""
    operator = Compare if kind.syntax is Syntax.NUMERIC else Bits
    made = [Term(operator(bits), value, max(kind.sizes), *rest) for bits, value, *rest in terms]
    return matching([Rule(family, (TermList(kind, tuple(made)),)) for family in Family], frames)


def to_ports(*ports):
    return [udp_frame(destination_port=port) for port in ports]


@pytest.mark.parametrize(
    ("bits", "below_equal_above"),
    list(enumerate(["...", ".x.", "..x", ".xx", "x..", "xx.", "x.x", "xxx"])),
)
def test_numeric_operators_follow_table_1_of_rfc_8955(bits, below_equal_above):
    frames = to_ports(79, 80, 81)
    assert by_terms(fields.DESTINATION_PORT, [(bits, 80)], *frames) == below_equal_above


@pytest.mark.parametrize(
    ("bits", "none_one_both_more", "with_no_bits"),
    [
        (0b00, ".xxx", "...."),
        (0b01, "..xx", "xxxx"),
        (0b10, "x...", "xxxx"),
        (0b11, "xx..", "...."),
    ],
)
def test_the_match_bit_means_all_and_its_absence_any(bits, none_one_both_more, with_no_bits):
    """RFC 8955 §4.2.1.2."""
    frames = [tcp_frame(flags=flags) for flags in (FIN, SYN, SYN | ACK, SYN | ACK | FIN)]
    assert by_terms(fields.TCP_FLAGS, [(bits, SYN | ACK)], *frames) == none_one_both_more
    assert by_terms(fields.TCP_FLAGS, [(bits, 0)], *frames) == with_no_bits


def test_and_joins_a_term_to_the_one_before_and_binds_tighter_than_or():
    """RFC 8955 §4.2.1.1: ==8080, or >=137 and <=139."""
    terms = [(0b001, 8080), (0b011, 137), (0b101, 139, True)]
    frames = to_ports(136, 137, 139, 140, 8080)
    assert by_terms(fields.DESTINATION_PORT, terms, *frames) == ".xx.x"


def test_a_value_too_large_for_its_field_is_not_truncated():
    assert by_terms(fields.PROTOCOL, [(0b001, 256 + 17)], udp_frame()) == "."
    assert by_terms(fields.PROTOCOL, [(0b100, 256)], udp_frame()) == "x"


def test_prefixes_hold_from_their_first_address_to_their_last():
    edges = ("192.0.2.63", "192.0.2.64", "192.0.2.127", "192.0.2.128")
    assert by_text("destination 192.0.2.64/26", *map(udp_frame, edges)) == ".xx."
    assert by_text("source 192.0.2.64/26", *(udp_frame(source=at) for at in edges)) == ".xx."
    assert by_text("source 192.0.2.64/26", udp_frame("192.0.2.64")) == "."


def test_a_rule_matches_only_its_own_family():
    assert by_text("destination 0.0.0.0/0", udp_frame(V4), udp_frame(V6)) == "x."
    assert by_text("destination ::/0", udp_frame(V4), udp_frame(V6)) == ".x"


def test_an_ipv6_prefix_with_an_offset_ends_at_its_length():
    """RFC 8956 §3.8.1: ::1234:5678:9a00:0/64-104 compares bits 64 to 103."""
    prefix = Prefix(fields.SOURCE, Family.IPV6, 0x1234_5678_9A00_0000, length=104, offset=64)
    sources = (
        "::1234:5678:9a00:0",
        "ffff:ffff:ffff:ffff:1234:5678:9aff:ffff",
        "::9234:5678:9a00:0",
        "::1234:5678:9b00:0",
    )
    frames = [udp_frame(V6, source=source) for source in sources]
    assert matching([Rule(Family.IPV6, (prefix,))], frames) == "xx.."


def test_all_components_must_match():
    """RFC 8955 §4.3.1."""
    frames = [
        tcp_frame(V4, 1, 25),
        tcp_frame("192.0.3.1", 1, 25),
        udp_frame(V4, 1, 25),
        tcp_frame(),
    ]
    assert by_text("destination 192.0.2.0/24 protocol tcp port ==25", *frames) == "x..."


def test_port_takes_either_port_but_never_half_of_each():
    frames = [udp_frame(V4, *ports) for ports in ((15, 1), (1, 15), (15, 15), (5, 25))]
    assert by_text("port >=10&<=20", *frames) == "xxx."
    assert by_text("source-port >=10&<=20", *frames) == "x.x."
    assert by_text("destination-port >=10&<=20", *frames) == ".xx."


@pytest.mark.parametrize("kind", [fields.PORT, fields.SOURCE_PORT, fields.DESTINATION_PORT])
@pytest.mark.parametrize("term", [(0b001, 53), (0b110, 80), (0b111, 0)], ids=["==", "!=", "true"])
def test_only_tcp_and_udp_have_ports_and_only_at_offset_zero(kind, term):
    """RFC 8955 §4.2.2.4, whatever the operator."""
    protocols = [ip_frame(V4, protocol, DNS) for protocol in (6, 17, 1, 132)]
    assert by_terms(kind, [term], *protocols) == "xx.."
    words = (MORE_FRAGMENTS, MORE_FRAGMENTS | 1, 1)
    assert by_terms(kind, [term], *(ip_frame(V4, 17, DNS, fragment=w) for w in words)) == "x.."
    headers = (fragment_header(17, 0, True), fragment_header(17), fragment_header(17, 1))
    assert by_terms(kind, [term], *(ip_frame(V6, 44, h + DNS) for h in headers)) == "xx."


def test_icmp_is_protocol_1_in_ipv4_and_58_in_ipv6():
    """RFC 8955 §4.2.2.7, RFC 8956 §3.4."""
    pairs = ((V4, 1), (V6, 58), (V4, 58), (V6, 1), (V4, 17))
    frames = [ip_frame(address, protocol, icmp(3, 4)) for address, protocol in pairs]
    assert by_text("icmp-type ==3", *frames, icmp_frame(V4, 4, 3)) == "xx...."
    assert by_text("icmp-code ==4", *frames, icmp_frame(V4, 4, 3)) == "xx...."


def test_tcp_flags_need_tcp_and_leave_out_the_data_offset():
    """RFC 8955 §4.2.2.9."""
    assert by_terms(fields.TCP_FLAGS, [(0b10, ACK)], tcp_frame(), ip_frame(V4, 17, tcp())) == "x."
    frames = (tcp_frame(flags=0x102), tcp_frame(flags=0x002))
    assert by_terms(fields.TCP_FLAGS, [(0b01, 0x102)], *frames) == "x."
    assert by_terms(fields.TCP_FLAGS, [(0b00, 0xF000)], *frames) == ".."


def test_packet_length_has_the_ip_header_and_nothing_of_ethernet():
    """RFC 8955 §4.2.2.10."""
    right = [udp_frame(V4, size=100), udp_frame(V6, size=100), udp_frame(size=100) + bytes(9)]
    wrong = [udp_frame(V4, size=86), udp_frame(V4, size=120), udp_frame(V6, size=140)]
    assert by_text("packet-length ==100", *right, *wrong) == "xxx..."
    assert by_text("packet-length >65535", udp_frame(V6, length=65536)) == "x"


@pytest.mark.parametrize("address", [V4, V6])
def test_dscp_leaves_out_ecn(address):
    frames = [udp_frame(address, dscp=d, ecn=e) for d, e in ((46, 0), (46, 3), (11, 2), (47, 0))]
    assert by_text("dscp ==46", *frames) == "xx.."


def test_the_flow_label_has_twenty_bits():
    """RFC 8956 §3.7."""
    frames = [udp_frame(V6, label=label, dscp=63, ecn=3) for label in (0xABCDE, 0xBCDE)]
    assert by_text(f"destination ::/0 label =={0xABCDE}", *frames) == "x."


@pytest.mark.parametrize(
    ("bit", "whole_first_middle_last"), [(0x02, "..xx"), (0x04, ".x.."), (0x08, "...x")]
)
def test_fragment_bits(bit, whole_first_middle_last):
    """RFC 8955 §4.2.2.12 and RFC 8956 §3.6: a first fragment is not "is a fragment"."""
    positions = ((0, False), (0, True), (9, True), (9, False))
    ipv4 = [udp_frame(fragment=offset | more * MORE_FRAGMENTS) for offset, more in positions]
    ipv6 = [ip_frame(V6, 44, fragment_header(17, *position) + DNS) for position in positions]
    assert by_terms(fields.FRAGMENT, [(0b01, bit)], *ipv4, *ipv6) == whole_first_middle_last * 2


def test_dont_fragment_is_ipv4_only():
    frames = (udp_frame(fragment=DONT_FRAGMENT), udp_frame(), udp_frame(V6))
    assert by_terms(fields.FRAGMENT, [(0b01, 0x01)], *frames) == "x.."


def test_the_ipv6_protocol_is_the_first_that_is_no_extension_header():
    """RFC 8956 §3.3."""
    chain = extension_header(43) + extension_header(60, 24) + extension_header(17, 16)
    frames = (ip_frame(V6, 0, chain + DNS), ip_frame(V6, 44, fragment_header(17, 5) + DNS))
    assert by_text("protocol udp", *frames) == "xx"
    assert by_text("protocol ==0 ==43 ==44 ==60", *frames) == ".."
    assert by_text("port ==53", *frames) == "x."


def test_a_later_fragment_does_not_show_a_protocol_behind_further_headers():
    frame = ip_frame(V6, 44, fragment_header(60, 5) + extension_header(17) + DNS)
    assert by_terms(fields.PROTOCOL, [(0b111, 0)], frame) == "."


@pytest.mark.parametrize("protocol", [50, 51])
def test_nothing_behind_esp_or_ah_is_read(protocol):
    frame = ip_frame(V6, protocol, extension_header(17) + DNS)
    assert by_text(f"protocol =={protocol}", frame) + by_text("port ==53", frame) == "x."


def test_options_and_two_vlan_tags_hide_nothing():
    tags = ((DOT1Q,), (DOT1AD, DOT1Q), (DOT1Q,) * 3)
    assert by_text("port ==53", *(ip_frame(V4, 17, DNS, tags=each) for each in tags)) == "xx."
    frames = (ip_frame(V4, 17, DNS, options=udp()), ip_frame(V4, 17, udp(), options=DNS))
    assert by_text("port ==53", *frames) == "x."


@pytest.mark.parametrize(("address", "header"), [(V4, 20), (V6, 40)])
@pytest.mark.parametrize(
    ("kind", "protocol", "octets"),
    [(fields.SOURCE_PORT, 17, 2), (fields.DESTINATION_PORT, 17, 4), (fields.TCP_FLAGS, 6, 14)],
)
def test_a_field_ends_with_the_frame_or_the_ip_length(address, header, kind, protocol, octets):
    always = [(0b111 if kind.syntax is Syntax.NUMERIC else 0b01, 0)]
    ends = (header + octets, header + octets - 1)
    cut = [ip_frame(address, protocol, tcp())[: 14 + end] for end in ends]
    padded = [ip_frame(address, protocol, tcp(), length=end) for end in ends]
    assert by_terms(kind, always, *cut, *padded) == "x.x."


def test_a_frame_without_a_whole_ip_header_matches_nothing():
    packet = udp_frame()[14:]
    frames = [udp_frame()[:33], udp_frame(V6)[:53], ethernet(packet, 0x0806), b""]
    frames += [ethernet(b"\x44" + packet[1:]), ethernet(packet + bytes(20), 0x86DD)]
    assert by_terms(fields.DSCP, [(0b111, 0)], udp_frame()[:34], *frames) == "x......"
