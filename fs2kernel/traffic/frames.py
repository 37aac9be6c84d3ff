"""An Ethernet frame from the values of its fields: the reverse of `parse_frame`."""

import struct
from collections.abc import Mapping

from fs2kernel.errors import UsageError
from fs2kernel.rules import fields
from fs2kernel.rules.apn import ApnId
from fs2kernel.rules.apn_writing import written
from fs2kernel.rules.codepoints import DEFAULT_CODE_POINTS, CodePoints
from fs2kernel.rules.fields import Family, Field, Fragment
from fs2kernel.rules.packet import ETHERTYPES, FRAGMENT_HEADER, HEADER_SIZE

DESTINATION_MAC = bytes.fromhex("020000000002")
SOURCE_MAC = bytes.fromhex("020000000001")

_HOP_LIMIT = 64
_NO_NEXT_HEADER = 59
_LATER_FRAGMENT_OFFSET = 185  # in eights of octets: the second piece at an MTU of 1500
_CHECKSUM_OFFSET = {fields.TCP: 16, fields.UDP: 6, fields.ICMP: 2, fields.ICMPV6: 2}

Values = Mapping[Field, int]


def build_frame(
    family: Family,
    values: Values,
    apn: ApnId | None = None,
    points: CodePoints = DEFAULT_CODE_POINTS,
    trailer: bytes = b"",
) -> bytes:
    """Fields left out are zero, and the length is the least that fits. `trailer` comes last."""
    fragment = Fragment(values.get(fields.FRAGMENT, 0))
    later = bool(fragment & (Fragment.IS | Fragment.LAST))
    more = bool(fragment & (Fragment.IS | Fragment.FIRST)) and Fragment.LAST not in fragment
    offset = _LATER_FRAGMENT_OFFSET if later else 0
    protocol = values.get(fields.PROTOCOL, 0)

    extension, next_header = b"", protocol
    if family is Family.IPV6 and (later or more):
        extension = struct.pack("!BxHI", protocol, offset << 3 | more, 1)
        next_header = FRAGMENT_HEADER
    if apn:
        extension = _apn_extension(apn, next_header, values, points) + extension
        next_header = apn.header
    transport = bytearray() if later else _transport_header(family, protocol, values)
    headers = HEADER_SIZE[family] + len(extension)
    shortest = headers + len(transport) + len(trailer)
    longest = 0xFFFF + (HEADER_SIZE[family] if family is Family.IPV6 else 0)
    length = values.get(fields.PACKET_LENGTH, shortest)
    if not shortest <= length <= longest:
        raise UsageError(f"such a packet is {shortest} to {longest} bytes long, not {length}")

    addresses = b"".join(
        values.get(field, 0).to_bytes(family.address_bits // 8)
        for field in (fields.SOURCE, fields.DESTINATION)
    )
    has_transport = bool(transport)
    body = transport + bytes(length - shortest) + trailer
    if has_transport:
        _seal_transport(body, protocol, addresses)

    traffic_class = values.get(fields.DSCP, 0) << 2
    if family is Family.IPV4:
        word = (Fragment.DONT in fragment) << 14 | more << 13 | offset
        start = struct.pack("!BBHHHBB", 0x45, traffic_class, length, 1, word, _HOP_LIMIT, protocol)
        start += _checksum(start + addresses)
    else:
        word = 6 << 28 | traffic_class << 20 | values.get(fields.FLOW_LABEL, 0)
        start = struct.pack("!IHBB", word, length - HEADER_SIZE[family], next_header, _HOP_LIMIT)
    ethernet = DESTINATION_MAC + SOURCE_MAC + ETHERTYPES[family].to_bytes(2)
    return ethernet + start + addresses + extension + body


def _apn_extension(apn: ApnId, next_header: int, values: Values, points: CodePoints) -> bytes:
    """The header that an APN action would add to a packet with nothing after its IPv6 header."""
    destination = values.get(fields.DESTINATION, 0)
    bare = build_frame(
        Family.IPV6, {fields.DESTINATION: destination, fields.PROTOCOL: _NO_NEXT_HEADER}
    )
    marked = written(bare, apn, points=points)
    assert marked is not None
    return bytes([next_header]) + marked[len(bare) + 1 :]


def _transport_header(family: Family, protocol: int, values: Values) -> bytearray:
    carried = [
        field
        for field in fields.TRANSPORT_FIELDS
        if field.carrier and protocol in field.carrier.protocols(family)
    ]
    header = bytearray(20 if protocol == fields.TCP else 8 if carried else 0)
    for field in carried:
        header[field.start : field.end] = values.get(field, 0).to_bytes(field.end - field.start)
    if protocol == fields.TCP:
        header[12] |= len(header) // 4 << 4
    return header


def _seal_transport(segment: bytearray, protocol: int, addresses: bytes) -> None:
    if protocol == fields.UDP:
        segment[4:6] = len(segment).to_bytes(2)
    pseudo_header = addresses + struct.pack("!HH", protocol, len(segment))
    covered = bytes(segment) if protocol == fields.ICMP else pseudo_header + segment
    at = _CHECKSUM_OFFSET[protocol]
    segment[at : at + 2] = _checksum(covered)


def _checksum(data: bytes) -> bytes:
    # The one's complement sum of 16-bit words is the whole number modulo 0xffff.
    total = int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF
    return (0xFFFF - total).to_bytes(2)
