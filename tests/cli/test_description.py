"""Described packets, against Scapy's reading of the frames."""

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.inet6 import ICMPv6EchoRequest, IPv6, IPv6ExtHdrFragment
from scapy.layers.l2 import Ether

from fs2kernel import UsageError
from fs2kernel.rules.packet import parse_frame
from fs2kernel.traffic.description import described_frame
from fs2kernel.traffic.summary import summarise

V4 = {"src": "198.51.100.7", "dst": "192.0.2.10"}
V6 = {"src": "2001:db8::7", "dst": "2001:db8:1::a"}
PAIR4, PAIR6 = "198.51.100.7 > 192.0.2.10", "2001:db8::7 > 2001:db8:1::a"
DNS = IP(**V4) / UDP(sport=53, dport=4000) / bytes(573)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("udp 198.51.100.7:53 > 192.0.2.10:4000 length 601", DNS),
        ("SRC=198.51.100.7, dst=192.0.2.10, sport=53, dport=4000, len=601", DNS),
        (
            "match destination 192.0.2.10/32 source 198.51.100.7 protocol udp source-port ==53 "
            "destination-port 4000 packet-length 601",
            DNS,
        ),
        (
            f"{PAIR4} flags syn+ack dscp 46 fragment dont-fragment",
            IP(**V4, tos=184, flags="DF") / TCP(sport=0, dport=0, flags="SA", window=0),
        ),
        (f"{PAIR4} icmp-type 8 icmp-code 1", IP(**V4) / ICMP(type=8, code=1)),
        (f"gre {PAIR4} fragment last-fragment", IP(**V4, proto=47, frag=185)),
        (f"gre {PAIR4} fragment first-fragment", IP(**V4, proto=47, flags="MF")),
        (
            "[2001:db8::7]:1->[2001:db8:1::a]:80 tcp-flags FPU label 74565 dscp 10",
            IPv6(**V6, fl=74565, tc=40) / TCP(sport=1, dport=80, flags="FPU", window=0),
        ),
        (f"{PAIR6} icmp-type 128", IPv6(**V6) / ICMPv6EchoRequest()),
        (
            f"udp {PAIR6} fragment is-fragment",
            IPv6(**V6) / IPv6ExtHdrFragment(nh=17, offset=185, m=1, id=1),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_frames_equal_scapys_and_their_summaries_read_back(text, expected):
    frame = described_frame(text)
    assert frame == bytes(Ether(dst="02:00:00:00:00:02", src="02:00:00:00:00:01") / expected)
    assert described_frame(summarise(parse_frame(frame))) == frame
    assert described_frame(frame.hex(" ")) == frame


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "empty"),
        ("destinaton 192.0.2.1", "did you mean 'destination'"),
        ("dst 192.0.2.0/24", "not one IP address"),
        ("dst", "needs a value"),
        ("sport 53 123", "one value"),
        ("sport 53 sport 54", "two values"),
        ("sport 65536", "0 to 65535"),
        ("192.0.2.1 > 2001:db8::1", "both"),
        ("dst 192.0.2.1 label 5", "both"),
        ("udp flags S", "needs protocol tcp"),
        ("ipv6 icmp icmp-type 8", "icmpv6"),
        ("flags synn", "did you mean 'syn'"),
        ("tcp length 39", "40 to 65535"),
        ("sport 53 fragment is-fragment", "has no source-port"),
        ("ipv6 fragment dont-fragment", "IPv6"),
        ("ipv6 protocol 44", "extension header"),
    ],
)
def test_a_packet_that_cannot_be_is_refused(text, words):
    with pytest.raises(UsageError, match=words):
        described_frame(text)
