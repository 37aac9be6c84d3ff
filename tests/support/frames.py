"""Whole frames in one call. `bench.frames` has the headers, for odd shapes."""

from bench.frames import ICMP, ICMPV6, TCP, UDP, ethernet, icmp, ipv4, ipv6, tcp, udp


def ip_frame(destination, protocol, payload=b"", *, tags=(), **header):
    """The family follows from `destination`; `header` goes to `ipv4` or `ipv6`."""
    build = ipv6 if ":" in destination else ipv4
    return ethernet(build(protocol, payload, destination=destination, **header), tags=tags)


def udp_frame(destination="192.0.2.1", source_port=1024, destination_port=9, *, size=0, **header):
    """`size` is the length of the IP packet, filled up with data."""
    data = bytes(max(0, size - (48 if ":" in destination else 28)))
    return ip_frame(destination, UDP, udp(source_port, destination_port, data), **header)


def tcp_frame(destination="192.0.2.1", source_port=1024, destination_port=80, flags=2, **header):
    return ip_frame(destination, TCP, tcp(source_port, destination_port, flags), **header)


def icmp_frame(destination="192.0.2.1", kind=8, code=0, **header):
    return ip_frame(destination, ICMPV6 if ":" in destination else ICMP, icmp(kind, code), **header)
