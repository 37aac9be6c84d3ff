"""Apply, apply again and flush, as packets see them."""

import json
import subprocess
import time
from collections import Counter

import pytest

from fs2kernel.errors import Fs2KernelError, RefusedRulesError
from fs2kernel.kernel import deploy
from tests.support.enforcing import apply_command, counts_of, enforce
from tests.support.frames import udp_frame
from tests.support.lab import run
from tests.support.rules import rules_of
from tests.support.targets import TARGETS

DROP_ONE = "match destination 192.0.2.1/32 then discard"
DROP_TWO = "match destination 192.0.2.2/32 then discard"
TO_ONE, TO_TWO = udp_frame("192.0.2.1", size=100), udp_frame("192.0.2.2", size=100)
successors = pytest.mark.parametrize("successor", TARGETS, ids=lambda target: f"then-{target}")


def kernel_state():
    links = json.loads(run("ip", "-json", "link"))
    return run("nft", "--stateless", "list", "ruleset"), [link.get("xdp") for link in links]


def test_counters_count_packets_and_their_bytes(lab, target):
    rules = (DROP_ONE, "match destination 2001:db8::/32 then accept")
    enforce(target, [lab.device], *rules)
    lab.send([TO_ONE] * 3 + [udp_frame("2001:db8::1", size=200)] * 2 + [TO_TWO])
    counts = [counts_of(target, lab.device, rule) for rule in rules]
    assert [(each.packets, each.bytes) for each in counts] == [(3, 300), (2, 400)]


@successors
def test_counters_survive_changes_to_other_rules(lab, target, successor):
    enforce(target, [lab.device], DROP_ONE, DROP_TWO)
    lab.send([TO_ONE] * 3 + [TO_TWO] * 5)
    earlier = "match destination 10.0.0.0/8 then discard"
    enforce(successor, [lab.device], earlier, DROP_ONE)
    assert lab.passes([TO_ONE, TO_TWO]) == [False, True]
    assert counts_of(successor, lab.device, DROP_ONE).packets == 4
    assert counts_of(successor, lab.device, earlier).packets == 0
    enforce(successor, [lab.device], DROP_ONE, DROP_TWO)
    assert counts_of(successor, lab.device, DROP_TWO).packets == 0


@successors
def test_a_second_apply_under_traffic_leaks_and_loses_nothing(lab, target, successor, tmp_path):
    # Without its rules the attack gets in; with half of them the good traffic is lost.
    kept = (
        "match destination 192.0.2.0/24 then discard",
        "match destination 192.0.2.9/32 then accept",
    )
    attack, good, witness = udp_frame("192.0.2.8"), udp_frame("192.0.2.9"), udp_frame("10.0.0.1")
    enforce(target, [lab.device], *kept)
    path = tmp_path / "next.txt"
    path.write_text("\n".join((*kept, "match destination 10.0.0.0/8 then discard\n")))

    frames, seen = [attack, good] * 63 + [witness], Counter()
    with subprocess.Popen(apply_command(successor, lab.device, path)) as command:
        deadline, running = time.monotonic() + 60, True
        while running and time.monotonic() < deadline:
            running = command.poll() is None
            seen.update(zip(frames, lab.passes(frames), strict=True))
        command.kill()
    assert command.returncode == 0
    assert seen[witness, True] and seen[witness, False], "the change fell outside the traffic"
    assert {"leaked": seen[attack, True], "lost": seen[good, False]} == {"leaked": 0, "lost": 0}
    (report,) = deploy.status([lab.device], successor.settings())
    assert report.backend == successor.backend


@successors
def test_each_device_keeps_its_own_rules(lab, target, successor):
    other = lab.add_device()
    enforce(target, [lab.device], DROP_ONE)
    enforce(successor, [other], DROP_TWO)
    assert lab.passes([TO_ONE, TO_TWO]) == [False, True]
    assert lab.passes([TO_ONE, TO_TWO], other) == [True, False]
    deploy.flush([lab.device], target.settings())
    assert lab.passes([TO_ONE, TO_TWO]) == [True, True]
    assert lab.passes([TO_ONE, TO_TWO], other) == [True, False]


def test_one_device_can_leave_a_shared_apply(lab, target):
    second, third = lab.add_device(), lab.add_device()
    enforce(target, [lab.device, second, third], DROP_ONE)
    enforce(target, [second], DROP_TWO)
    deploy.flush([third], target.settings())
    verdicts = [lab.passes([TO_ONE, TO_TWO], device) for device in (lab.device, second, third)]
    assert verdicts == [[False, True], [True, False], [True, True]]
    assert counts_of(target, lab.device, DROP_ONE).packets == 1


def test_an_empty_rule_set_lets_everything_pass(lab, target):
    enforce(target, [lab.device], DROP_ONE)
    enforce(target, [lab.device], "# nothing")
    assert lab.passes([TO_ONE]) == [True]


def test_flush_leaves_nothing_of_ours_and_all_else(lab, target):
    devices = [lab.device, lab.add_device()]
    before = kernel_state()
    enforce(target, devices, DROP_ONE, "match destination 2001:db8::/32 then rate-limit 1000")
    assert kernel_state() != before
    deploy.flush([], target.settings())
    assert kernel_state() == before
    assert deploy.status([], target.settings()) == []
    assert [lab.passes([TO_ONE], device) for device in devices] == [[True], [True]]


@successors
def test_a_refused_apply_changes_nothing(lab, target, successor):
    enforce(target, [lab.device], DROP_ONE)
    lab.send([TO_ONE])
    before = kernel_state()
    unmapped = "match destination 192.0.2.3/32 then redirect 65000:1"
    with pytest.raises(RefusedRulesError):
        deploy.apply(rules_of(DROP_TWO, unmapped), [lab.device], successor.settings())
    with pytest.raises(Fs2KernelError, match="absent0"):
        enforce(successor, [lab.device, "absent0"], DROP_TWO)
    assert kernel_state() == before
    assert lab.passes([TO_ONE, TO_TWO]) == [False, True]
    assert counts_of(target, lab.device, DROP_ONE).packets == 2
