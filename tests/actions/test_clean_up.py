"""After `flush` or a failure, the kernel holds what it held before."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress

import pytest

from fs2kernel.errors import KernelError
from fs2kernel.kernel import deploy, libbpf
from fs2kernel.rules.actions import RouteTarget
from fs2kernel.settings import Settings
from tests.support.enforcing import enforce
from tests.support.frames import udp_frame
from tests.support.lab import run
from tests.support.router import BOTH_BACKENDS, forwarded, kernel_state, neighbour, program_ids
from tests.support.rules import rules_of
from tests.support.targets import NFT, XDP_CODE

LINES = [
    "match destination 192.0.2.1/32 then redirect 64496:1",
    f"match destination 192.0.2.2/32 then redirect-ip {neighbour('scrub')}",
    f"match destination 2001:db8::2/128 then redirect-ip {neighbour('scrub', 6)}",
    f"match destination 192.0.2.3/32 then redirect-ip {neighbour('scrub')} copy",
    "match destination 192.0.2.4/32 then rate-limit 10000 rate-limit-packets 10",
]
SITE = {"vrfs": {RouteTarget(64496, 1): 100}, "mark_mask": 0xFFF0, "tables": range(300, 310)}
REDIRECTED = udp_frame("192.0.2.2")
ANY_PACKET = ("u32", "match", "u32", "0", "0")


def still_loaded(ids):
    """The kernel frees a detached program a moment later."""
    deadline = time.monotonic() + 10
    while True:
        left = set()
        for program_id in ids:
            with suppress(KernelError):
                os.close(libbpf.open_program(program_id))
                left.add(program_id)
        if not left or time.monotonic() > deadline:
            return left
        time.sleep(0.05)


def check_flush(router, target, state_dir):
    router.route("spare", 100)
    run("ip", "rule", "add", "priority", "900", "fwmark", "1/1", "lookup", "100")
    run("tc", "qdisc", "add", "dev", "in1", "clsact")
    before = kernel_state()
    enforce(target, ["in0", "in1"], *LINES, **SITE)
    during = kernel_state()
    steering = run("tc", "filter", "show", "dev", "fs2k-hop", "egress")
    programs = program_ids(steering + during["tc"] + during["ipv4"])
    assert programs
    shutil.rmtree(state_dir)
    assert deploy.flush([], Settings()) == ["in0", "in1"]
    assert kernel_state() == before
    assert not still_loaded(programs)
    return before, during


def test_flush_needs_neither_the_state_nor_the_settings(router, target, state_dir):
    check_flush(router, target, state_dir)


@pytest.mark.vm
@BOTH_BACKENDS
def test_flush_deletes_our_policers_and_not_the_operators(router, target, state_dir):
    for index in (1, 0x66000003):  # the second is where our first would be
        police = ("police", "rate", "1mbit", "burst", "10k", "index", str(index))
        run("tc", "actions", "add", "action", *police)
    before, during = check_flush(router, target, state_dir)
    assert [state["actions"].count("police 0x") for state in (before, during)] == [2, 4]


def test_plumbing_stays_for_as_long_as_a_load_needs_it(router, target, state_dir):
    before = kernel_state()
    expected = {"scrub": [forwarded(REDIRECTED, "scrub")]}
    enforce(target, ["in0"], *LINES, **SITE)
    enforce(NFT, ["in1"], *LINES, **SITE)
    deploy.flush(["in1"], Settings())
    assert router.send(REDIRECTED) == expected

    # Nothing describes the load on in0 now, yet its numbers must keep their meaning.
    shutil.rmtree(state_dir)
    enforce(NFT, ["in1"], f"match protocol udp then redirect-ip {neighbour('spare')}", **SITE)
    assert set(router.send(REDIRECTED, link="in1")) == {"spare"}
    assert router.send(REDIRECTED) == expected
    assert router.send(udp_frame("192.0.2.1")) == {}

    enforce(NFT, ["in0", "in1"], "match protocol tcp then discard")
    assert {**kernel_state(), "ruleset": ""} == before


def test_a_dry_run_and_a_failure_leave_nothing(router):
    run("tc", "qdisc", "add", "dev", "in1", "ingress")
    run("tc", "filter", "add", "dev", "in1", "ingress", "priority", "1", *ANY_PACKET)
    before = kernel_state()
    deploy.apply(rules_of(*LINES), ["in0"], XDP_CODE.settings(**SITE), dry_run=True)
    assert kernel_state() == before
    with pytest.raises(KernelError, match="another u32 filter has priority 1 on the ingress"):
        enforce(XDP_CODE, ["in0", "in1"], *LINES, **SITE)
    assert kernel_state() == before


def test_our_qdisc_stays_while_the_operator_has_a_filter_on_it(router):
    enforce(XDP_CODE, ["in0"], *LINES, **SITE)
    run("tc", "filter", "add", "dev", "in0", "egress", "priority", "9", *ANY_PACKET)
    deploy.flush([], Settings())
    assert "u32" in run("tc", "filter", "show", "dev", "in0", "egress")
    assert run("tc", "filter", "show", "dev", "in0", "ingress") == ""


def test_commands_without_a_policer_do_not_import_pyroute2(router):
    script = (
        "import sys, fs2kernel as f;"
        "f.apply(f.loads('match protocol udp then discard'), ['in0'], f.Settings(backend='nft'));"
        "f.status(); f.flush(); sys.exit('pyroute2' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0
