"""The systemd unit: systemd takes it, and its command works with only its capabilities."""

import os
import re
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.ops.test_metrics import scrape
from tests.ops.waiting import eventually
from tests.support.frames import udp_frame
from tests.support.lab import run

PACKAGING = Path(__file__).parents[2] / "packaging"
PROGRAM = Path(sys.executable).with_name("fs2kernel")
UNIT = (PACKAGING / "fs2kernel.service").read_text()
UNIT = UNIT.replace("/opt/fs2kernel/bin/fs2kernel", str(PROGRAM))
ATTACK = udp_frame("192.0.2.99", size=100)
PEER = """
[global.config]
as = 64496
router-id = "192.0.2.1"
local-address-list = ["192.0.2.1"]
[[neighbors]]
config = { neighbor-address = "192.0.2.2", peer-as = 64496 }
transport.config.passive-mode = true
afi-safis = [{ config = { afi-safi-name = "ipv4-flowspec" } }]
"""


def values(key):
    return " ".join(re.findall(rf"^{key}=(.*)", UNIT, re.MULTILINE)).split()


@contextmanager
def running(command, **streams):
    with subprocess.Popen(command, **streams) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def service(tmp_path, source, *options, capabilities=None):
    """Yields once the hook has said that it is ready."""
    config = tmp_path / "hook.toml"
    config.write_text((PACKAGING / "hook.toml").read_text().replace("eth0", "in0"))
    words = {"${SOURCE}": source, "/etc/fs2kernel/hook.toml": str(config)}
    kept = [f"+{name[4:].lower()}" for name in capabilities or values("CapabilityBoundingSet")]
    command = ["env", "NOTIFY_SOCKET=@manager", "setpriv", "--no-new-privs", "--inh-caps=-all"]
    command += [f"--bounding-set=-all,{','.join(kept)}"]
    command += [words.get(word, word) for word in values("ExecStart")]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("\0manager")
        manager.settimeout(40)
        with running([*command, *options], stdin=subprocess.PIPE) as hook:
            assert manager.recv(100) == b"READY=1"
            status = Path(f"/proc/{hook.pid}/status").read_text()
            assert int(re.search(r"CapEff:\s*(\w+)", status)[1], 16).bit_count() == len(kept)
            yield hook
            hook.terminate()
            assert hook.wait(20) == os.EX_OK


def test_systemd_takes_the_unit(tmp_path):
    (unit := tmp_path / "fs2kernel.service").write_text(UNIT)
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0 and unit.name not in done.stderr, done.stderr


@pytest.mark.parametrize(
    ("backend", "capabilities"),
    [("nft", ["CAP_NET_ADMIN"]), ("xdp", ["CAP_NET_ADMIN", "CAP_SYS_ADMIN"])],
)
def test_each_back_end_needs_only_its_own_capabilities(lab, tmp_path, backend, capabilities):
    assert set(capabilities) < set(values("CapabilityBoundingSet"))
    with service(tmp_path, "stdin", "--backend", backend, capabilities=capabilities) as hook:
        assert lab.passes([ATTACK]) == [True]
        hook.stdin.write(b"match destination 192.0.2.99/32 then discard\n")
        hook.stdin.flush()
        eventually(lambda: lab.passes([ATTACK]) == [False])
        counted = [value for name, value in scrape(9179).items() if "rule_bytes" in name]
        assert counted == [100]
    assert lab.passes([ATTACK]) == [False]


def test_the_unit_and_the_example_follow_a_real_peer(lab, tmp_path):
    for address in ("192.0.2.1", "192.0.2.2"):
        run("ip", "address", "add", address, "dev", "lo")
    own = ("local", "192.0.2.1", "dev", "lo", "table", "local", "src", "192.0.2.2")
    run("ip", "route", "replace", *own)
    (tmp_path / "peer.toml").write_text(PEER)
    announce = "gobgp global rib -a ipv4-flowspec add match destination 192.0.2.99/32 then discard"
    with running(["gobgpd", "-f", tmp_path / "peer.toml", "--pprof-disable"]):
        eventually(lambda: subprocess.run(announce.split(), capture_output=True).returncode == 0)
        with service(tmp_path, values("Environment")[0].removeprefix("SOURCE=")):
            eventually(lambda: lab.passes([ATTACK]) == [False])
    assert lab.passes([ATTACK]) == [False]
