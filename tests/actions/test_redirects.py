"""Each redirect, shown by the link that a packet leaves by and by its bytes."""

import struct
import threading
import time
from ipaddress import ip_address

import pytest

import fs2kernel
from bench.frames import DONT_FRAGMENT, DOT1AD, DOT1Q, MACS, ethernet
from bench.namespace import fresh_namespace
from fs2kernel.errors import KernelError, RefusedRulesError
from fs2kernel.kernel import clang, deploy
from fs2kernel.rules.actions import RouteTarget
from fs2kernel.wire.messages import encode_announcement, encode_message
from tests.support.enforcing import enforce
from tests.support.frames import udp_frame
from tests.support.lab import run
from tests.support.router import BOTH_BACKENDS, forwarded, ip, neighbour, neighbour_mac, sysctl
from tests.support.rules import rules_of
from tests.support.targets import NFT, XDP_CODE

V4, V6 = udp_frame("192.0.2.1", size=100), udp_frame("2001:db8::1", size=100)
BYSTANDERS = [udp_frame("192.0.2.2", size=100), udp_frame("2001:db8::2", size=100)]
MATCH4, MATCH6 = "match destination 192.0.2.1/32", "match destination 2001:db8::1/128"
TARGET = RouteTarget(64496, 1)
ROUTE_TARGETS = {
    "64496:1": TARGET,
    "192.0.2.9:2": RouteTarget(ip_address("192.0.2.9"), 2),
    "4200000000:3": RouteTarget(4200000000, 3, True),
    "[2001:db8::9]:4": RouteTarget(ip_address("2001:db8::9"), 4),
}
TO_VRF = [f"{MATCH4} then redirect 64496:1", f"{MATCH6} then redirect 64496:1"]


def to_next_hop(link, more=""):
    return [
        f"{MATCH4} then redirect-ip {neighbour(link)} {more}",
        f"{MATCH6} then redirect-ip {neighbour(link, 6)} {more}",
    ]


def out_of(link, *frames):
    return {link: [forwarded(frame, link) for frame in frames]}


def troubles():
    return [rule.trouble for rule in deploy.status(["in0"], NFT.settings())[0].rules]


def check_every_route_target_form(router, target, vrf):
    lines, frames = [], []
    for port, name in enumerate(ROUTE_TARGETS, 1):
        lines += [f"match protocol udp destination-port {port} then redirect {name}"]
        frames += [udp_frame(address, 7, port) for address in ("192.0.2.1", "2001:db8::1")]
    applied = enforce(target, ["in0"], *lines, vrfs=dict.fromkeys(ROUTE_TARGETS.values(), vrf))
    assert not applied.warnings
    assert router.send(*frames, V4, V6) == out_of("scrub", *frames) | out_of("main", V4, V6)
    assert router.send(*frames, link="in1") == out_of("main", *frames)


def test_every_route_target_form_leads_to_its_table(router, target):
    router.route("scrub", 100)
    check_every_route_target_form(router, target, 100)


@pytest.mark.vm
@BOTH_BACKENDS
def test_redirects_into_a_vrf_and_out_of_one(router, target):
    for name, table, member in (("dirty", 100, "scrub"), ("blue", 200, "spare")):
        ip(f"link add {name} up type vrf table {table}", f"link set {member} master {name}")
        router.configure(member)
        router.route(member, table)
    check_every_route_target_form(router, target, "dirty")

    ip("link set in0 master blue")
    router.configure("in0")
    enforce(target, ["in0"], *TO_VRF, vrfs={TARGET: "dirty"})
    expected = out_of("scrub", V4, V6) | out_of("spare", *BYSTANDERS)
    assert router.send(V4, V6, *BYSTANDERS) == expected
    sysctl("ipv4/conf/in0/rp_filter", 1)
    assert "rp_filter on in0" in troubles()[0]
    sysctl("ipv4/conf/in0/rp_filter", 0)

    # Only the VRF that the packets arrive in knows this next hop.
    ip("link set in1 master blue")
    router.configure("in1")
    assert not enforce(target, ["in0"], *to_next_hop("in1")).warnings
    assert router.send(V4, V6) == out_of("in1", V4, V6)


def test_traffic_for_an_empty_table_never_takes_the_main_one(router, target):
    applied = enforce(target, ["in0"], *TO_VRF, vrfs={TARGET: 100})
    assert sum("table 100 has no" in warning for warning in applied.warnings) == 2
    assert router.send(V4, V6) == {}
    assert troubles() == [f"table 100 has no IPv{n} route, so packets are dropped" for n in (4, 6)]
    router.route("scrub", 100)
    assert router.send(V4, V6) == out_of("scrub", V4, V6)
    assert troubles() == [None, None]


