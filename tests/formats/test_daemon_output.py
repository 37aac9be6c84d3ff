"""What the real daemons printed for one rule set, against the BGP messages that carried it."""

import random
import re

import pytest

from fs2kernel import load, loads
from fs2kernel.errors import RuleError
from fs2kernel.formats.bird import read_bird
from fs2kernel.formats.detection import detect_format
from fs2kernel.formats.events import Dialect, Unicast
from fs2kernel.formats.text_writer import rule_text
from fs2kernel.rules.fields import Family
from fs2kernel.rules.path import Path, Segment, SegmentType
from tests.support.rules import rules_of
from tests.wire.samples import CORPUS

NEXT_HOP, ADDRESS, PACKET_RATE = "198.51.100.4/32", "198.51.100.5/32", "192.0.2.60/32"
FRR_LOSSES = {
    PACKET_RATE: "packet rate",
    "203.0.113.0/24": "AND and OR",
    "192.0.2.128/25": "AND and OR",
    "192.0.2.20/32": "AND and OR",
    "192.0.2.42/32": "sample and continue",
    "198.51.100.2/32": "cut the route target",
}
GOBGP_TEXT_LOSSES = {NEXT_HOP: "without its type", PACKET_RATE: "packet rate", ADDRESS: "alike"}
OUTPUTS = {
    "exabgp4.jsonl": ("exabgp-json", {}),
    "exabgp5.jsonl": ("exabgp-json", {}),
    "typed/exabgp.conf typed/exabgp-withdraw.txt": ("exabgp", {}),
    "bird.txt": ("bird", {NEXT_HOP: "loses that address"}),
    "gobgp-v4.json gobgp-v6.json": ("gobgp-json", {NEXT_HOP: "loses that address"}),
    "gobgp-v4.txt gobgp-v6.txt": ("gobgp-text", GOBGP_TEXT_LOSSES),
    "frr-v4.txt frr-v6.txt": ("frr", FRR_LOSSES),
    "frr-v4.json frr-v6.json": ("frr-json", FRR_LOSSES | {NEXT_HOP: "loses that address"}),
}


def read(names, **options):
    return load(*(CORPUS / name for name in names.split()), before_peer_loss=True, **options)


def check_against_the_wire(found, losses):
    sent = read("updates.hex").rules
    assert len(sent) == 23
    kept = [rule for rule in sent if not any(prefix in rule_text(rule) for prefix in losses)]
    assert list(found.rules) == kept
    assert len(found.refused) == len(losses)
    for prefix, cause in losses.items():
        (refusal,) = (item for item in found.refused if prefix in item.text)
        assert cause in refusal.reason and "read the BGP messages" in refusal.reason


@pytest.mark.parametrize("names", OUTPUTS)
def test_one_rule_set_reads_the_same_or_is_refused_by_name(names):
    format, losses = OUTPUTS[names]
    assert {detect_format((CORPUS / name).read_text()) for name in names.split()} == {format}
    check_against_the_wire(read(names), losses)


@pytest.mark.parametrize(
    ("name", "losses"),
    [("gobgp-monitor.jsonl", {NEXT_HOP: "address"}), ("gobgp-monitor.txt", GOBGP_TEXT_LOSSES)],
)
def test_the_monitor_announces_25_withdraws_2_and_then_the_rest(name, losses):
    lines = (CORPUS / name).read_text().splitlines()
    check_against_the_wire(loads("\n".join(lines[:27])), losses)
    assert (read(name).rules, read(name).refused) == ((), ())


@pytest.mark.parametrize("name", ["exabgp4.jsonl", "exabgp5.jsonl", "from-bird/exabgp4.jsonl"])
def test_losing_exabgps_peer_empties_the_table_and_says_so(name):
    found = load(CORPUS / name)
    assert not found.rules
    assert re.search("the peer was lost .* all 2[23] of its rules", *found.warnings)


