"""What `explain` says of redirects, samples, rates and scopes."""

import pytest

VICTIM = "match destination 192.0.2.1/32"
PACKET = ("--packet", "dst 192.0.2.1")
SITE = ("--vrf", "64496:1=100", "--vrf", "64496:2=absent0", "--next-hop", "7=198.51.100.7")


@pytest.mark.parametrize(
    ("action", "words", "fields"),
    [
        ("redirect 64496:1", "to table 100", {"table": 100, "unresolved": None}),
        ("redirect 64496:1 redirect-ip 198.51.100.2", "to table 100", {"next_hop": None}),
        ("redirect-ip 198.51.100.2", "to next hop 198.51.100.2", {"copy": False}),
        ("redirect-id 7 copy", "a copy to next hop 198.51.100.7", {"copy": True}),
        ("redirect 64496:2", "unresolved: route target 64496:2 is mapped", {"vrf": "absent0"}),
        ("redirect 64496:9", "unresolved: route target 64496:9 is not mapped", {"table": None}),
        ("redirect-id 8", "unresolved: indirection 8 has no ipv4 next hop", {"next_hop": None}),
    ],
)
def test_it_says_where_a_redirect_leads(cli, rules, action, words, fields):
    arguments = ("explain", rules(f"{VICTIM} then {action}"), *PACKET, *SITE)
    result = cli(*arguments)
    assert (result.status, result.err) == (0, "") and f"  redirect: {words}" in result.out
    assert fields.items() <= cli(*arguments, "--json").json["packets"][0]["redirect"].items()


def test_the_actions_of_several_rules_are_shown_together(cli, rules):
    later = "match destination 192.0.2.0/24 then rate-limit 9 rate-limit-packets 50 mark 3"
    arguments = ("explain", rules(f"{VICTIM} then rate-limit 1000 sample continue", later), *PACKET)
    assert "outcome: rate-limit 1000 rate-limit-packets 50 mark 3 sample\n" in cli(*arguments).out
    (packet,) = cli(*arguments, "--json").json["packets"]
    kinds = ("byte_rate", "packet_rate", "dscp", "sample", "redirect")
    assert [packet[kind] for kind in kinds] == [1000, 50, 3, True, None]


@pytest.mark.parametrize(
    ("then", "flags", "verdict", "warning"),
    [
        ("discard interface-set 1", "", "accept", "name one with --dev"),
        ("discard rt 64496:1 rd 1:1", "", "accept", "name one with --dev"),
        ("discard interface-set 1", "--dev a", "discard", None),
        ("discard interface-set 1", "--dev b", "accept", "not for b inbound"),
        ("discard interface-set 1", "--dev a --outbound", "accept", "not for a outbound"),
        ("discard interface-set 1:out", "--dev a --outbound", "discard", None),
        ("discard", "--dev a --outbound", "accept", "not for a outbound"),
        ("discard rt 64496:9 rd 1:1", "--dev a", "accept", "apply would refuse"),
        ("redirect 64496:9 interface-set 1", "--dev a", "redirect", None),
        ("redirect 64496:1 interface-set 1:both", "--dev a", "accept", "routed already"),
    ],
)
def test_a_rule_out_of_scope_is_left_out_and_named(cli, rules, then, flags, verdict, warning):
    site = (*SITE, "--interface-group", "1=a", *flags.split())
    result = cli("explain", rules(f"{VICTIM} then {then}"), *PACKET, *site, "--json")
    assert (result.status, result.json["packets"][0]["verdict"]) == (0, verdict)
    if warning:
        assert warning in result.err and result.json["rules"][0]["id"] in result.err
    else:
        assert result.err == ""


def test_outbound_needs_an_interface(cli, rules):
    result = cli("explain", rules(f"{VICTIM} then discard"), *PACKET, "--outbound")
    assert result.status == 2 and "--dev" in result.err
