"""Which rule comes first, and what several rules add up to. Worked out by hand."""

from itertools import permutations

import pytest

from bench.frames import extension_header, udp
from fs2kernel.rules import fields
from fs2kernel.rules.components import Compare, Prefix, Term, TermList
from fs2kernel.rules.evaluator import Evaluator, Outcome
from fs2kernel.rules.fields import Family
from fs2kernel.rules.rule import Rule, by_precedence
from tests.support.frames import ip_frame, udp_frame
from tests.support.rules import rules_of

FRAME = udp_frame("192.0.2.1", 53, 80, source="198.51.100.1")


def one(line):
    (rule,) = rules_of(line).rules
    return rule


def nested(*actions):
    """Rules that all match `FRAME`, highest precedence first."""
    return [
        one(f"match destination {prefix} then {action}")
        for prefix, action in zip(
            ("192.0.2.1/32", "192.0.2.0/24", "192.0.0.0/16"), actions, strict=False
        )
    ]


@pytest.mark.parametrize(
    ("winner", "loser"),
    [
        ("destination 192.0.2.0/25", "destination 192.0.2.0/24 protocol udp port ==53"),
        ("destination 0.0.0.0/0", "source 198.51.100.1/32"),
        ("destination 192.0.2.0/24 protocol udp", "destination 192.0.2.0/24"),
        ("destination 192.0.2.0/24 source 0.0.0.0/0", "destination 192.0.2.0/24 protocol udp"),
        ("source 198.51.100.0/24", "source 198.51.0.0/16 protocol udp"),
        ("port >=0", "destination-port ==80"),
        ("destination-port ==80 ==81", "destination-port ==80"),  # 01 50 before 81 50
        ("destination-port ==80", "destination-port >=1"),  # 81 before 83
        ("destination-port <=255", "destination-port <256"),  # 85 ff before 94 01 00
    ],
)
def test_precedence_follows_section_5_1_of_rfc_8955(winner, loser):
    first, second = (one(f"ipv4 match {match} then accept") for match in (winner, loser))
    assert Evaluator([second]).evaluate(FRAME).matched == (second,)
    for rules in permutations((first, second)):
        assert Evaluator(rules).evaluate(FRAME).matched == (first,)


def test_of_disjoint_prefixes_the_lower_comes_first_whatever_the_lengths():
    prefixes = ("10.0.0.0/8", "11.0.0.1/32", "11.0.0.0/24", "12.0.0.0/7")
    rules = [one(f"match destination {prefix} then accept") for prefix in prefixes]
    assert by_precedence(reversed(rules)) == rules


def test_the_lower_ipv6_offset_comes_first():
    """RFC 8956 §4."""
    spans = ((0, 8), (1, 128), (64, 128), (64, 96))
    rules = [
        Rule(Family.IPV6, (Prefix(fields.DESTINATION, Family.IPV6, 0, length, offset),))
        for offset, length in spans
    ]
    assert by_precedence(reversed(rules)) == rules


def test_the_size_of_a_value_on_the_wire_takes_part():
    rules = [
        Rule(Family.IPV4, (TermList(fields.PORT, (Term(Compare.EQ, value, size),)),))
        for value, size in ((25, 1), (22, 2), (25, 2))
    ]
    assert by_precedence(reversed(rules)) == rules


def test_the_same_nlri_again_replaces_the_earlier_rule():
    rules = [*nested("discard"), *nested("accept")]
    assert Evaluator(rules).evaluate(FRAME) == Outcome((rules[1],))


def test_no_match_accepts():
    assert Evaluator(nested("discard")).evaluate(udp_frame("192.0.2.2")) == Outcome()


def test_an_accepting_rule_shields_its_traffic():
    rules = nested("accept", "discard")
    assert Evaluator(rules).evaluate(FRAME) == Outcome((rules[0],))


def test_a_set_terminal_bit_means_go_on_until_a_rule_without_it():
    """RFC 8955 §7.3."""
    first, second, third = nested("mark 10 continue", "rate-limit 1000", "discard")
    outcome = Evaluator([first, second, third]).evaluate(FRAME)
    assert outcome == Outcome((first, second), mark=first, byte_rate=second)


@pytest.mark.parametrize(
    "actions",
    [
        ("mark 10 rate-limit 1000 continue", "discard"),
        ("discard continue", "mark 10"),
        ("rate-limit-packets 5 continue", "rate-limit-packets 0"),
    ],
)
def test_discard_wins_wherever_it_stands(actions):
    rules = nested(*actions)
    assert Evaluator(rules).evaluate(FRAME) == Outcome(tuple(rules), discard=True)


def test_the_first_rule_with_a_kind_of_action_supplies_it():
    first, second, third = rules = nested(
        "mark 0 continue",
        "mark 20 rate-limit 9000 continue",
        "rate-limit 1 rate-limit-packets 5",
    )
    expected = Outcome(tuple(rules), mark=first, byte_rate=second, packet_rate=third)
    assert Evaluator(rules).evaluate(FRAME) == expected


def test_later_rules_see_the_dscp_that_arrived():
    rules = [*nested("mark 46 continue"), one("ipv4 match dscp ==46 then discard")]
    assert not Evaluator(rules).evaluate(FRAME).discard
    assert Evaluator(rules).evaluate(udp_frame(dscp=46)).discard


def behind_headers(octets):
    return ip_frame("2001:db8::1", 60, extension_header(17, octets) + udp(53, 53))


BY_PORT = "match destination 2001:db8::1/128 port ==53 then accept"
BY_ADDRESS = "match destination 2001:db8::/32 then accept"


def test_a_header_chain_past_192_octets_is_dropped_and_counted():
    rule = one(BY_PORT)
    assert Evaluator([rule]).evaluate(behind_headers(192)) == Outcome((rule,))
    assert Evaluator([rule]).evaluate(behind_headers(200)) == Outcome((), True, long_chain=True)


def test_a_long_chain_can_be_matched_on_the_fixed_header_instead():
    evaluator = Evaluator([one(BY_PORT), one(BY_ADDRESS)], drop_long_chains=False)
    assert evaluator.evaluate(behind_headers(200)) == Outcome((one(BY_ADDRESS),), long_chain=True)


def test_there_is_no_bound_while_no_ipv6_rule_reads_behind_the_chain():
    evaluator = Evaluator([one(BY_ADDRESS), one("ipv4 match port ==53 then discard")])
    assert evaluator.evaluate(behind_headers(200)) == Outcome((one(BY_ADDRESS),))
