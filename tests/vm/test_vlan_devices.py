"""Rules on a trunk and on the VLAN devices above it.

in0 ─┬─ customer (802.1Q 100) ── stacked (802.1Q 101)
     └─ service (802.1ad 100) ── inner (802.1Q 101)
"""

import pytest

from fs2kernel.kernel import deploy
from tests.support.enforcing import counts_of, enforce
from tests.support.frames import udp_frame
from tests.support.lab import run

pytestmark = pytest.mark.vm

DOT1Q, DOT1AD = 0x8100, 0x88A8
VLANS = {
    "customer": ("in0", "802.1Q", 100),
    "stacked": ("customer", "802.1Q", 101),
    "service": ("in0", "802.1ad", 100),
    "inner": ("service", "802.1Q", 101),
}
DEVICES_CROSSED = {
    (): {"in0"},
    (DOT1Q,): {"in0", "customer"},
    (DOT1Q, DOT1Q): {"in0", "customer", "stacked"},
    (DOT1AD,): {"in0", "service"},
    (DOT1AD, DOT1Q): {"in0", "service", "inner"},
}
VICTIMS = ("192.0.2.1", "2001:db8::1")
DISCARD = "ipv6 match protocol udp source-port 53 then discard"
RULES = (
    DISCARD,
    "ipv4 match protocol udp source-port 53 then discard",
    "ipv4 match source-port 123 packet-length 100 then mark 10",
    "ipv6 match source-port 123 packet-length 100 then mark 10",
)


@pytest.fixture
def trunk(lab):
    """The lab takes a frame from the device that removes its last tag."""
    links = [
        f"link add {name} up link {parent} type vlan protocol {protocol} id {number}"
        for name, (parent, protocol, number) in VLANS.items()
    ]
    run("ip", "-batch", "-", stdin="\n".join(links))
    chains = "".join(
        f"""chain on_{name} {{
            type filter hook ingress device "{name}" priority 1000000
            @ll,96,16 != {{ {DOT1Q}, {DOT1AD} }} fwd to out0
        }}\n"""
        for name in (lab.device, *VLANS)
    )
    run("nft", "-f", "-", stdin=f"delete table netdev lab\ntable netdev lab {{\n{chains}}}\n")
    return lab


def frames(tags):
    return [udp_frame(to, port, size=100, tags=tags) for to in VICTIMS for port in (53, 123, 80)]


def filtered():
    return [
        out
        for to in VICTIMS
        for out in (None, udp_frame(to, 123, size=100, dscp=10), udp_frame(to, 80, size=100))
    ]


@pytest.mark.parametrize("device", ["in0", "customer", "inner"])
def test_rules_act_on_just_the_frames_that_cross_their_device(trunk, target, device):
    enforce(target, [device], *RULES)
    for tags, crossed in DEVICES_CROSSED.items():
        assert trunk.send(frames(tags)) == (filtered() if device in crossed else frames(())), tags
    crossings = sum(device in crossed for crossed in DEVICES_CROSSED.values())
    assert counts_of(target, device, DISCARD).packets == crossings

    deploy.flush([device], target.settings())
    for tags in DEVICES_CROSSED:
        assert trunk.send(frames(tags)) == frames(()), tags