def announced_with_next_hop(match, address):
    """The older encoding: community 0x0800, and the target in MP_REACH_NLRI."""
    (rule,) = rules_of(f"{match} then accept").rules
    hop = ip_address(address).packed
    reach = struct.pack("!HBB", 1 if len(hop) == 4 else 2, 133, len(hop)) + hop + b"\0" + rule.nlri
    attributes = bytes([0x80, 14, len(reach)]) + reach + bytes.fromhex("c01008 0800000000000000")
    return encode_message(2, struct.pack("!HH", 0, len(attributes)) + attributes)


def test_both_encodings_of_redirect_to_ip(router, target):
    newer = [encode_announcement(rule) for rule in rules_of(*to_next_hop("scrub")).rules]
    older = [
        announced_with_next_hop(match, neighbour("spare", version))
        for match, version in ((MATCH4, 4), (MATCH6, 6))
    ]
    for link, messages in (("scrub", newer), ("spare", older)):
        rules = fs2kernel.loads("".join(f"{item.hex()}\n" for item in messages), format="hex")
        assert not fs2kernel.apply(rules, ["in0"], target.settings()).warnings
        expected = out_of(link, V4, V6) | out_of("main", *BYSTANDERS)
        assert router.send(V4, V6, *BYSTANDERS) == expected


def test_a_copy_leaves_the_original_on_its_way(router, target):
    enforce(target, ["in0"], *to_next_hop("scrub", "copy"))
    expected = out_of("scrub", V4, V6) | out_of("main", V4, V6, *BYSTANDERS)
    assert router.send(V4, V6, *BYSTANDERS) == expected
    tagged = [udp_frame("192.0.2.1", size=100, tags=tags) for tags in ([DOT1Q], [DOT1AD, DOT1Q])]
    assert router.send(*tagged) == out_of("scrub", V4, V4)
    assert router.send(V6[:21] + b"\1" + V6[22:]).get("scrub") is None  # its last hop


def test_an_indirection_leads_to_the_next_hop_of_the_family(router, target):
    hops = {(0, 7): tuple(ip_address(neighbour("scrub", version)) for version in (4, 6))}
    enforce(target, ["in0"], "match protocol udp then redirect-id 7", next_hops=hops)
    assert router.send(V4, V6) == out_of("scrub", V4, V6)


def test_changes_of_route_and_neighbour_are_followed(router, target):
    hops = {4: "198.18.0.1", 6: "fd99::1"}
    lines = [f"{MATCH4} then redirect-ip {hops[4]}", f"{MATCH6} then redirect-ip {hops[6]}"]
    ip(*(f"route add unreachable {hop}" for hop in hops.values()))
    applied = enforce(target, ["in0"], *lines)
    assert sum("is unreachable" in warning for warning in applied.warnings) == 2
    assert router.send(V4, V6) == out_of("main", V4, V6)
    for link in ("scrub", "spare"):
        ip(*(f"route replace {hop} via {neighbour(link, n)}" for n, hop in hops.items()))
        assert router.send(V4, V6) == out_of(link, V4, V6)
    assert troubles() == ["packets that found the next hop unreachable: 1"] * 2

    mac = bytes.fromhex("020000000777")
    ip(*(f"neigh replace {neighbour('spare', n)} lladdr {mac.hex(':')} dev spare" for n in hops))
    assert router.send(V4, V6) == {"spare": [forwarded(frame, "spare", mac) for frame in (V4, V6)]}

    ip(f"neigh delete {neighbour('spare')} dev spare")
    (question,) = router.send(V4)["spare"]
    assert question[38:42] == ip_address(neighbour("spare")).packed
    answer = question[14:20] + b"\0\2" + neighbour_mac("spare") + question[38:42] + question[22:32]
    assert router.send(ethernet(answer, 0x0806), link="spare") == out_of("spare", V4)


def test_the_kernel_keeps_to_the_mtu_of_the_next_hops_path(router, target):
    ip("link set scrub mtu 1300", f"route add 198.51.100.1 via {neighbour('in0')}")
    enforce(target, ["in0"], *to_next_hop("scrub"))
    pieces = router.send(udp_frame("192.0.2.1", size=1400))["scrub"]
    assert [len(piece) - len(MACS) - 2 for piece in pieces] == [1300, 120]
    (error,) = router.send(udp_frame("192.0.2.1", size=1400, fragment=DONT_FRAGMENT))["in0"]
    assert struct.unpack_from("!BB4xH", error, 34) == (3, 4, 1300)