@pytest.mark.parametrize(
    "name",
    [
        "from-bird/exabgp4.jsonl",
        *(f"edge/not-equal/{name}" for name in ("bird.txt", "exabgp4.jsonl", "gobgp-v4.txt")),
        *(f"edge/redirect-as4/{name}" for name in ("bird.txt", "exabgp5.jsonl", "gobgp-v4.txt")),
        "edge/redirect-as4/frr-v4.txt",
        "edge/long244-from-bird/exabgp4.jsonl",
        *(f"edge/offset64-from-bird/{name}" for name in ("bird.txt", "exabgp5.jsonl")),
        *(f"edge/offset64-from-gobgp/{name}" for name in ("frr-v6.txt", "gobgp-v6.txt")),
        "edge/offset64-from-gobgp/exabgp4.jsonl",
        "edge/offset65-from-exabgp5/typed-exabgp.conf",
    ],
)
def test_edge_cases_read_as_they_were_sent(name):
    sent = read(f"{name.rpartition('/')[0]}/updates.hex", older_ipv6_offsets="from-gobgp" in name)
    assert sent.rules and read(name).rules == sent.rules


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("long244-from-bird/bird.txt", "cuts a rule this long short"),
        ("offset65-from-exabgp5/bird.txt", "no multiple of 8"),
        ("offset64-from-bird/exabgp4.jsonl", "UPDATE without its rule"),
        ("offset64-from-gobgp/exabgp5.jsonl", "UPDATE without its rule"),
        ("offset64-from-bird/gobgp-v6.txt", "client crashed"),
    ],
)
def test_edge_cases_that_a_daemon_garbles_are_refused(name, cause):
    found = read(f"edge/{name}")
    (refusal,) = found.refused
    assert not found.rules and cause in refusal.reason


@pytest.mark.parametrize("name", ["long244-from-bird/gobgp-v4.txt", "redirect-as4/exabgp4.jsonl"])
def test_a_daemon_that_dropped_the_rule_shows_none(name):
    found = read(f"edge/{name}")
    assert not found.refused and "holds no rules" in found.warnings[0]


@pytest.mark.parametrize("name", ["frr-v4-brief.txt", "frr-v4-brief.json"])
def test_brief_output_is_not_taken_for_accept_rules(name):
    with pytest.raises(RuleError, match=r"no actions.*flowspec detail"):
        read(name)


def test_nor_is_birds_without_all():
    lines = (CORPUS / "bird.txt").read_text().splitlines()
    found = loads("\n".join(line for line in lines if not line.startswith("\t")))
    assert not found.rules and len(found.refused) == 23
    assert all("add 'all'" in refusal.reason for refusal in found.refused)


def test_birds_static_routes_are_what_it_sent():
    assert set(read("from-bird/updates.hex").rules) < set(read("from-bird/bird-static.txt").rules)


BIRD_TWO_PEERS = """\
Table flowtab4:
 flow4 { dst 192.0.2.1/32; }  [a 15:21:26.810 from 10.0.0.1] * (100) [AS3i]
 \tBGP.origin: Incomplete
 \tBGP.as_path: (7) 1 2 {3 4}
 \tBGP.med: 5
 \tBGP.ext_community: (rt, 1, 2)
 \t\t(generic, 0x80060000, 0x0)
                      [b 2026-12-21 15:21:26 from 10.0.0.2] (100) [i]
 \tBGP.origin: IGP
"""


def test_birds_routes_have_peer_and_path_and_the_best_wins():
    other, best = read_bird(BIRD_TWO_PEERS, "bird", Dialect())
    assert (other.peer, best.peer) == ("10.0.0.2", "10.0.0.1")
    assert (best.path.origin, best.path.med) == (2, 5)
    assert best.path.as_path == (
        Segment(SegmentType.CONFED_SEQUENCE, (7,)),
        Segment(SegmentType.SEQUENCE, (1, 2)),
        Segment(SegmentType.SET, (3, 4)),
    )
    assert loads(BIRD_TWO_PEERS).rules == (best.rule,) and best.rule.actions.discards


def test_birds_unicast_routes_serve_validation():
    text = (
        "Table master4:\n10.0.0.0/8           unicast [a 15:21:26.810 from 10.0.0.1] * (100) [i]\n"
        "\tvia 10.0.0.9 on eth0\n\tType: BGP univ\n\tBGP.med: 5\n"
    )
    (route,) = read_bird(text, "bird", Dialect())
    assert route == Unicast(Family.IPV4, 10 << 24, 8, "10.0.0.1", Path(med=5))


