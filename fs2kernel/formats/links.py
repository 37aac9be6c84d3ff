"""Frames of each link type as Ethernet frames, which is what the evaluator reads."""

from collections.abc import Callable

from fs2kernel.rules.fields import Family
from fs2kernel.rules.packet import ETHERTYPES

_NO_ADDRESSES = bytes(12)


def _from_ip(packet: bytes) -> bytes:
    family = Family.IPV6 if packet and packet[0] >> 4 == 6 else Family.IPV4
    return _NO_ADDRESSES + ETHERTYPES[family].to_bytes(2) + packet


def _from_loopback(frame: bytes) -> bytes:
    return _from_ip(frame[4:])


# By the LINKTYPE_ number in a capture file.
TO_ETHERNET: dict[int, Callable[[bytes], bytes]] = {
    0: _from_loopback,
    1: bytes,
    12: _from_ip,  # DLT_RAW, which some writers store in place of 101
    101: _from_ip,
    108: _from_loopback,
    113: lambda frame: _NO_ADDRESSES + frame[14:],  # Linux cooked
    228: _from_ip,
    229: _from_ip,
    276: lambda frame: _NO_ADDRESSES + frame[:2] + frame[20:],  # Linux cooked, version 2
}