def test_a_redirect_goes_together_with_later_rules_a_mark_and_a_rate(router, target):
    enforce(
        target,
        ["in0"],
        f"{MATCH4} then redirect-ip {neighbour('scrub')} continue",
        f"match destination 192.0.2.0/24 then redirect-ip {neighbour('spare')} mark 46 "
        "rate-limit-packets 1",
    )
    arrived = router.send(*[V4] * 20)
    assert set(arrived) == {"scrub"}
    assert set(arrived["scrub"]) == {forwarded(udp_frame(size=100, dscp=46), "scrub")}
    assert len(arrived["scrub"]) < 10


def test_the_operators_marks_rules_and_routes_still_work(router, target):
    hook = "type filter hook ingress device in0 priority -1000; meta mark set 0x50005;"
    run("nft", "-f", "-", stdin=f"table netdev own {{ chain marks {{ {hook} }}; }}\n")
    seen = "type filter hook forward priority 0; meta mark & 0xffff00ff != 0x50005 drop;"
    run("nft", "-f", "-", stdin=f"table inet own {{ chain check {{ {seen} }}; }}\n")
    if target is not NFT:
        # nftables runs after XDP's mark is set, so here the operator must keep our bits.
        run("nft", "flush chain netdev own marks")
        run("nft", "add rule netdev own marks meta mark set meta mark | 0x50005")
    router.route("spare", 48000)
    for family in ("-4", "-6"):
        run("ip", family, "rule", "add", "priority", "2000", "fwmark", "5/0xff", "lookup", "48000")
    with pytest.raises(KernelError, match="table 48000 holds routes that are not ours"):
        enforce(target, ["in0"], *to_next_hop("scrub"))
    site = {"mark_mask": 0xFF00, "tables": range(300, 310), "rule_priority": 77}
    enforce(target, ["in0"], *to_next_hop("scrub"), **site)
    expected = out_of("scrub", V4, V6) | out_of("spare", *BYSTANDERS)
    assert router.send(V4, V6, *BYSTANDERS) == expected
    assert "77:\tfrom all fwmark 0x1000/0xf000 lookup 300" in run("ip", "rule")
    with pytest.raises(KernelError, match="use the mark mask 0xff00"):
        enforce(target, ["in0"], *to_next_hop("spare"), tables=range(300, 310))
    assert router.send(V4, V6) == out_of("scrub", V4, V6)


def test_applying_again_under_traffic_misdirects_nothing(router, target):
    router.route("spare", 100)
    steady = to_next_hop("scrub")[0]
    others = [f"match destination 192.0.2.0/32 then redirect-ip {neighbour('spare')}", TO_VRF[1]]
    enforce(target, ["in0"], steady)
    done, sent = threading.Event(), []

    def flood():
        while not done.is_set() and len(sent) < 30_000:
            sent.append(router.inject(V4))
            time.sleep(0.0005)

    sender = threading.Thread(target=flood)
    sender.start()
    try:
        other_backend = XDP_CODE if target is NFT else NFT
        for step, lines in ((target, others), (other_backend, others[1:]), (target, others[:1])):
            enforce(step, ["in0"], *lines, steady, vrfs={TARGET: 100})
    finally:
        done.set()
        sender.join()
    arrived = router.collect()
    assert set(arrived) == {"scrub"}
    # The kernel drops what waits in a veth's ring when XDP comes or goes.
    assert len(sent) - 10 <= len(arrived["scrub"]) <= len(sent)


def test_without_clang_nftables_refuses_only_redirects_to_a_next_hop(router, monkeypatch):
    monkeypatch.setattr(clang.shutil, "which", lambda name, **_: _only_nft(name))
    router.route("spare", 100)
    rules, settings = rules_of(to_next_hop("scrub")[0], TO_VRF[1]), NFT.settings(vrfs={TARGET: 100})
    with pytest.raises(RefusedRulesError, match="clang is not installed"):
        deploy.apply(rules, ["in0"], settings)
    applied = deploy.apply(rules, ["in0"], settings, keep_going=True)
    assert [refusal.rule_id for refusal in applied.refused] == [rules.rules[0].id]
    assert router.send(V4, V6) == out_of("main", V4) | out_of("spare", V6)


def _only_nft(name):
    return name if name == "nft" else None


def test_a_machine_without_any_address_takes_a_redirect_and_warns(state_dir):
    with fresh_namespace():
        ip("link add in0 type veth peer name out0")
        applied = enforce(NFT, ["in0"], "match source 192.0.2.0/24 then redirect-ip 198.51.100.2")
        assert applied.rules == 1
        assert applied.warnings
        assert run("ip", "-4", "route", "show", "table", "local") == ""
