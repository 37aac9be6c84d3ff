"""Limiters under overload. Budgets follow from the time that really passed, with wide margins:
these tests tell one budget from two or none, and leave accuracy to the benchmark."""

import time

import pytest

from tests.support.enforcing import counts_of, enforce
from tests.support.frames import udp_frame

VICTIM = "match destination 192.0.2.1/32"
FRAME = udp_frame(size=1000)


def overload(lab, frames, seconds, devices=(None,)):
    sent, passed, start = 0, 0, time.monotonic()
    while (elapsed := time.monotonic() - start) < seconds:
        for device in devices:
            verdicts = lab.passes(frames * (100 // len(frames)), device)
            sent, passed = sent + len(verdicts), passed + sum(verdicts)
    return sent, passed, elapsed


def assert_delivers(lab, per_second, frames, devices=(None,)):
    overload(lab, frames, 0.2, devices)  # spends the burst
    sent, passed, elapsed = overload(lab, frames, 0.8, devices)
    assert sent > 4 * per_second * elapsed, "the sender is too slow to overload the limiter"
    assert 0.6 < passed / (per_second * elapsed) < 1.4


@pytest.mark.parametrize(
    "action",
    [
        "rate-limit 200000",
        "rate-limit-packets 200",
        "rate-limit 200000 rate-limit-packets 2000",
        "rate-limit 2000000 rate-limit-packets 200",
    ],
)
def test_a_limiter_delivers_about_its_budget(lab, target, action):
    enforce(target, [lab.device], f"{VICTIM} then {action}")
    assert_delivers(lab, 200, [FRAME])
    assert all(lab.passes([udp_frame("192.0.2.2")] * 500))


def test_traffic_under_the_rate_is_untouched(lab, target):
    enforce(target, [lab.device], f"{VICTIM} then rate-limit 1000000 rate-limit-packets 1000")
    for _ in range(5):
        assert lab.send([FRAME] * 10) == [FRAME] * 10
        time.sleep(0.05)


def test_packets_over_the_rate_are_counted_and_the_rest_are_marked(lab, target):
    rule = f"{VICTIM} then rate-limit-packets 100 mark 10"
    enforce(target, [lab.device], rule)
    out = lab.send([FRAME] * 1000)
    assert set(out) == {None, udp_frame(size=1000, dscp=10)}
    counts = counts_of(target, lab.device, rule)
    assert (counts.packets, counts.over_packets) == (1000, out.count(None))


@pytest.mark.parametrize("action", ["rate-limit", "rate-limit-packets"])
@pytest.mark.parametrize("rate", ["0.5", "0.000000001"])
def test_a_tiny_rate_lets_nearly_nothing_pass(lab, target, action, rate):
    enforce(target, [lab.device], f"{VICTIM} then {action} {rate}")
    assert sum(lab.passes([FRAME] * 2000)) <= 5


def test_both_sides_of_a_port_rule_share_one_budget(lab, target):
    enforce(target, [lab.device], f"{VICTIM} port ==53 then rate-limit-packets 200")
    assert_delivers(lab, 200, [udp_frame(source_port=53), udp_frame(destination_port=53)])


def test_the_devices_of_one_apply_share_one_budget(lab, target):
    devices = [lab.device, lab.add_device()]
    enforce(target, devices, f"{VICTIM} then rate-limit-packets 200")
    assert_delivers(lab, 200, [FRAME], devices)


def test_rules_with_the_same_rate_have_a_budget_each(lab, target):
    victims = ("192.0.2.1", "192.0.2.2")
    rules = [f"match destination {victim}/32 then rate-limit-packets 200" for victim in victims]
    enforce(target, [lab.device], *rules)
    assert_delivers(lab, 400, [udp_frame(victim) for victim in victims])


def test_the_first_rate_of_a_kind_wins_even_if_it_is_higher(lab, target):
    later = "match destination 192.0.2.0/24 then rate-limit-packets 10"
    enforce(target, [lab.device], f"{VICTIM} then rate-limit-packets 200 continue", later)
    assert_delivers(lab, 200, [FRAME])


def test_a_packet_over_the_rate_is_still_counted_by_later_rules(lab, target):
    later = "match destination 192.0.2.0/24 then accept"
    enforce(target, [lab.device], f"{VICTIM} then rate-limit-packets 1 continue", later)
    assert sum(lab.passes([FRAME] * 200)) < 20
    assert counts_of(target, lab.device, later).packets == 200


def test_a_later_discard_does_not_use_up_the_budget(lab, target):
    limiter = f"{VICTIM} then rate-limit-packets 1 continue"
    discard = "match destination 192.0.2.0/24 source-port ==123 then discard"
    enforce(target, [lab.device], limiter, discard)
    assert lab.passes([udp_frame(source_port=123)] * 100 + [FRAME]) == [False] * 100 + [True]
    assert counts_of(target, lab.device, limiter).over_packets == 0


def test_a_second_apply_does_not_refill_the_bucket(lab, target):
    limiter = f"{VICTIM} then rate-limit-packets 0.01"
    enforce(target, [lab.device], limiter)
    assert 1 <= sum(lab.passes([FRAME] * 100)) <= 5
    enforce(target, [lab.device], limiter, "match destination 10.0.0.0/8 then rate-limit 1000")
    assert not any(lab.passes([FRAME] * 100))


def test_a_changed_rate_takes_effect(lab, target):
    enforce(target, [lab.device], f"{VICTIM} then rate-limit-packets 1")
    assert not all(lab.passes([FRAME] * 100))
    enforce(target, [lab.device], f"{VICTIM} then rate-limit-packets 200")
    assert_delivers(lab, 200, [FRAME])
