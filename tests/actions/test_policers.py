"""tc policers. Most of this needs a kernel with act_police and cls_fw."""

import time
from dataclasses import replace
from itertools import pairwise

import pytest

from fs2kernel.errors import KernelError
from fs2kernel.kernel import deploy
from fs2kernel.kernel.tc import police
from fs2kernel.rules.actions import InterfaceSet, Scope
from fs2kernel.rules.rule import RuleSet
from tests.support.enforcing import enforce
from tests.support.frames import udp_frame
from tests.support.lab import run
from tests.support.router import BOTH_BACKENDS, forwarded, neighbour
from tests.support.rules import rules_of
from tests.support.targets import NFT, XDP_CODE

DEVICES = ["in0", "in1"]


def limit(host, actions):
    return f"match destination 192.0.2.{host}/32 then {actions}"


def frame_to(host, size=1000):
    return udp_frame(f"192.0.2.{host}", size=size)


def conforming(times, rate, bucket):
    """What an exact limiter passes. An emulated sender stalls, and a full bucket gains nothing."""
    tokens, passed = bucket, 0
    for before, now in pairwise([times[0], *times]):
        tokens = min(bucket, tokens + (now - before) * rate)
        if tokens >= 1:
            tokens, passed = tokens - 1, passed + 1
    return passed


def rule_statuses(device="in0"):
    return deploy.status([device], NFT.settings())[0].rules


@pytest.mark.vm
def test_delivered_rates_have_one_budget_for_two_devices(router, target):
    lines = [
        limit(1, "rate-limit 20000"),
        limit(2, "rate-limit-packets 20"),
        limit(3, "rate-limit 20000 rate-limit-packets 30"),
        limit(4, "rate-limit 40000 rate-limit-packets 20"),
    ]
    applied = enforce(target, DEVICES, *lines, burst=0.5)
    assert applied.policer == "tc"
    assert run("tc", "-s", "actions", "ls", "action", "police").count("police 0x") == 6
    sent = {frame_to(host): [] for host in (1, 2, 3, 4)}
    time.sleep(0.5)  # the kernel starts a packet bucket empty
    for turn in range(300):
        for frame, times in sent.items():
            router.inject(frame, DEVICES[turn % 2])
            times.append(time.monotonic())
        time.sleep(0.005)
    arrived = router.collect()["main"]
    for (frame, times), status in zip(sent.items(), rule_statuses(), strict=True):
        passed = arrived.count(forwarded(frame, "main"))
        assert passed == pytest.approx(conforming(times, rate=20, bucket=10), rel=0.1)
        assert 0 < passed < len(times)
        assert (status.limiters, status.policed) == (("tc",), (passed, len(times) - passed))


@pytest.mark.vm
@BOTH_BACKENDS
def test_a_budget_outlasts_other_rules_and_a_change_of_back_end(router, target):
    # The bucket holds twenty packets, and gets the next after ten seconds.
    line, frame = limit(1, f"rate-limit 100 redirect-ip {neighbour('scrub')} copy"), frame_to(1)
    enforce(target, ["in0"], line, burst=205)
    start = time.monotonic()
    expected = {link: [forwarded(frame, link)] * 20 for link in ("main", "scrub")}
    assert router.send(*[frame] * 30) == expected
    passed = 20
    for step in (target, XDP_CODE if target is NFT else NFT):
        enforce(step, ["in0"], limit(0, "rate-limit 5000"), line, burst=205)
        passed += len(router.send(*[frame] * 30).get("main", []))
    assert passed <= 21 + (time.monotonic() - start) / 10
    assert rule_statuses()[1].policed == (passed, 90 - passed)


@pytest.mark.vm
@BOTH_BACKENDS
def test_outbound_rates_and_the_least_burst(router, target):
    (rule,) = rules_of(limit(1, "rate-limit 100")).rules
    outbound = replace(rule, scope=Scope(interface_sets=(InterfaceSet(1, False, True),)))
    # This rule's number must not be taken for the outbound one's, and it spends no budget twice.
    (inbound,) = rules_of(limit(2, "rate-limit 100")).rules
    settings = target.settings(interface_groups={1: ("main",)}, policer="tc")
    deploy.apply(RuleSet((outbound, inbound)), ["in0", "main"], settings)
    frames = [frame_to(1, 1500), frame_to(2, 1500)]
    arrived = router.send(*frames * 5)
    assert sorted(arrived["main"]) == sorted(forwarded(frame, "main") for frame in frames)
    assert [status.policed for status in rule_statuses()] == [(1, 4), (1, 4)]


@pytest.mark.vm
def test_policers_come_and_go_in_batches(router):
    lines = [limit(host, f"rate-limit {1000 + host}") for host in range(3 * police.BATCH)]
    enforce(NFT, ["in0"], *lines)
    assert len(police.listed()) == len(lines)
    assert len(router.send(*[frame_to(len(lines) - 1, 1400)] * 3)["main"]) == 1
    enforce(NFT, ["in0"], lines[0])
    assert len(police.listed()) == 1


def test_without_police_auto_uses_the_in_path_limiter_and_tc_says_so(router, target, monkeypatch):
    if police.why_unusable() is None:
        monkeypatch.setattr(police, "why_unusable", lambda: "no police action")
    line = limit(1, "rate-limit-packets 1")
    assert enforce(target, ["in0"], line).policer == "inline"
    with pytest.raises(KernelError, match=r"tc policers do not work here: .*use --policer inline"):
        enforce(target, ["in0"], line, policer="tc")
    assert len(router.send(*[frame_to(1)] * 20)["main"]) < 10
    (status,) = rule_statuses()
    assert (status.limiters, status.policed) == (("inline",), None)
