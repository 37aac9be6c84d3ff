"""APN IDs at every offset, many stages, and the room for a packet's state."""

from dataclasses import replace

import pytest

from bench.frames import UDP, udp
from fs2kernel.backends.nft import compile_ruleset
from fs2kernel.errors import RefusedRulesError
from fs2kernel.lower.program import lower
from fs2kernel.rules.codepoints import DEFAULT_CODE_POINTS
from fs2kernel.rules.packet import MAX_CHAIN
from fs2kernel.settings import Settings
from tests.support.comparison import assert_agrees, outcomes
from tests.support.frames import ip_frame, udp_frame
from tests.support.lab import run
from tests.support.rules import rules_of
from tests.support.targets import NFT

ID = bytes(range(0xA1, 0xB1))
ID_TYPES = {size: kind for kind, size in DEFAULT_CODE_POINTS.apn_id_sizes.items()}
ID_RULES = [
    f"ipv6 match destination-port 9 apn-id 0x{ID[:size].hex()}/0x{'ff' * size} then mark {size}"
    for size in ID_TYPES
]


def with_id(size, gap, segments, tags, cut=0):
    """The ID is behind an option of `gap` octets. `cut` takes octets off its header's length."""
    other = bytes([0x1E, gap - 2]) + b"\x13" * (gap - 2) if gap > 1 else bytes(gap)
    apn = bytes([ID_TYPES[size], 0, 0, 0]) + ID[:size]
    if segments:
        body = bytes([4, 0, segments - 1, 0, 0, 0]) + b"\x05" * 16 * segments + other
        body += bytes([DEFAULT_CODE_POINTS.apn_srh_tlv, len(apn) + 2, 0, 0]) + apn
    else:
        body = other + bytes([DEFAULT_CODE_POINTS.apn_option, len(apn)]) + apn
    body += bytes(-(len(body) + 2) % 8)
    header = bytes([UDP, (len(body) + 2 - cut) // 8 - 1]) + body
    return ip_frame("2001:db8::1", 43 if segments else 60, header + udp(), tags=tags)


@pytest.mark.parametrize("tags", [(), (0x88A8, 0x8100)], ids=["untagged", "two tags"])
def test_an_id_is_found_at_every_offset_and_put_back(lab, tags):
    rules = rules_of(*ID_RULES, "ipv6 match apn-id 0x00000000/0x00000000 then discard").rules
    shapes = [(size, gap, n) for size in ID_TYPES for gap in range(MAX_CHAIN) for n in (0, 1, 6)]
    frames = [with_id(*shape, tags) for shape in shapes]
    assert all(x.mark or x.long_chain for x in outcomes(rules, frames))
    frames += [with_id(*shape, tags, cut=8) for shape in shapes]
    assert_agrees(lab, NFT.settings(), rules, frames)


def test_no_options_are_walked_unless_a_rule_reads_an_id():
    def ruleset(line):
        return compile_ruleset(lower(rules_of(line), Settings()), [])

    assert "ipv6_options" in ruleset(ID_RULES[0])
    assert "ipv6_options" not in ruleset("ipv6 match protocol udp then apn-mark 0x00000001")


def test_a_listing_with_ids_loads_again(lab):
    ruleset = compile_ruleset(lower(rules_of(*ID_RULES), Settings()), [lab.device])
    frames = [with_id(size, gap, gap % 2, ()) for size in ID_TYPES for gap in range(40)]
    run("nft", "-f", "-", stdin=ruleset)
    marked = lab.send(frames)
    listing = run("nft", "list", "table", "netdev", "fs2kernel")
    run("nft", "-f", "-", stdin=f"delete table netdev fs2kernel\n{listing}")
    assert lab.send(frames) == marked != frames


def test_hundreds_of_stages(lab):
    lines = [
        f"ipv4 match destination-port {n}-{n + 5} then {f'mark {n % 64}' if n % 3 else 'accept'} "
        f"group {n // 8}.{n // 2}"
        for n in range(600)
    ]
    frames = [udp_frame(destination_port=n) for n in range(620)]
    assert_agrees(lab, NFT.settings(), rules_of(*lines).rules, frames)


def test_the_longest_rule_fits_the_kernel(namespace):
    lists = ("destination-port", "source-port", "packet-length", "dscp", "label")
    match = " ".join(f"{name} 41-42 44-45 48-49 52-53" for name in lists)
    rule_set = rules_of(
        f"match destination 2001:db8::/99 source 2001:db8::/101 {match} "
        "tcp-flags =F&!S&!R&!P =R&!S&!F&!P =S&=R&!F&!P =P&!S&!R&!F fragment !=first-fragment "
        f"source-bits ::1/::1 ::2/::2 ::4/::4 ::8/::8 apn-id 0x{ID.hex()}/0x{'f7' * 16} "
        "then rate-limit 1000 sample",
        "ipv6 match dscp 1 then discard group 1.1",
    )
    run("nft", "-f", "-", stdin=compile_ruleset(lower(rule_set, Settings()), []))


def test_only_the_last_rules_are_refused_when_the_state_has_no_room():
    lines = [f"ipv6 match label {n} then apn-mark 0x{n:08x}" for n in range(1, 41)]
    rule_set = rules_of(*ID_RULES, *lines)
    narrow = Settings(mark_mask=0x00F00000)
    compile_ruleset(lower(rule_set, Settings()), [])
    with pytest.raises(RefusedRulesError, match="widen --mark-mask") as caught:
        compile_ruleset(lower(rule_set, narrow), [])
    kept = len(rule_set.rules) - len(caught.value.refused)
    assert [x.rule_id for x in caught.value.refused] == [x.id for x in rule_set.rules[kept:]]
    compile_ruleset(lower(replace(rule_set, rules=rule_set.rules[:kept]), narrow), [])
    with pytest.raises(RefusedRulesError):
        compile_ruleset(lower(replace(rule_set, rules=rule_set.rules[: kept + 1]), narrow), [])
