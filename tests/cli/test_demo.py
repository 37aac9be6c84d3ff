import os
import re
import signal
import subprocess
import sys

import pytest

from fs2kernel import api
from fs2kernel.demo import ddos
from tests.support.lab import run


def arrivals(out):
    rows = re.findall(r"^(\S.*?) +(good|attack) +([\d,]+) +([\d,]+)$", out, re.MULTILINE)
    return {name: tuple(int(n.replace(",", "")) for n in counts) for name, _, *counts in rows}


def traces(directory):
    return (
        run("ip", "netns"),
        run("ip", "link"),
        run("nft", "list", "ruleset"),
        os.listdir(directory),
    )


@pytest.mark.parametrize("backend", ["nft", "xdp"])
def test_good_traffic_arrives_and_attacks_do_not(cli, namespace, state_dir, backend):
    result = cli("demo", "--backend", backend)
    assert result.status == 0 and f"with {backend}" in result.out
    counts = arrivals(result.out)
    assert counts["HTTPS sessions"] == counts["DNS from our resolver"] == (1000, 1000)
    assert counts["DNS reflection"] == counts["UDP fragments"] == (1000, 0)
    assert 0 < counts["SYN flood"][1] < 1000
    assert not state_dir.exists()


def test_it_fails_when_the_attack_gets_through(cli, namespace, monkeypatch):
    monkeypatch.setattr(api, "load", lambda _: api.loads("match source 192.0.2.1/32 then discard"))
    monkeypatch.setattr(ddos, "SECONDS", 0.2)
    result = cli("demo", "--backend", "nft")
    assert result.status == 3 and "DNS reflection" in result.err


def test_it_leaves_nothing_behind_when_stopped(namespace, tmp_path):
    before = traces(tmp_path)
    command = [sys.executable, "-m", "fs2kernel", "demo"]
    with subprocess.Popen(command, env=os.environ | {"TMPDIR": str(tmp_path)}) as process:
        while not any(tmp_path.glob("fs2kernel-demo-*")):
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.05)
        process.send_signal(signal.SIGTERM)
    assert process.returncode == 143 and traces(tmp_path) == before
