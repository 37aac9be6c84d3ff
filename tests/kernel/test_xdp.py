"""What only the XDP back end has: its C file, attach modes, and the index's rarer paths."""

import json
import re
import shlex
import sys
from collections import Counter
from dataclasses import replace
from random import Random

import pytest

from bench.frames import ethernet, ipv4, tcp, udp
from fs2kernel.backends.xdp import compile_c
from fs2kernel.backends.xdp.compiler import _CODE_FITS
from fs2kernel.errors import KernelError
from fs2kernel.kernel import deploy
from fs2kernel.lower.program import lower
from fs2kernel.rules.actions import InterfaceSet, Scope
from fs2kernel.rules.evaluator import Evaluator
from fs2kernel.rules.rule import RuleSet
from fs2kernel.settings import Settings
from tests.support.comparison import LONG_CHAINS, assert_agrees, expected_bytes, packet_counts
from tests.support.enforcing import enforce
from tests.support.lab import run
from tests.support.random_frames import draw_probe
from tests.support.random_rules import Recipe, draw_rules
from tests.support.rules import rules_of
from tests.support.targets import BCC_TARGETS, XDP_CODE, XDP_TABLE

BOTH = pytest.mark.parametrize("xdp", [XDP_CODE, XDP_TABLE], ids=str)
DROP_DNS = "ipv4 match protocol udp source-port 53 then discard"


def from_port(port, length=60):
    return ethernet(ipv4(17, udp(port, 9).ljust(length - 20, b"\0")))


def xdp_of(device):
    return json.loads(run("ip", "-json", "link", "show", device))[0].get("xdp")


def attach_by_hand(device, source, folder, monkeypatch):
    monkeypatch.chdir(folder)
    (folder / "filter.c").write_text(source)
    run(*shlex.split(re.search(r"clang .*", source)[0]))
    run("ip", "link", "set", device, "xdp", "object", "filter.o", "section", "xdp.frags")


@BOTH
def test_the_compiled_file_builds_and_filters_on_its_own(lab, xdp, tmp_path, monkeypatch):
    lines = [f"ipv4 match protocol udp source-port {port} then discard" for port in range(50, 60)]
    source = compile_c(lower(rules_of(*lines), xdp.settings()))
    attach_by_hand(lab.device, source, tmp_path, monkeypatch)
    assert lab.passes(map(from_port, (49, 50, 59, 60))) == [True, False, False, True]


@pytest.mark.parametrize("mode", ["driver", "generic"])
def test_attach_modes(lab, mode):
    applied = enforce(XDP_TABLE, [lab.device], DROP_DNS, attach=mode)
    assert applied.devices[0].mode == mode
    assert lab.passes([from_port(53), from_port(54)]) == [False, True]


def test_a_device_whose_driver_has_no_xdp_gets_generic_mode(namespace):
    run("ip", "link", "add", "bridge0", "type", "bridge")
    assert enforce(XDP_CODE, ["bridge0"], DROP_DNS).devices[0].mode == "generic"


def test_a_device_that_refuses_leaves_the_others_as_they_were(lab):
    run("ip", "link", "add", "bridge0", "type", "bridge")
    fresh = lab.add_device()
    enforce(XDP_CODE, [lab.device], DROP_DNS)
    with pytest.raises(KernelError, match="bridge0 in driver mode"):
        devices = [lab.device, fresh, "bridge0"]
        enforce(XDP_CODE, devices, "ipv4 match protocol udp then discard", attach="driver")
    assert lab.passes([from_port(53), from_port(54)]) == [False, True]
    assert xdp_of(fresh) is None


def test_another_program_is_never_replaced(lab, tmp_path, monkeypatch):
    source = compile_c(lower(rules_of(), XDP_CODE.settings())).replace(
        "int fs2kernel(", "int other("
    )
    attach_by_hand(lab.device, source, tmp_path, monkeypatch)
    before = xdp_of(lab.device)
    with pytest.raises(KernelError, match=r"another XDP program \('other'"):
        enforce(XDP_CODE, [lab.device], DROP_DNS)
    applied = deploy.apply(rules_of(DROP_DNS), [lab.device], Settings())
    assert (applied.backend, lab.passes([from_port(53)])) == ("nft", [False])
    deploy.flush([], XDP_CODE.settings())
    assert xdp_of(lab.device) == before


