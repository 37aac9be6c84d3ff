"""A slice of the differential test, for a verifier and an nf_tables older than the host's.

The cases are chosen to give the largest programs, and the longest ways through them.
"""

from dataclasses import replace
from functools import cache
from random import Random
from types import SimpleNamespace

import pytest

from fs2kernel.backends.xdp.compiler import _CODE_FITS
from fs2kernel.rules import fields
from fs2kernel.rules.actions import InterfaceSet, Scope
from fs2kernel.rules.fields import Family
from tests.support.comparison import assert_agrees, outcomes
from tests.support.frames import udp_frame
from tests.support.random_frames import draw_probe
from tests.support.random_rules import Recipe, draw_rules
from tests.support.rules import rules_of
from tests.support.targets import NFT, XDP_CODE, XDP_TABLE

pytestmark = pytest.mark.vm


def settings_of(target, **others):
    """On nftables, packets for tc policers return past the lab's chain, which would miss them."""
    return target.settings(policer="inline" if target is NFT else "auto", **others)


@cache
def drawn(recipe):
    rng = Random(1)
    rules = draw_rules(rng, recipe).rules
    frames = [draw_probe(rng, rules).frame for _ in range(300)]
    assert any(outcome.matched for outcome in outcomes(rules, frames))
    return rules, frames


@pytest.mark.parametrize("family", Family, ids=lambda family: family.label)
def test_a_tiny_set(lab, target, family):
    assert_agrees(
        lab,
        target.settings(policer="inline"),
        *drawn(Recipe(4, families=(family,), continuing=0.0)),
    )


@pytest.mark.parametrize(("continuing", "long_chains"), [(0.0, "drop"), (0.9, "match")])
def test_every_field(lab, target, continuing, long_chains):
    rules, frames = drawn(Recipe(60, continuing=continuing, plain=0.3))
    assert {part.kind for rule in rules for part in rule.components} == set(fields.FIELDS)
    assert_agrees(lab, settings_of(target, long_chains=long_chains), rules, frames)


@pytest.mark.parametrize("target", [XDP_CODE, XDP_TABLE], ids=str)
def test_every_field_on_the_way_out(lab, target):
    """Outbound, the classifier is a tc program, which the verifier holds to other rules."""
    rules, frames = drawn(Recipe(60, continuing=0.9, plain=0.3))
    outbound = Scope(interface_sets=(InterfaceSet(1, inbound=False, outbound=True),))
    way_out = SimpleNamespace(device="out0", send=lab.send)
    settings = target.settings(interface_groups={1: (way_out.device,)})
    assert_agrees(way_out, settings, [replace(rule, scope=outbound) for rule in rules], frames)


@pytest.mark.parametrize("target", [NFT, XDP_TABLE], ids=str)
def test_a_set_that_crowds_the_index(lab, target):
    assert_agrees(lab, settings_of(target), *drawn(Recipe(400)))


def test_a_packet_that_matches_a_thousand_rules(lab):
    lines = [f"ipv4 match packet-length >={n} then mark {n % 64} continue" for n in range(1000)]
    frames = [udp_frame(size=size) for size in (60, 700, 1450)]
    assert_agrees(lab, XDP_TABLE.settings(), rules_of(*lines).rules, frames)


def test_a_long_list(lab, target):
    ports = " ".join(map(str, range(1000, 2200, 2)))
    rules = rules_of(f"ipv4 match source-port {ports} packet-length 60 62 then discard").rules
    frames = [udp_frame(source_port=port, size=60 + port % 3) for port in range(990, 2210, 11)]
    assert_agrees(lab, target.settings(), rules, frames)


def test_the_longest_program_of_the_code_strategy(lab):
    networks = [f"10.{n >> 8}.{n & 255}" for n in range(_CODE_FITS // 9 - 1)]
    lines = [f"match destination {network}.0/24 then mark 1 continue" for network in networks]
    rules = rules_of(*lines, "ipv4 match protocol udp source-port 53 then discard").rules
    frames = [udp_frame(f"{network}.1", port) for network in networks[::20] for port in (53, 54)]
    assert_agrees(lab, XDP_CODE.settings(), rules, frames)
