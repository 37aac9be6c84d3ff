"""The demos of bitwise masks and APN, on both back ends."""

import re
import shutil

import pytest
from scapy.layers.inet import UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt, PadN, in6_chksum
from scapy.layers.l2 import Ether

from fs2kernel.demo import apn, flows, network
from fs2kernel.demo.examples import example

both_backends = pytest.mark.parametrize("backend", ["nft", "xdp"])


@pytest.fixture
def demo(cli, namespace):
    def rows(name, backend):
        result = cli("demo", name, "--backend", backend)
        assert result.status == 0 and f"with {backend}" in result.out, result.out + result.err
        return [re.split(r"  +", line) for line in result.out.splitlines()]

    return rows


@both_backends
def test_balance(demo, backend):
    rows = demo("balance", backend)
    assert [row for row in rows if row[0].startswith("198.51.100.")] == [
        [f"198.51.100.{host}", *[f"service {host % services}"] * 2, "100", "100"]
        for services in (4, 2)
        for host in range(16, 24)
    ]
    ((_, sent, carried, arrived, lost),) = (row for row in rows if row[0] == "4 services to 2")
    assert (arrived, lost) == (sent, "0") and carried != "0"


@both_backends
def test_sampling(demo, backend):
    counts = {row[0]: row[1:] for row in demo("sampling", backend) if re.match(r"19\d\.", row[0])}
    picked = {"198.51.100.5", "198.51.100.13", "198.51.100.245"}
    assert counts.keys() >= picked | {"198.51.100.4", "192.0.2.5"}
    for address, row in counts.items():
        assert row == ["100"] * 2 + ["100" if address in picked else "0"] * 2


def read_by_scapy(frame):
    """The ID and the DSCP of a packet whose lengths and checksum are right."""
    ip = Ether(frame)[IPv6]
    assert ip.plen == len(frame) - 54 and ip[UDP].len == len(ip[UDP])
    assert in6_chksum(17, ip, bytes(ip[UDP])) == 0
    if IPv6ExtHdrDestOpt not in ip:
        return None, ip.tc >> 2
    (option,) = (item for item in ip[IPv6ExtHdrDestOpt].options if not isinstance(item, PadN))
    assert (option.otype, option.optdata[:4]) == (0x13, b"\1\0\0\0")
    return option.optdata[4:].hex(), ip.tc >> 2


@both_backends
def test_apn(demo, backend, monkeypatch):
    measured = []

    def record(*arguments):
        measured.append(flows.measure(*arguments))
        return measured[0]

    monkeypatch.setattr(apn, "measure", record)
    rows = demo("apn", backend)
    assert ["All three parts", "0x300a0c08", "0x51512233", "0", "100"] in rows
    assert ["APN: 300 packets got an ID."] in rows
    assert {
        flow.packet.split()[-1]: (len(frames), *map(read_by_scapy, set(frames)))
        for (flow, _), frames in measured[0].frames.items()
    } == {
        "0x300a0c08": (100, ("51512233", 0)),
        "0x300a0d08": (100, ("51510033", 0)),
        "0x300b0c08": (100, ("300b0c08", 10)),
        "5060": (100, ("70010000", 0)),
        "443": (100, (None, 10)),
    }


@pytest.mark.parametrize(
    ("name", "file", "right", "wrong", "blamed"),
    [
        ("balance", "balance-y4.rules", "10.2.3.2", "10.2.0.2", "198.51.100.19, 198.51.100.23"),
        ("sampling", "sampling.rules", "255.255.255.7", "0.0.0.7", "192.0.2.5"),
        ("apn", "apn.rules", "group 1.3", "group 3.1", "All three parts, Another user"),
    ],
)
def test_wrong_rules_fail(cli, namespace, monkeypatch, tmp_path, name, file, right, wrong, blamed):
    copies = shutil.copytree(example(file).parent, tmp_path / "examples")
    (copies / file).write_text(example(file).read_text().replace(right, wrong))
    monkeypatch.setattr(network, "example", copies.joinpath)
    result = cli("demo", name, "--backend", "nft")
    assert result.status == 3 and f"intend: {blamed}\n" in result.err


def test_the_help_lists_the_names(cli):
    listed = re.findall(r"^    (\w+)  +\w", cli("demo", "--help").out, re.MULTILINE)
    assert listed == ["ddos", "balance", "sampling", "apn"]
    assert cli("demo", "other").status == 2
