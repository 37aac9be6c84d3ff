"""Ethernet frames, header by header. Every field can be set, to wrong values too."""

import struct
from collections.abc import Sequence
from ipaddress import ip_address

ICMP, TCP, UDP, ICMPV6 = 1, 6, 17, 58
IPV4, IPV6, DOT1Q, DOT1AD = 0x0800, 0x86DD, 0x8100, 0x88A8
DONT_FRAGMENT, MORE_FRAGMENTS = 0x4000, 0x2000
MACS = bytes.fromhex("020000000001020000000002")


def checksum(header: bytes) -> int:
    """The Internet checksum; zero over a header that holds the right one."""
    return -int.from_bytes(header) % 0xFFFF


def _packed(address: int | str, size: int) -> bytes:
    return address.to_bytes(size) if isinstance(address, int) else ip_address(address).packed


def ethernet(packet: bytes, ethertype: int | None = None, tags: Sequence[int] = ()) -> bytes:
    """`tags` are the VLAN ethertypes, outermost first."""
    if ethertype is None:
        ethertype = IPV6 if packet[0] >> 4 == 6 else IPV4
    vlans = b"".join(struct.pack("!HH", tag, 100 + depth) for depth, tag in enumerate(tags))
    return MACS + vlans + ethertype.to_bytes(2) + packet


def ipv4(
    protocol: int,
    payload: bytes = b"",
    *,
    source: int | str = "198.51.100.1",
    destination: int | str = "192.0.2.1",
    dscp: int = 0,
    ecn: int = 0,
    fragment: int = 0,  # the flags and the offset
    options: bytes = b"",
    length: int | None = None,
    identification: int = 1,
) -> bytes:
    size = 20 + len(options)
    length = size + len(payload) if length is None else length
    start = struct.pack(
        "!BBHHHBB",
        0x40 | size // 4,
        dscp << 2 | ecn,
        length,
        identification,
        fragment,
        64,
        protocol,
    )
    rest = _packed(source, 4) + _packed(destination, 4) + options
    return start + checksum(start + rest).to_bytes(2) + rest + payload


def ipv6(
    next_header: int,
    payload: bytes = b"",
    *,
    source: int | str = "2001:db8:ffff::1",
    destination: int | str = "2001:db8::1",
    dscp: int = 0,
    ecn: int = 0,
    label: int = 0,
    length: int | None = None,  # of the whole packet, as a rule sees it
) -> bytes:
    first_word = 6 << 28 | dscp << 22 | ecn << 20 | label
    payload_length = len(payload) if length is None else length - 40
    start = struct.pack("!IHBB", first_word, payload_length, next_header, 64)
    return start + _packed(source, 16) + _packed(destination, 16) + payload


def extension_header(next_header: int, size: int = 8) -> bytes:
    return bytes((next_header, size // 8 - 1)) + bytes(size - 2)


def fragment_header(next_header: int, offset: int = 0, more: bool = False) -> bytes:
    return struct.pack("!BxHI", next_header, offset << 3 | more, 1)


def udp(source_port: int = 1024, destination_port: int = 9, data: bytes = b"") -> bytes:
    return struct.pack("!HHHH", source_port, destination_port, 8 + len(data), 0) + data


def tcp(source_port: int = 1024, destination_port: int = 80, flags: int = 0x02) -> bytes:
    return struct.pack("!HHIIHHI", source_port, destination_port, 1, 0, 0x5000 | flags, 512, 0)


def icmp(kind: int = 8, code: int = 0) -> bytes:
    return bytes((kind, code)) + bytes(6)