FASTNETMON = '{"destination_prefix": "192.0.2.1/32", %s}'


@pytest.mark.parametrize(
    ("given", "text"),
    [
        (
            "announce flow route destination 192.0.2.1/32 icmp-type redirect rate-limit 5 packets",
            "icmp-type 5 then rate-limit-packets 5",
        ),
        (
            r"neighbor 10.0.0.1 announce flow route {\n match {\n destination 192.0.2.1/32;\n }"
            r"\n scope { interface-set [ transitive:input:1:7 ]; } then { copy 10.0.0.9; } }",
            "then redirect-ip 10.0.0.9 copy interface-set 7:in",
        ),
        (
            "neighbor 10.0.0.1 { family { ipv4 flow; } announce { ipv4 {\n"
            "flow destination 192.0.2.1/32 rd 1:2 discard extended-community [ target:3:4 ]; } } }",
            "rd 1:2 then discard rt 3:4",
        ),
        (
            FASTNETMON % '"source_ports": [53, 5353], "protocols": ["tcp"], "tcp_flags": ["push"], '
            '"action_type": "rate-limit", "action": {"rate": 1024}',
            "protocol tcp source-port 53 5353 tcp-flags P then rate-limit 1024",
        ),
        (
            FASTNETMON % '"action_type": "redirect", '
            '"action": {"redirect_target_as": 1, "redirect_target_value": 2}',
            "then redirect 1:2",
        ),
    ],
)
def test_other_ways_to_write_a_rule(given, text):
    found = loads(given)
    assert not found.refused
    assert found.rules == rules_of(f"match destination 192.0.2.1/32 {text}").rules


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (FASTNETMON % '"tcp_flags": ["syn|ack"], "action_type": "discard"', "which bits"),
        (FASTNETMON % '"ttls": [1], "action_type": "discard"', "'ttls' is not supported"),
        (FASTNETMON % '"action_type": "rate-limit"', "with its rate"),
        ("flow { route { match { source 10.0.0.0/8; } then { discrad; } } }", "mean 'discard'"),
        ("*> [protocol: ==udp] fictitious 00:00:16 [{Origin: i}]", "ipv4 or ipv6"),
        ("*> [source: 10.0.0.0/8] fictitious 00:00:16 [{Origin: i} {Extc", "cut short"),
        ("BGP flowspec entry: (flags 0x418)\n\tSource Address 10.0.0.0/8\n", "cut short"),
    ],
)
def test_nothing_is_guessed(given, cause):
    found = loads(given)
    (refusal,) = found.refused
    assert not found.rules and cause in refusal.reason


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("flow {\n rout a { match { source 10.0.0.0/8; } } }", ":2: unknown word 'rout'"),
        ("flow { }\nanounce flow route source 10.0.0.0/8", ":2: unknown word 'anounce'"),
        ("neighbor 10.0.0.1 withdrw flow route { match { source 10.0.0.0/8; } }", "neither"),
        ("flow {\n route { match { source 10.0.0.0/8; }", ":2: this block is never closed"),
    ],
)
def test_a_slip_in_exabgps_structure_hides_no_route(given, cause):
    with pytest.raises(RuleError, match=cause):
        loads(given)


SPLICES = [*'{}[]();,:"!&|-/ \n\x1b\u0663', "", "null", "[]", "{}", "-1", "1e999", "9" * 5000]


@pytest.mark.parametrize(
    "name", [*(names.split()[0] for names in OUTPUTS), "gobgp-monitor.jsonl", "gobgp-monitor.txt"]
)
def test_damaged_output_gives_only_our_errors_in_printable_words(name):
    draw, text = random.Random(name), (CORPUS / name).read_text()
    format, words = detect_format(text), re.findall(r'"[^"\n]*"|\w+|\W', text)
    complaints = []
    for _ in range(40):
        damaged = list(words)
        for _ in range(draw.randint(1, 12)):
            damaged[draw.randrange(len(words))] = draw.choice([*SPLICES, draw.choice(words)])
        try:
            complaints += loads("".join(damaged), format=format).refused
        except RuleError as error:
            complaints.append(error)
    assert complaints and all(str(complaint).isprintable() for complaint in complaints)
