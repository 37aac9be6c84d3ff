"""The lab itself: what it reports must be what the kernel did."""

import socket

from bench.frames import DOT1AD, DOT1Q, checksum, ethernet, ipv4, udp
from bench.namespace import fresh_namespace
from tests.support.frames import tcp_frame, udp_frame
from tests.support.lab import run


def test_without_rules_every_frame_comes_out_as_it_went_in(lab):
    tags = [(), (DOT1Q,), (DOT1AD, DOT1Q), (DOT1Q,) * 3]
    frames = [tcp_frame(to, tags=each) for to in ("192.0.2.1", "2001:db8::1") for each in tags]
    frames += [udp_frame() + b"padding", udp_frame()[:20], udp_frame(size=1500)]
    frames += [ethernet(bytes(28), 0x0806)]
    assert lab.send(frames * 100) == frames * 100


def test_it_sees_drops_and_rewrites_on_the_right_device(lab):
    other = lab.add_device()
    chain = f"type filter hook ingress device {lab.device} priority 0"
    rules = "udp dport 1 drop; udp dport 2 ip dscp set 46"
    run("nft", "-f", "-", stdin=f"table netdev t {{ chain c {{ {chain}; {rules}; }}; }}\n")
    frames = [udp_frame(destination_port=port) for port in (1, 2, 3)]
    assert lab.send(frames) == [None, udp_frame(destination_port=2, dscp=46), frames[2]]
    assert lab.send(frames, other) == frames


def test_a_namespace_hides_the_one_around_it_and_gives_it_back(lab):
    with fresh_namespace():
        assert lab.device not in dict(socket.if_nameindex()).values()
        assert run("nft", "list", "ruleset") == ""
    assert lab.device in dict(socket.if_nameindex()).values()


def test_the_frame_builder_agrees_with_scapy():
    from scapy.layers.inet import IP, UDP

    built = ipv4(17, udp(53, 9, b"data"), dscp=46, ecn=1, fragment=0x4000)
    header = IP(src="198.51.100.1", dst="192.0.2.1", tos=46 << 2 | 1, flags="DF")
    assert built == bytes(header / UDP(sport=53, dport=9, chksum=0) / b"data")
    assert checksum(built[:20]) == 0
