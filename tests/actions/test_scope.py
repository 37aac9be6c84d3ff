"""Interface sets and VPN rules: real packets on each interface, and `explain` beside them."""

import socket
from contextlib import suppress

import pytest

from bench.frames import UDP, ethernet
from bench.namespace import one_cpu
from fs2kernel import RefusedRulesError, apply, explain, status
from fs2kernel.rules.actions import RouteTarget
from tests.support.enforcing import counts_of, enforce
from tests.support.frames import ip_frame, udp_frame
from tests.support.lab import run
from tests.support.rules import rules_of
from tests.support.sampling import sampling
from tests.support.targets import NFT, XDP_CODE

LAST = ethernet(bytes(46), 0x88B5)


def leaving(device, frames):
    """The frames that get out through a lab's device, and so reach its sender."""
    with (
        one_cpu(),
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as near,
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as far,
    ):
        near.bind((device, 0))
        far.bind((device.replace("in", "send"), 3))
        far.settimeout(10)
        for frame in [*frames, LAST]:
            with suppress(OSError):  # the sender is told of a drop
                near.send(frame)
        return list(iter(lambda: far.recv(2048), LAST))


def explained(lines, frames, settings, device, outbound=False):
    outcomes = explain(rules_of(*lines), frames, settings, device=device, outbound=outbound)
    return [not outcome.discard for outcome in outcomes]


@pytest.mark.parametrize(("victim", "length"), [("192.0.2.{}", 32), ("2001:db8::{}", 128)])
def test_interface_sets_pick_interfaces_and_directions(lab, target, victim, length):
    a, b, c = devices = [lab.device, lab.add_device(), lab.add_device()]
    scopes = ["", "1", "1:out", "2:both", "1:out 3", "9:both"]
    frames = [udp_frame(victim.format(n)) for n in range(len(scopes))]
    lines = [
        f"match destination {victim.format(n)}/{length} then discard {s and f'interface-set {s}'}"
        for n, s in enumerate(scopes)
    ]
    groups = {1: (a,), 2: (a, b), 3: (c, "elsewhere0")}
    applied = enforce(target, devices, *lines, interface_groups=groups)
    assert sum("in its scope" in warning for warning in applied.warnings) == 1

    settings = target.settings(interface_groups=groups)
    dropped = {a: ({0, 1, 3}, {2, 3, 4}), b: ({0, 3}, {3}), c: ({0, 4}, set())}
    for device, both in dropped.items():
        inbound, outbound = ([n not in lost for n in range(len(frames))] for lost in both)
        assert lab.passes(frames, device) == inbound, device
        assert explained(lines, frames, settings, device) == inbound
        left = leaving(device, frames)
        assert [frame in left for frame in frames] == outbound, device
        assert explained(lines, frames, settings, device, outbound=True) == outbound


def test_a_rule_out_of_scope_shields_nothing(lab, target):
    devices = [lab.device, lab.add_device()]
    lines = [
        "match destination 192.0.2.1/32 then accept interface-set 1",
        "match destination 192.0.2.0/24 then discard",
    ]
    site = {"interface_groups": {1: (lab.device,)}}
    enforce(target, devices, *lines, **site)
    for device, passes in zip(devices, (True, False), strict=True):
        assert lab.passes([udp_frame()], device) == [passes]
        assert explained(lines, [udp_frame()], target.settings(**site), device) == [passes]


def test_all_interfaces_and_directions_share_a_budget_and_counters(lab, target):
    a, b = devices = [lab.device, lab.add_device()]
    limiter = "match destination 192.0.2.1/32 then rate-limit-packets 0.01 interface-set 1:both"
    # This rule makes the two interfaces differ.
    only_b = "match destination 192.0.2.2/32 then discard interface-set 2:both"
    enforce(target, devices, limiter, only_b, interface_groups={1: (a, b), 2: (b,)})
    frames = [udp_frame()] * 20
    burst = sum(lab.passes(frames, a))
    assert 1 <= burst <= 5
    assert not any(lab.passes(frames, b)) and leaving(a, frames) == leaving(b, frames) == []
    counts = counts_of(target, a, limiter)
    assert (counts.packets, counts.over_packets) == (80, 80 - burst)


