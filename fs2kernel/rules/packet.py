"""The fields of a raw Ethernet frame, as every back end must see them.

- A frame without a whole fixed IP header behind at most two VLAN tags has no fields.
- A packet ends at its IP length or at the end of the frame, whichever comes first, so Ethernet
  padding is never read.
- A field whose octets are missing is absent.
"""

from dataclasses import dataclass
from typing import NamedTuple

from fs2kernel.rules import fields
from fs2kernel.rules.apn import ApnId, find_id
from fs2kernel.rules.codepoints import DEFAULT_CODE_POINTS, CodePoints
from fs2kernel.rules.fields import Family, Field, Fragment

ETHERTYPES = {Family.IPV4: 0x0800, Family.IPV6: 0x86DD}
VLAN_ETHERTYPES = (0x8100, 0x88A8)
MAX_VLAN_TAGS = 2
HEADER_SIZE = {Family.IPV4: 20, Family.IPV6: 40}

FRAGMENT_HEADER = 44
# Hop-by-hop, routing, fragment, destination options, mobility, HIP and shim6. AH and ESP count
# as the protocol, and so do the experimental 253 and 254, which have no set format.
EXTENSION_HEADERS = (0, 43, FRAGMENT_HEADER, 60, 135, 139, 140)
# Octets of extension headers that are walked. nftables reads no further than 255 octets into a
# packet on Linux 6.1, and all back ends share the bound so that they give one verdict.
MAX_CHAIN = 192


class Header(NamedTuple):
    kind: int
    offset: int  # from the start of the IPv6 header
    size: int  # as it claims: the packet may end sooner


@dataclass(frozen=True, slots=True)
class Packet:
    family: Family
    values: dict[Field, int]  # only the fields that the packet has
    network_offset: int  # where the IP header starts in the frame
    long_chain: bool = False  # the extension headers go on past MAX_CHAIN
    apn: ApnId | None = None  # the first in the headers that were read
    headers: tuple[Header, ...] = ()  # the extension headers that were read


def parse_frame(frame: bytes, points: CodePoints = DEFAULT_CODE_POINTS) -> Packet | None:
    offset = 12
    for _ in range(MAX_VLAN_TAGS):
        if _number(frame, offset, 2) in VLAN_ETHERTYPES:
            offset += 4
    ethertype, start = _number(frame, offset, 2), offset + 2
    ip = frame[start:]
    if ethertype == ETHERTYPES[Family.IPV4] and len(ip) >= 20 and 0x45 <= ip[0] <= 0x4F:
        return Packet(Family.IPV4, _ipv4_values(ip), start)
    if ethertype == ETHERTYPES[Family.IPV6] and len(ip) >= 40 and ip[0] >> 4 == 6:
        values = _ipv6_values(ip)
        ip = ip[: values[fields.PACKET_LENGTH]]
        headers: list[Header] = []
        long_chain = _walk_chain(ip, values, headers)
        if apn := _first_id(ip, headers, points):
            values[fields.APN_ID], values[fields.APN_SIZE] = apn.value, apn.size
        return Packet(Family.IPV6, values, start, long_chain, apn, tuple(headers))
    return None


def _number(data: bytes, offset: int, size: int) -> int:
    return int.from_bytes(data[offset : offset + size])


def _fragment_bits(offset: int, more: int) -> int:
    if offset:
        return int(Fragment.IS if more else Fragment.IS | Fragment.LAST)
    return int(Fragment.FIRST) if more else 0


def _ipv4_values(ip: bytes) -> dict[Field, int]:
    length, word = _number(ip, 2, 2), _number(ip, 6, 2)
    dont_fragment = int(Fragment.DONT) if word & 0x4000 else 0
    values = {
        fields.DESTINATION: _number(ip, 16, 4),
        fields.SOURCE: _number(ip, 12, 4),
        fields.PROTOCOL: ip[9],
        fields.PACKET_LENGTH: length,
        fields.DSCP: ip[1] >> 2,
        fields.FRAGMENT: _fragment_bits(word & 0x1FFF, word & 0x2000) | dont_fragment,
    }
    if not word & 0x1FFF:
        _read_transport(Family.IPV4, ip[(ip[0] & 0xF) * 4 : length], values)
    return values


def _ipv6_values(ip: bytes) -> dict[Field, int]:
    return {
        fields.DESTINATION: _number(ip, 24, 16),
        fields.SOURCE: _number(ip, 8, 16),
        fields.PACKET_LENGTH: _number(ip, 4, 2) + 40,
        fields.DSCP: _number(ip, 0, 2) >> 6 & 0x3F,
        fields.FLOW_LABEL: _number(ip, 0, 4) & 0xFFFFF,
    }


def _walk_chain(ip: bytes, values: dict[Field, int], headers: list[Header]) -> bool:
    """Add the fields behind the extension headers, and say whether the bound was passed.

    A header is read when its first eight octets are there.
    """
    header, offset, later_fragment = ip[6], 40, False
    while header in EXTENSION_HEADERS and not later_fragment:
        if offset + 8 > len(ip):
            return False
        size = 8 if header == FRAGMENT_HEADER else (ip[offset + 1] + 1) * 8
        if offset + size > 40 + MAX_CHAIN:
            return True
        headers.append(Header(header, offset, size))
        if header == FRAGMENT_HEADER:
            word = _number(ip, offset + 2, 2)
            later_fragment = word >= 8
            # An atomic fragment header must not undo what an earlier one said.
            if bits := _fragment_bits(word >> 3, word & 1):
                values[fields.FRAGMENT] = bits
        header, offset = ip[offset], offset + size
    values.setdefault(fields.FRAGMENT, 0)
    if header not in EXTENSION_HEADERS:
        values[fields.PROTOCOL] = header
        if not later_fragment:
            _read_transport(Family.IPV6, ip[offset:], values)
    return False


def _first_id(ip: bytes, headers: list[Header], points: CodePoints) -> ApnId | None:
    """Options are read only in a header that is there in full."""
    for kind, offset, size in headers:
        if offset + size <= len(ip) and (
            found := find_id(kind, ip[offset : offset + size], points)
        ):
            return found._replace(offset=offset + found.offset)
    return None


def _read_transport(family: Family, header: bytes, values: dict[Field, int]) -> None:
    for field in fields.TRANSPORT_FIELDS:
        carried = field.carrier and values[fields.PROTOCOL] in field.carrier.protocols(family)
        if carried and len(header) >= field.end:
            values[field] = int.from_bytes(header[field.start : field.end]) % (1 << field.bits)
