"""`hook stdin`, as packets see it."""

import os
import signal
import subprocess
import sys
from contextlib import closing
from urllib.request import ProxyHandler, build_opener

import pytest

import fs2kernel
from bench.frames import ethernet, ipv4, tcp
from fs2kernel.errors import KernelError
from fs2kernel.formats.events import Announce
from fs2kernel.hook.log import Log
from fs2kernel.hook.loop import Loop
from fs2kernel.hook.sources.stdin import LONGEST_LINE
from fs2kernel.kernel.live import Live
from fs2kernel.rib.policy import Policy
from fs2kernel.rib.table import Rib
from tests.support.frames import udp_frame
from tests.support.hook import Hook, eventually
from tests.support.targets import NFT

ONE, TWO, THREE = (f"match destination 192.0.2.{host}/32" for host in (1, 2, 3))
FRAMES = [udp_frame(f"192.0.2.{host}") for host in (1, 2, 3)]
# One UPDATE whose MP_UNREACH_NLRI holds "destination 192.0.2.2/32".
WITHDRAW_TWO = "ff" * 16 + "0024020000000d" + "800f0a000185" + "060120c0000202"
backends = pytest.mark.parametrize("backend", ["nft", "xdp"])


def hook(lab, backend, *others):
    return Hook("stdin", "--dev", lab.device, "--backend", backend, *others)


def discard(match):
    return f"{match} then discard"


@backends
def test_text_announces_and_withdraws_past_bad_rules(lab, backend):
    with hook(lab, backend, "--metrics", "127.0.0.1:9179") as running:
        running.send(discard(ONE))
        (rule,) = fs2kernel.loads(discard(ONE)).rules
        running.expect("added:", rule.id, "192.0.2.1/32")
        assert lab.passes(FRAMES) == [False, True, True]

        running.send("match \x1b[2Jcolour red then discard", "x" * (LONGEST_LINE + 9), discard(TWO))
        assert "\x1b" not in running.expect("refused:", "<stdin>:2")
        running.expect("refused:", "<stdin>:3", "longer")
        running.expect("added:", "192.0.2.2/32")
        assert lab.passes(FRAMES) == [False, False, True]

        page = build_opener(ProxyHandler({})).open("http://127.0.0.1:9179/metrics").read().decode()
        assert f'fs2kernel_rule_packets_total{{rule="{rule.id}"}} 2.0' in page

        running.send(f"gobgp global rib -a ipv4-flowspec del {ONE}")
        running.expect("removed:", rule.id, "192.0.2.1/32")
        running.send(f"{TWO} then accept")
        running.expect("changed:", "192.0.2.2/32")
        assert lab.passes(FRAMES) == [True, True, True]

        running.process.stdin.write(discard(THREE).encode())  # the last line has no end
        running.end(None)
    assert lab.passes(FRAMES) == [True, True, False]


@backends
def test_hex_announces_and_withdraws(lab, backend):
    updates = fs2kernel.encode(fs2kernel.loads(f"{discard(ONE)}\n{discard(TWO)}")).text
    with hook(lab, backend) as running:
        running.send(updates)
        eventually(lambda: lab.passes(FRAMES) == [False, False, True])
        running.send(WITHDRAW_TWO)
        running.expect("removed:", "192.0.2.2/32")
        running.end(signal.SIGINT)
    assert lab.passes(FRAMES) == [False, True, True]


@backends
def test_guards(lab, backend, tmp_path):
    (tmp_path / "local.rules").write_text("match destination 203.0.113.1/32 then discard\n")
    (tmp_path / "hook.toml").write_text(
        '[hook]\nprotect = ["192.0.2.2/32"]\nneighbor = "198.51.100.1"\nstatic = "local.rules"\n'
    )
    bgp, web = (ethernet(ipv4(6, tcp(40000, port))) for port in (179, 80))
    stranger = ethernet(ipv4(6, tcp(40000, 179), source="198.51.100.9"))
    with hook(lab, backend, "--config", tmp_path / "hook.toml") as running:
        assert lab.passes([udp_frame("203.0.113.1"), web]) == [False, True]
        running.send(discard("match destination 0.0.0.0/0"))
        running.expect("refused:", "0.0.0.0/0")
        running.send(discard("match destination 192.0.2.0/24"))
        running.expect("added:", "192.0.2.0/24")
        assert lab.passes([*FRAMES, udp_frame("203.0.113.2")]) == [False, True, False, True]
        assert lab.passes([bgp, web, stranger]) == [True, False, False]


@backends
def test_a_restart_keeps_filtering_until_stale_rules_go(lab, backend):
    with hook(lab, backend) as first:
        first.send(discard(ONE), discard(TWO), discard(THREE))
        first.expect("added:", "192.0.2.3/32")
        first.process.kill()
    with hook(lab, backend, "--peer", "198.51.100.1/max-rules=9") as second:
        assert "3 of them stale" in second.ready
        assert not any(lab.passes(FRAMES))
        second.send(discard(ONE), discard(TWO))
        second.end(None)
    assert lab.passes(FRAMES) == [False, False, True]
    with hook(lab, backend, "--stale-timeout", 1) as third:
        third.send(discard(TWO))
        third.expect("removed:", "192.0.2.1/32")
        third.end()
    assert lab.passes(FRAMES) == [True, False, True]


@pytest.mark.parametrize("reader", ["gone", "stuck"])
def test_filtering_does_not_wait_for_stderr(lab, reader):
    unread, stderr = os.pipe()
    if reader == "gone":
        os.close(unread)
    command = [sys.executable, "-m", "fs2kernel", "hook", "stdin", "--dev", lab.device]
    noise = "match destination nowhere then discard\n" * 3000  # more log than a pipe holds
    lines = f"{noise}{discard(ONE)}\n".encode()
    done = subprocess.run([*command, *NFT.arguments], input=lines, stderr=stderr, timeout=60)
    os.close(stderr)
    if reader == "stuck":
        os.close(unread)
    assert (done.returncode, lab.passes(FRAMES)) == (0, [False, True, True])


def test_a_kernel_error_is_retried(lab, capfd):
    class Reluctant(Live):
        failures = 0

        def update(self, changes):
            if self.failures:
                self.failures -= 1
                verdicts.append(lab.passes(FRAMES))
                raise KernelError("no room")
            return super().update(changes)

    class TwoRules:
        def run(self, emit):
            for failures, match in ((0, ONE), (2, TWO)):
                live.failures, count = failures, live.rule_count
                emit([Announce(*fs2kernel.loads(discard(match)).rules)])
                eventually(lambda count=count: live.rule_count > count)

        def stop(self):
            pass

    verdicts = []
    with closing(Reluctant([lab.device], NFT.settings())) as live, closing(Log()) as log:
        Loop(TwoRules(), Rib(Policy()), live, log, 0).run()
    assert verdicts == [[False, True, True]] * 2
    assert lab.passes(FRAMES) == [False, False, True]
    log = capfd.readouterr().err
    assert log.index("again in 0.1 s") < log.index("again in 0.2 s") < log.index("192.0.2.2/32")