def test_an_outbound_rule_marks_and_samples_until_it_is_replaced(lab, target):
    rule = "match destination 192.0.2.1/32 then mark 46 sample interface-set 1:out"
    frame = udp_frame(size=100)
    enforce(target, [lab.device], rule, interface_groups={1: (lab.device,)})
    with sampling("--json") as sampler:
        assert lab.send([frame]) == [frame]
        assert leaving(lab.device, [frame]) == [udp_frame(size=100, dscp=46)]
        (packet,) = sampler.packets(1)
        assert sampler.interrupt() == b""
    assert (packet["device"], packet["outbound"], packet["frame"]) == (
        lab.device,
        True,
        frame.hex(),
    )
    enforce(target, [lab.device], "match destination 192.0.2.1/32 then discard")
    assert leaving(lab.device, [frame]) == [frame]


def test_long_header_chains_are_dropped_only_where_a_rule_reads_behind_them(lab, target):
    a, b = devices = [lab.device, lab.add_device()]
    lines = ["ipv6 match protocol tcp then discard interface-set 1:both"]
    frames = [ip_frame("2001:db8::1", 60, bytes([UDP, 30]) + bytes(254))]
    site = {"interface_groups": {1: (a,)}}
    enforce(target, devices, *lines, **site)
    settings = target.settings(**site)
    for device, passes in ((a, False), (b, True)):
        assert lab.passes(frames, device) == explained(lines, frames, settings, device) == [passes]
        assert bool(leaving(device, frames)) == passes
        assert explained(lines, frames, settings, device, outbound=True) == [passes]


def test_an_unmapped_vpn_rule_is_refused_by_name_and_applies_nowhere(lab, target):
    vpn = "match destination 192.0.2.1/32 then discard rt 64496:2 rd 64496:1"
    rules = rules_of(vpn, "match destination 192.0.2.2/32 then discard")
    with pytest.raises(RefusedRulesError, match=f"{rules.rules[0].id}.*--vrf 64496:2="):
        apply(rules, [lab.device], target.settings())
    apply(rules, [lab.device], target.settings(), keep_going=True)
    assert [refusal.text for refusal in status()[0].refused] == [vpn]
    assert lab.passes([udp_frame(), udp_frame("192.0.2.2")]) == [True, False]
    assert explained([vpn], [udp_frame()], target.settings(), lab.device) == [True]


@pytest.mark.vm
@pytest.mark.parametrize("backend", [NFT, XDP_CODE], ids=str)
def test_a_vpn_rule_applies_in_its_vrf_and_nowhere_else(lab, backend):
    blue, red, plain = devices = [lab.device, lab.add_device(), lab.add_device()]
    links = [
        f"link add {vrf} up type vrf table {table}\nlink set {device} master {vrf}\n"
        for vrf, table, device in (("blue", 10, blue), ("red", 20, red))
    ]
    run("ip", "-batch", "-", stdin="".join(links))
    lines = [
        "match destination 192.0.2.1/32 then discard rt 64496:1 rd 64496:1",
        "match destination 2001:db8::2/128 then discard rt 64496:2 64496:9 rd 64496:2",
        "match destination 192.0.2.3/32 then discard rt 64496:1 64496:2 rd 64496:1",
    ]
    frames = [udp_frame(victim) for victim in ("192.0.2.1", "2001:db8::2", "192.0.2.3")]
    vrfs = {RouteTarget(64496, 1): "blue", RouteTarget(64496, 2): 20}
    enforce(backend, devices, *lines, vrfs=vrfs)
    expected = {blue: [False, True, False], red: [True, False, False], plain: [True] * 3}
    for device, passes in expected.items():
        assert lab.passes(frames, device) == passes, device
        assert explained(lines, frames, backend.settings(vrfs=vrfs), device) == passes