def test_a_packet_that_matches_thousands_of_rules(lab):
    lines = [
        f"ipv4 match packet-length >={low} then mark {low % 64} continue" for low in range(1400)
    ]
    rules = rules_of(*lines, "ipv4 match dscp 0 then accept").rules
    frames = [from_port(1, length) for length in (60, 700, 1450)]
    assert_agrees(lab, XDP_TABLE.settings(), rules, frames)


@BOTH
def test_a_long_list(lab, xdp):
    ports = " ".join(map(str, range(1000, 2200, 2)))
    rules = rules_of(f"ipv4 match source-port {ports} packet-length 60 62 then discard").rules
    frames = [from_port(port, 60 + port % 3) for port in range(990, 2210)]
    assert_agrees(lab, xdp.settings(), rules, frames)


def test_code_holds_what_it_promises_and_refuses_more(lab):
    def lines(count):
        return [
            f"match source 10.{n >> 8}.{n & 255}.0/24 then mark 1 continue" for n in range(count)
        ]

    enforce(XDP_CODE, [lab.device], *lines(_CODE_FITS // 9 - 1), DROP_DNS)
    with pytest.raises(KernelError, match="use --strategy table"):
        enforce(XDP_CODE, [lab.device], *lines(_CODE_FITS))
    assert lab.passes([from_port(53), from_port(54)]) == [False, True]


@pytest.mark.parametrize("xdp", [XDP_CODE, XDP_TABLE, *BCC_TARGETS], ids=str)
def test_each_view_follows_its_own_random_rules(lab, xdp):
    """Frames meet the inbound rules of in0, and then the outbound ones of out0."""
    rng = Random(3)
    scopes = [Scope(interface_sets=(InterfaceSet(1),))]
    scopes += [Scope(interface_sets=(InterfaceSet(2, False, True),))] * 2
    rules = [replace(rule, scope=rng.choice(scopes)) for rule in draw_rules(rng, Recipe(45)).rules]
    frames = [draw_probe(rng, rules).frame for _ in range(2000)]
    settings = xdp.settings(interface_groups={1: ("in0",), 2: ("out0",)})
    deploy.apply(RuleSet(tuple(rules)), ["in0", "out0"], settings)
    expected, counts = frames, Counter()
    for scope in scopes[:2]:
        evaluator = Evaluator(rule for rule in rules if rule.scope == scope)
        outcomes = [frame and evaluator.evaluate(frame) for frame in expected]
        counts.update(rule.id for outcome in filter(None, outcomes) for rule in outcome.matched)
        counts[LONG_CHAINS] += sum(outcome.long_chain for outcome in filter(None, outcomes))
        before = expected
        expected = [
            frame and expected_bytes(frame, o) for frame, o in zip(before, outcomes, strict=True)
        ]
        assert expected != before
    assert lab.send(frames) == expected
    assert packet_counts("in0", settings) == +counts


def test_bcc_refuses_an_index_that_it_cannot_walk(lab):
    lines = [f"ipv4 match packet-length >={low} then mark 1 continue" for low in range(400)]
    with pytest.raises(KernelError, match="use --toolchain clang"):
        enforce(BCC_TARGETS[1], [lab.device], *lines)


def test_without_bcc_the_error_says_where_to_get_it(lab, monkeypatch):
    monkeypatch.setitem(sys.modules, "bcc", None)
    with pytest.raises(KernelError, match="apt-get install python3-bpfcc"):
        enforce(BCC_TARGETS[0], [lab.device], DROP_DNS)


def test_flags_that_always_hold_need_only_a_tcp_header(lab, target):
    enforce(target, [lab.device], "ipv4 match tcp-flags S !S then discard")
    segments = [tcp(1, 2), tcp(1, 2)[:13]]
    assert lab.passes(ethernet(ipv4(6, segment)) for segment in segments) == [False, True]
